"""From a case's sections to the problem's classes."""

import contextlib
import math
import unicodedata
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

from ..aliases import Table, Value
from ..errors import InputError
from ..problem import checks
from ..problem.actuators import Actuator
from ..problem.definition import Bounds, ControlProblem, Misfit, Objective
from ..problem.expressions import SPECIES, parse
from ..problem.fields import Field, Series, Stokes, Strip, check_field
from ..problem.memory import check_memory
from ..problem.model import COEFFICIENTS, Model, refuse_with_kinetics
from ..problem.settings import Optimizer, Windows
from ..problem.time import TimeGrid
from ..text import plain
from .parameters import recomputed

if TYPE_CHECKING:
    from firedrake.mesh import MeshGeometry

_ENDS = {"x1": {1: "inlet", 2: "outlet"}, "x2": {3: "bottom", 4: "top"}}


def find_group(name: str, groups: dict[int, str]) -> int | None:
    """By name, exactly or else in any letter case and typography, or by number."""
    for spelling in (str, lambda text: unicodedata.normalize("NFC", plain(text)).casefold()):
        matches = [n for n, known in groups.items() if known and spelling(known) == spelling(name)]
        if len(matches) == 1:
            return matches[0]
    return next((number for number in groups if str(number) == name), None)


def _listing(groups: dict[int, str]) -> str:
    return ", ".join(f"{name} ({n})" if name else str(n) for n, name in groups.items())


@dataclass
class Geometry:
    """A mesh with the names of its marked sides and regions. Unless `is_known`, it has neither,
    and stands in while a case is checked without its mesh."""

    mesh: "MeshGeometry" = None
    sides: dict[int, str] = field(default_factory=dict)
    regions: dict[int, str] = field(default_factory=dict)
    is_known: bool = False
    faults: dict[int, str] = field(default_factory=dict)
    no_groups: str | None = None
    refusal: str | None = None
    is_regular: bool = False

    def side(self, key: str, name: str) -> int:
        name = name.strip()
        if not self.is_known:  # only the mesh can tell whether two names mean one side
            if name not in self.sides.values():
                self.sides[len(self.sides) + 1] = name
            return list(self.sides.values()).index(name) + 1
        number = find_group(name, self.sides)
        if number is None:
            advice = (
                "its ends are joined"
                if self.is_regular
                else self.no_groups or "define physical groups in Gmsh"
            )
            known = _listing(self.sides) or f"none: {advice}"
            raise InputError(f"{key}: the mesh has no side {name!r}; it has {known}")
        if number in self.faults:
            self.refusal = self.refusal or f"{key}: the side {name!r} {self.faults[number]}"
        return number

    def region(self, text: str) -> int | str | None:
        if (number := find_group(text, self.regions)) is not None:
            return number
        if not self.is_known:
            return None
        if text.replace(" ", "_").isidentifier() or text.isdigit():
            with contextlib.suppress(InputError):
                if parse("", text).variables:
                    return text
            advice = self.no_groups or 'write one as "x1 < 20"'
            known = _listing(self.regions) or f"none: {advice}"
            raise InputError(f"control.region: the mesh has no region {text!r}; it has {known}")
        return text

    def from_run(self, key: str, reference: Table) -> Field:
        return Series([], []) if ".weight_" in key else 0.0  # a weight of 0 could be refused


def regular_cells(domain: Table, time: TimeGrid) -> list[int]:
    """How many lie along each axis of an interval or a rectangle."""
    for key in ("length", "h"):
        if key not in domain:
            raise InputError(f"domain.{key} is missing; give length, height and h, or a mesh")
    sizes = [key for key in ("length", "height") if key in domain]
    for key in (*sizes, "h"):
        checks.positive(f"domain.{key}", domain[key])
    ratios = [domain[key] / domain["h"] for key in sizes]
    check_memory(len(sizes) * math.prod(max(ratio, 1) for ratio in ratios), len(sizes), time)
    if not math.isfinite(math.prod(ratios)) or min(map(round, ratios)) < 1:
        raise InputError(f"domain.h = {domain['h']} leaves no whole cell in the channel")
    counts = dict(zip(_ENDS, map(round, ratios), strict=False))
    for axis in domain.get("periodic", []):
        if axis not in counts:
            raise InputError("domain.periodic has x2, but without a height this is an interval")
        if counts[axis] < 3:
            raise InputError(f"domain.h = {domain['h']} leaves fewer than 3 cells around {axis}")
    return list(counts.values())


def regular_sides(domain: Table) -> dict[int, str]:
    axes = list(_ENDS)[: 1 + ("height" in domain)]
    unjoined = (axis for axis in axes if axis not in domain.get("periodic", []))
    return {number: name for axis in unjoined for number, name in _ENDS[axis].items()}


def _field(key: str, value: Value, geometry: Geometry, *, steady: bool = False) -> Field:
    if isinstance(value, list):
        return [_field(key, item, geometry, steady=steady) for item in value]
    if isinstance(value, dict) and "run" in value and steady:
        raise InputError(f"{key} cannot come from an earlier run")
    if isinstance(value, dict) and "run" in value:
        return geometry.from_run(key, value)
    if isinstance(value, dict):
        try:
            return Strip(value["strip"][0], value["strip"][1], value["value"])
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
    if not key.endswith((".lower", ".upper")):  # a bound may be infinite
        check_field(key, value, steady=steady, names=False)
    return value


def _fields(key: str, table: Table, geometry: Geometry) -> Table:
    return {
        name: _field(f"{key}.{name}", value, geometry, steady=name not in SPECIES)
        for name, value in table.items()
    }


