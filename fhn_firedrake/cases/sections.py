"""From the problem's classes back to a case's sections: the inverse of `problems`."""

import os
from collections.abc import Mapping
from dataclasses import MISSING, fields
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING

from ..aliases import Table, Value
from ..formulas.expressions import SPECIES
from ..problem.definition import ControlProblem
from ..problem.fields import Field, SampledFlow, Series, Stokes, Strip, is_same
from ..problem.model import COEFFICIENTS, Model
from .case import flow_input
from .descriptions import described
from .geometry import find_group
from .origin import Origin
from .problems import parabolic_flow

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

_OF_MEDIUM = (*COEFFICIENTS, "d_y", "d_z")


def _given(part: "DataclassInstance") -> Table:
    """The fields that differ from their defaults."""
    defaults = {
        each.name: each.default if each.default_factory is MISSING else each.default_factory()
        for each in fields(part)
    }
    return {n: getattr(part, n) for n in defaults if not is_same(getattr(part, n), defaults[n])}


def _name_of(number: int, groups: dict[int, str]) -> str | None:
    """One by which a case finds this very side or region."""
    names = groups.get(number, ""), str(number)
    return next((name for name in names if find_group(name.strip(), groups) == number), None)


class Sections:
    """`origin` knows the names of the sides, and the runs and flows that were read.

    What a case cannot state is put in words, and its key is added to `unstated`.
    """

    def __init__(self, origin: Origin | None) -> None:
        self._origin = origin
        self.unstated: list[str] = []

    def _in_words(self, key: str, words: Value) -> Value:
        self.unstated.append(key)
        return words

    def _side(self, key: str, number: int) -> str:
        if self._origin is None:
            return str(number)
        return _name_of(number, self._origin.geometry.sides) or self._in_words(key, str(number))

    def _run(self, key: str, series: Series) -> Value:
        # These keys take a run's final state, and cannot follow it in time.
        can_follow = not key.removeprefix("mpc.plant.").startswith(("initial", "terminal"))
        for folder, run in (self._origin.geometry.runs if self._origin else {}).items():
            for name, functions in (("y", run.y), ("z", run.z), ("u", run.control)):
                if series.functions is functions and can_follow:
                    return {"run": folder, "field": name}
                for time, function in zip(run.times, functions, strict=False):
                    if is_same(series.functions, [function]):
                        return {"run": folder, "field": name, "at": time}
        return self._in_words(key, "a field of an earlier run")

    def _value(self, key: str, given: Field) -> Value:
        if isinstance(given, str):
            return str(given)
        if isinstance(given, Real):
            return given
        if isinstance(given, Strip):
            return {"strip": [given.start, given.end], "value": given.value}
        if isinstance(given, Series):
            return self._run(key, given)
        if isinstance(given, list | tuple):
            return [self._value(key, item) for item in given]
        if isinstance(given, Mapping):
            return {name: self._value(f"{key}.{name}", item) for name, item in given.items()}
        return self._in_words(key, described(given))

    def _flow(self, key: str, velocity: Field) -> Table:
        origin = self._origin
        data = origin.case.data if origin else {}
        if isinstance(velocity, Stokes):
            ends = {
                end: [self._side(f"{key}.stokes.{end}", side) for side in velocity._sides(end)]
                for end in ("inlet", "outlet")
            }
            return {"stokes": ends | {"v_max": velocity.v_max}}
        if isinstance(velocity, SampledFlow):
            for system in (data, data.get("mpc", {}).get("plant", {})):
                named = system.get("flow", {}).get("velocity")
                is_file = isinstance(named, dict) and "file" in named
                if origin and is_file and origin.geometry.flows.get(flow_input(named)) is velocity:
                    return {"velocity": named}
            return {"velocity": self._in_words(f"{key}.velocity", "the flow of another case")}
        if isinstance(velocity, Mapping):
            path = os.fspath(Path(velocity["file"]).expanduser().absolute())
            named = self._value(f"{key}.velocity", {**velocity, "file": path})
            is_scaled = data.get("domain", {}).get("scale", 1) != 1  # a case would scale it too
            return {"velocity": self._in_words(f"{key}.velocity", named) if is_scaled else named}
        if "v_max" in data.get("flow", {}) and is_same(velocity, parabolic_flow(data)):
            return {"v_max": data["flow"]["v_max"]}
        return {} if velocity is None else {"velocity": self._value(f"{key}.velocity", velocity)}

    def of_model(self, model: Model, prefix: str = "") -> Table:
        given = _given(model)
        del given["mesh"]
        flow = self._flow(f"{prefix}flow", given.pop("velocity", None))
        if "pulse" in given:
            flow["pulse"] = self._value(f"{prefix}flow.pulse", given.pop("pulse"))
        given["model"] = {name: given.pop(name) for name in _OF_MEDIUM if name in given}
        for name in given.keys() & {"dirichlet", "flux"}:
            given[name] = {self._side(prefix + name, n): item for n, item in given[name].items()}
        sections = {name: self._value(prefix + name, item) for name, item in given.items()}
        return {name: section for name, section in (sections | {"flow": flow}).items() if section}

    def of_problem(self, problem: ControlProblem) -> Table:
        control = _given(problem.objective) | _given(problem.bounds)
        if isinstance(region := control.get("region"), Integral) and self._origin:
            name = _name_of(int(region), self._origin.geometry.regions)
            control["region"] = name or self._in_words("control.region", region)
        misfits = {n: _given(control.pop(n)) for n in ("tracking", "terminal") if n in control}
        actuators = {name: _given(actuator) for name, actuator in problem.actuators.items()}
        for name, table in actuators.items():
            if "side" in table:
                table["side"] = self._side(f"actuators.{name}.side", table["side"])
        others = {"control": control, "actuators": actuators}
        others["optimizer"] = _given(problem.optimizer)
        given = misfits | {name: section for name, section in others.items() if section}
        sections = {name: self._value(name, section) for name, section in given.items()}
        return {"time": _given(problem.time)} | self.of_model(problem.model) | sections

    def of_plant(self, plant: Model, model: Model) -> Table:
        """As `[mpc.plant]`, which changes the model's keys, and can take none away."""
        own, other = self.of_model(plant, "mpc.plant."), Sections(self._origin).of_model(model)
        if self.unstated:
            return own
        neutral: Table = dict.fromkeys(("initial", "source"), dict.fromkeys(SPECIES, 0.0))
        replaced = COEFFICIENTS if plant.kinetics else ()
        neutral["model"] = {name: getattr(Model, name) for name in _OF_MEDIUM}
        neutral["flow"] = {"pulse": 1.0} if plant.velocity is not None else {}
        for name, values in neutral.items():
            gone = (other.get(name, {}).keys() & values) - {*replaced}
            own[name] = {key: values[key] for key in sorted(gone)} | own.get(name, {})
        # A flux of 0 is none, unless the side has a Dirichlet value.
        if all(plant.dirichlet_sides(s) == model.dirichlet_sides(s) for s in SPECIES):
            for side, table in other.get("flux", {}).items():
                fluxes = own.setdefault("flux", {})
                fluxes[side] = dict.fromkeys(table, 0.0) | fluxes.get(side, {})
        needed = {
            (name, s): t for name in ("dirichlet", "flux") for s, t in other.get(name, {}).items()
        }
        for (name, side), table in needed.items():
            if table.keys() - own.get(name, {}).get(side, {}).keys():
                self.unstated.append(f"mpc.plant.{name}.{side}")
        if other.get("kinetics", {}).keys() - own.get("kinetics", {}).keys():
            self.unstated.append("mpc.plant.kinetics")
        return {name: section for name, section in own.items() if section or name == "flow"}
