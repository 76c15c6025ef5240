"""From a case's sections to the problem's classes."""

import contextlib
import math
import unicodedata
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from ..errors import InputError
from ..problem import checks
from ..problem.definition import SPECIES, Bounds, ControlProblem, Misfit, Model, Objective
from ..problem.expressions import parse
from ..problem.fields import Field, Stokes, Strip, check_field
from ..problem.memory import check_memory
from ..problem.settings import Optimizer, Windows
from ..problem.time import TimeGrid
from .text import plain

RECTANGLE_SIDES = {1: "inlet", 2: "outlet", 3: "bottom", 4: "top"}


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

    mesh: Any = None
    sides: dict[int, str] = field(default_factory=dict)
    regions: dict[int, str] = field(default_factory=dict)
    is_known: bool = False
    faults: dict[int, str] = field(default_factory=dict)
    no_groups: str | None = None
    refusal: str | None = None

    def side(self, key: str, name: str) -> int:
        name = name.strip()
        if not self.is_known:  # only the mesh can tell whether two names mean one side
            if name not in self.sides.values():
                self.sides[len(self.sides) + 1] = name
            return list(self.sides.values()).index(name) + 1
        number = find_group(name, self.sides)
        if number is None:
            advice = self.no_groups or "define physical groups in Gmsh"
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

    def from_run(self, key: str, reference: dict[str, Any]) -> Field:
        return 0.0


def rectangle_cells(domain: dict[str, Any], time: TimeGrid) -> tuple[int, int]:
    for key in ("length", "height", "h"):
        if key not in domain:
            raise InputError(f"domain.{key} is missing; give length, height and h, or a mesh")
        checks.positive(f"domain.{key}", domain[key])
    along, across = domain["length"] / domain["h"], domain["height"] / domain["h"]
    check_memory(2 * max(along, 1) * max(across, 1), 2, time)
    if not math.isfinite(along * across) or min(round(along), round(across)) < 1:
        raise InputError(f"domain.h = {domain['h']} leaves no whole cell in the channel")
    return round(along), round(across)


def _field(key: str, value: Any, geometry: Geometry, *, steady: bool = False) -> Field:
    if isinstance(value, dict) and "run" in value:
        return geometry.from_run(key, value)
    if isinstance(value, dict):
        try:
            return Strip(value["strip"][0], value["strip"][1], value["value"])
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
    if not key.startswith("control."):  # a bound may be infinite
        check_field(key, value, steady=steady)
    return value


def _fields(key: str, table: dict[str, Any], geometry: Geometry) -> dict[str, Any]:
    return {
        name: _field(f"{key}.{name}", value, geometry) if name in SPECIES else value
        for name, value in table.items()
    }


def _velocity(data: dict[str, Any], geometry: Geometry) -> Any:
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
        return [_field("flow.velocity", each, geometry, steady=True) for each in flow["velocity"]]
    if "v_max" not in flow:
        return None
    if "mesh" in data["domain"]:
        raise InputError("flow.v_max is for the rectangle; with a mesh, give stokes or velocity")
    v_max, height = checks.finite("flow.v_max", flow["v_max"]), data["domain"]["height"]
    return [f"4 * {v_max!r} * x2 * ({height!r} - x2) / {height!r}^2", 0.0]


def model_from(data: dict[str, Any], geometry: Geometry) -> Model:
    dirichlet = {}
    for name, values in data.get("dirichlet", {}).items():
        side = geometry.side(f"dirichlet.{name}", name)
        if side in dirichlet:
            raise InputError(f"dirichlet.{name} names a side that is given twice")
        dirichlet[side] = _fields(f"dirichlet.{name}", values, geometry)
    return Model(
        geometry.mesh,
        velocity=_velocity(data, geometry),
        initial=_fields("initial", data.get("initial", {}), geometry),
        dirichlet=dirichlet,
        source=_fields("source", data.get("source", {}), geometry),
        **data.get("model", {}),
    )


def plant_data(data: dict[str, Any], geometry: Geometry) -> dict[str, Any] | None:
    """The case with the plant's keys in place of the model's."""
    changes = data.get("mpc", {}).get("plant")
    if not changes:
        return None
    merged = {
        name: section if name == "flow" else data.get(name, {}) | section
        for name, section in changes.items()
    }
    if "dirichlet" in changes:
        merged["dirichlet"] = table = dict(data.get("dirichlet", {}))
        names = {geometry.side(f"dirichlet.{name}", name): name for name in table}
        for name, values in changes["dirichlet"].items():
            # A side keeps the model's name for it, once: a second mention is then refused.
            known = names.pop(geometry.side(f"dirichlet.{name}", name), name)
            table[known] = table.get(known, {}) | values
    return data | merged


def plant_from(data: dict[str, Any], geometry: Geometry) -> Model | None:
    try:
        changed = plant_data(data, geometry)
        return model_from(changed, geometry) if changed else None
    except InputError as error:
        raise InputError(f"mpc.plant.{error}") from None


def windows_from(data: dict[str, Any]) -> Windows:
    if "horizon" not in data.get("mpc", {}):
        raise InputError("mpc.horizon is missing: give the number of steps to plan ahead")
    return Windows(data["mpc"]["horizon"], data["mpc"].get("apply", 1))


def problem_from(data: dict[str, Any], geometry: Geometry) -> ControlProblem:
    control = data.get("control", {})
    tracking, terminal = (
        Misfit(**_fields(key, data[key], geometry)) if key in data else None
        for key in ("tracking", "terminal")
    )
    lower, upper = (
        _field(f"control.{key}", control[key], geometry) if key in control else None
        for key in ("lower", "upper")
    )
    return ControlProblem(
        model_from(data, geometry),
        Objective(tracking, terminal, control.get("tikhonov", 0.0), control.get("sparsity", 0.0)),
        TimeGrid(**data["time"]),
        Bounds(lower, upper, geometry.region(control["region"]) if "region" in control else None),
        Optimizer(**data.get("optimizer", {})),
    )


def check_without_mesh(data: dict[str, Any]) -> None:
    geometry = Geometry()
    if "mesh" not in data["domain"]:
        rectangle_cells(data["domain"], TimeGrid(**data["time"]))
        geometry = Geometry(sides=RECTANGLE_SIDES, is_known=True)
    problem_from(data, geometry)
    if "mpc" in data:
        windows_from(data)
    plant_from(data, geometry)