def _misfit(key: str, table: Table, geometry: Geometry) -> Misfit:
    fields = table.keys() & {*SPECIES, "weight_y", "weight_z"}
    return Misfit(**table | {n: _field(f"{key}.{n}", table[n], geometry) for n in sorted(fields)})


def _actuator(key: str, table: Table, geometry: Geometry) -> Actuator:
    given = {
        name: _field(f"{key}.{name}", value, geometry, steady=name == "shape")
        for name, value in table.items()
        if name != "side"
    }
    side = geometry.side(f"{key}.side", table["side"]) if "side" in table else None
    return Actuator(side=side, **given)


def _velocity(data: Table, geometry: Geometry) -> Field:
    flow = data.get("flow", {})
    if "stokes" in flow:
        stokes = flow["stokes"]

        def sides(end: str) -> int | list[int]:
            find = partial(geometry.side, f"flow.stokes.{end}")
            return (
                list(map(find, stokes[end])) if isinstance(stokes[end], list) else find(stokes[end])
            )

        return Stokes(sides("inlet"), sides("outlet"), stokes["v_max"])
    if "velocity" in flow:
        return _field("flow.velocity", flow["velocity"], geometry, steady=True)
    if "v_max" not in flow:
        return None
    if "mesh" in data["domain"]:
        raise InputError("flow.v_max is for the rectangle; with a mesh, give stokes or velocity")
    if "height" not in data["domain"]:
        raise InputError("flow.v_max is for the rectangle; give domain.height, or flow.velocity")
    v_max, height = checks.finite("flow.v_max", flow["v_max"]), float(data["domain"]["height"])
    return [f"4 * {v_max!r} * x2 * ({height!r} - x2) / {height!r}^2", 0.0]


def _by_side(key: str, data: Table, geometry: Geometry) -> dict[int, Table]:
    sides = {}
    for name, values in data.get(key, {}).items():
        side = geometry.side(f"{key}.{name}", name)
        if side in sides:
            raise InputError(f"{key}.{name} names a side that is given twice")
        sides[side] = _fields(f"{key}.{name}", values, geometry)
    return sides


def model_from(data: Table, geometry: Geometry) -> Model:
    if "kinetics" in data:
        refuse_with_kinetics(data.get("model", {}))
    return Model(
        geometry.mesh,
        dirichlet=_by_side("dirichlet", data, geometry),
        flux=_by_side("flux", data, geometry),
        velocity=_velocity(data, geometry),
        initial=_fields("initial", data.get("initial", {}), geometry),
        source=_fields("source", data.get("source", {}), geometry),
        kinetics=data.get("kinetics"),
        parameters=data.get("parameters", {}),
        **_fields("model", data.get("model", {}), geometry),
    )


def plant_data(data: Table, geometry: Geometry) -> Table | None:
    """The case with the plant's keys in place of the model's."""
    changes = data.get("mpc", {}).get("plant")
    if not changes:
        return None
    merged = {
        name: section if name == "flow" else data.get(name, {}) | section
        for name, section in changes.items()
    }
    if "kinetics" in changes:  # they replace the built-in ones, with their coefficients
        own = {
            key: value for key, value in data.get("model", {}).items() if key not in COEFFICIENTS
        }
        merged["model"] = own | changes.get("model", {})
    for key in sorted(changes.keys() & {"dirichlet", "flux"}):
        merged[key] = table = dict(data.get(key, {}))
        names = {geometry.side(f"{key}.{name}", name): name for name in table}
        for name, values in changes[key].items():
            # A side keeps the model's name for it, once: a second mention is then refused.
            known = names.pop(geometry.side(f"{key}.{name}", name), name)
            table[known] = table.get(known, {}) | values
    if "parameters" not in changes:
        return data | merged
    return recomputed(data | merged) | {"domain": data["domain"]}


def plant_from(data: Table, geometry: Geometry) -> Model | None:
    try:
        changed = plant_data(data, geometry)
        return model_from(changed, geometry) if changed else None
    except InputError as error:
        raise InputError(f"mpc.plant.{error}") from None


def windows_from(data: Table) -> Windows:
    if "horizon" not in data.get("mpc", {}):
        raise InputError("mpc.horizon is missing: give the number of steps to plan ahead")
    return Windows(data["mpc"]["horizon"], data["mpc"].get("apply", 1))


def problem_from(data: Table, geometry: Geometry) -> ControlProblem:
    control = data.get("control", {})
    tracking, terminal = (
        _misfit(key, data[key], geometry) if key in data else None
        for key in ("tracking", "terminal")
    )
    lower, upper = (
        _field(f"control.{key}", control[key], geometry) if key in control else None
        for key in ("lower", "upper")
    )
    prices = {key: control[key] for key in control.keys() & {"tikhonov", "sparsity", "sparse_in"}}
    return ControlProblem(
        model_from(data, geometry),
        Objective(tracking, terminal, **prices),
        TimeGrid(**data["time"]),
        Bounds(lower, upper, geometry.region(control["region"]) if "region" in control else None),
        Optimizer(**data.get("optimizer", {})),
        {
            name: _actuator(f"actuators.{name}", table, geometry)
            for name, table in data.get("actuators", {}).items()
        },
    )


def check_without_mesh(data: Table) -> None:
    geometry = Geometry()
    if "mesh" not in data["domain"]:
        regular_cells(data["domain"], TimeGrid(**data["time"]))
        geometry = Geometry(sides=regular_sides(data["domain"]), is_known=True, is_regular=True)
    problem_from(data, geometry)
    if "mpc" in data:
        windows_from(data)
    plant_from(data, geometry)
