"""From the problem's classes back to a case's sections: the inverse of `problems`."""

import os
from collections.abc import Mapping
from dataclasses import fields
from numbers import Integral, Real
from pathlib import Path

from ..aliases import Table, Value
from ..problem.definition import ControlProblem
from ..problem.fields import Field, SampledFlow, Series, Stokes, Strip, is_same
from ..problem.misfit import Misfit
from ..problem.model import Model
from ..problem.species import are_default
from ..problem.validation import COEFFICIENTS
from .descriptions import described
from .geometry import find_group
from .origin import AT_ONE_TIME, Origin
from .problems import parabolic_flow


def _given(part: Value) -> Table:
    """The fields that are not empty, and differ from their defaults."""
    values = {each: getattr(part, each.name) for each in fields(part)}
    return {
        each.name: value
        for each, value in values.items()
        if not (value is None or is_same(value, {}) or is_same(value, each.default))
    }


def _of_misfit(misfit: Misfit) -> Table:
    given = _given(misfit)
    weights = {f"weight_{name}": weight for name, weight in given.pop("weights", {}).items()}
    return given.pop("targets", {}) | weights | given


def _name_of(number: int, groups: dict[int, str]) -> str | None:
    """One by which a case finds this very side or region."""
    names = groups.get(number, ""), str(number)
    return next((name for name in names if find_group(name.strip(), groups) == number), None)


class Sections:
    """`origin` knows the names of the sides, and the runs and flows that were read.

    What a case cannot state is put in words, and its key is added to `unstated`.
    """

    def __init__(self, origin: Origin | None) -> None:
        self._origin, self._references = origin, origin.references if origin else {}
        self.unstated: list[str] = []

    def _in_words(self, key: str, words: Value) -> Value:
        self.unstated.append(key)
        return words

    def _side(self, key: str, number: int) -> str:
        if self._origin is None:
            return str(number)
        return _name_of(number, self._origin.sides) or self._in_words(key, str(number))

    def _run(self, key: str, series: Series) -> Value:
        reference = self._references.get(series, {})
        can_follow = not key.removeprefix("mpc.plant.").startswith(AT_ONE_TIME)
        if "at" in reference or (reference and can_follow):
            return reference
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
        data = self._origin.case.data if self._origin else {}
        if isinstance(velocity, Stokes):
            ends = {
                end: [self._side(f"{key}.stokes.{end}", side) for side in velocity._sides(end)]
                for end in ("inlet", "outlet")
            }
            return {"stokes": ends | {"v_max": velocity.v_max}}
        if isinstance(velocity, SampledFlow):
            if velocity in self._references:
                return {"velocity": self._references[velocity]}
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
        # No plant has its own.
        for name in ("mesh", "control_name", "control_species", "units", "degree"):
            given.pop(name, None)
        flow = self._flow(f"{prefix}flow", given.pop("velocity", None))
        if "pulse" in given:
            flow["pulse"] = self._value(f"{prefix}flow.pulse", given.pop("pulse"))
        if given.pop("carries", None) is not None and flow:
            flow["carries"] = list(model.carried)
        given["model"] = {name: given.pop(name) for name in COEFFICIENTS if name in given}
        given["model"] |= {f"d_{name}": d for name, d in given.pop("diffusions", {}).items()}
        for name in given.keys() & {"dirichlet", "flux"}:
            given[name] = {self._side(prefix + name, n): item for n, item in given[name].items()}
        sections = {name: self._value(prefix + name, item) for name, item in given.items()}
        return {name: section for name, section in (sections | {"flow": flow}).items() if section}

    def of_problem(self, problem: ControlProblem) -> Table:
        model, control = problem.model, _given(problem.objective) | _given(problem.bounds)
        named = {"name": model.control_name, "species": model.control_species}
        control |= {key: name for key, name in named.items() if name}
        if isinstance(region := control.get("region"), Integral) and self._origin:
            name = _name_of(int(region), self._origin.regions)
            control["region"] = name or self._in_words("control.region", region)
        misfits = {key: _of_misfit(control.pop(key)) for key in problem.objective.misfits}
        actuators = {name: _given(actuator) for name, actuator in problem.actuators.items()}
        for name, table in actuators.items():
            if "side" in table:
                table["side"] = self._side(f"actuators.{name}.side", table["side"])
        others = {"control": control, "actuators": actuators, "units": model.units}
        others["optimizer"] = _given(problem.optimizer)
        given = misfits | {name: section for name, section in others.items() if section}
        sections = {name: self._value(name, section) for name, section in given.items()}
        return {"time": _given(problem.time)} | self.of_model(model) | sections

    def of_plant(self, plant: Model, model: Model) -> Table:
        """As `[mpc.plant]`, which changes the model's keys, and can take none away."""
        own, other = self.of_model(plant, "mpc.plant."), Sections(self._origin).of_model(model)
        if self.unstated:
            return own
        neutral: Table = dict.fromkeys(("initial", "source"), dict.fromkeys(plant.species, 0.0))
        neutral["model"] = {f"d_{n}": float(are_default(plant.species)) for n in plant.species}
        neutral["model"] |= {n: getattr(Model, n) for n in COEFFICIENTS if not plant.kinetics}
        has_flow = plant.velocity is not None
        neutral["flow"] = {"pulse": 1.0, "carries": list(plant.species)} if has_flow else {}
        for name, values in neutral.items():
            gone = other.get(name, {}).keys() & values
            own[name] = {key: values[key] for key in sorted(gone)} | own.get(name, {})
        # A flux of 0 is none, unless the side has a Dirichlet value.
        if all(plant.dirichlet_sides(s) == model.dirichlet_sides(s) for s in model.species):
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
