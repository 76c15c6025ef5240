"""A case's domain, and the names of its sides and regions."""

import contextlib
import math
import unicodedata
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from ..aliases import Table
from ..errors import InputError
from ..formulas.expressions import Scope
from ..problem import checks
from ..problem.fields import Field, Series
from ..problem.memory import Footprint
from ..problem.time import TimeGrid
from ..text import plain

if TYPE_CHECKING:
    from firedrake.mesh import MeshGeometry

_ENDS = {"x1": {1: "inlet", 2: "outlet"}, "x2": {3: "bottom", 4: "top"}}
LAST_OWN_SIDE = max(_ENDS["x2"])


def find_group(name: str, groups: dict[int, str]) -> int | None:
    """By name, exactly or else in any letter case and typography, or by number."""
    for spelling in (str, lambda text: unicodedata.normalize("NFC", plain(text)).casefold()):
        matches = [n for n, known in groups.items() if known and spelling(known) == spelling(name)]
        if len(matches) == 1:
            return matches[0]
    return next((number for number in groups if str(number) == name), None)


def listing(groups: dict[int, str]) -> str:
    return ", ".join(f"{name} ({n})" if name else str(n) for n, name in groups.items())


@dataclass(eq=False)
class Geometry:
    """A mesh with the names of its marked sides and regions. Unless `is_known`, it has neither,
    and stands in while a case is checked without its mesh."""

    mesh: "MeshGeometry" = None
    sides: dict[int, str] = field(default_factory=dict)
    regions: dict[int, str] = field(default_factory=dict)
    is_known: bool = True
    faults: dict[int, str] = field(default_factory=dict)
    no_groups: str | None = None
    refusal: str | None = None  # why it cannot be solved; it waits until then, so a run opens
    is_regular: bool = False

    def side(self, key: str, name: str) -> int:
        name = name.strip()
        if not self.is_known:  # only the mesh can tell whether two names mean one side
            if name not in self.sides.values():
                self.sides[len(self.sides) + 1] = name
            return list(self.sides.values()).index(name) + 1
        number = find_group(name, self.sides)
        if number is None and self.refusal:  # a part of a mesh, say, may well lack a side
            raise InputError(self.refusal)
        if number is None:
            advice = (
                "its ends are joined"
                if self.is_regular
                else self.no_groups or "name some in [sides], or define physical groups in Gmsh"
            )
            known = listing(self.sides) or f"none: {advice}"
            raise InputError(f"{key}: the mesh has no side {name!r}; it has {known}")
        if number in self.faults:
            self.refusal = self.refusal or f"{key}: the side {name!r} {self.faults[number]}"
        return number

    def region(self, text: str, scope: Scope) -> int | str | None:
        if (number := find_group(text, self.regions)) is not None:
            return number
        if not self.is_known:
            return None
        if text.replace(" ", "_").isidentifier() or text.isdigit():
            with contextlib.suppress(InputError):
                if scope.expression("", text).variables:
                    return text
            advice = self.no_groups or 'write one as "x1 < 20"'
            known = listing(self.regions) or f"none: {advice}"
            raise InputError(f"control.region: the mesh has no region {text!r}; it has {known}")
        return text

    def from_run(self, key: str, reference: Table) -> Field:
        return Series([], [])

    def from_flow_file(self, reference: Table) -> Field:
        return [0.0]


def side_numbers(data: Table, known: dict[int, str]) -> dict[int, str]:
    """The names of [sides], numbered after the mesh's own sides and a rectangle's."""
    named: dict[int, str] = {}
    for number, name in enumerate(data.get("sides", {}), start=max([*known, LAST_OWN_SIDE]) + 1):
        if not name.strip() or name.strip().isdigit():
            raise InputError(f"sides has {name!r}; a side's name needs a letter")
        if find_group(name.strip(), known | named) is not None:
            raise InputError(f"sides.{name}: there is a side of that name already")
        named[number] = name.strip()
    return named


def check_domain(domain: Table) -> None:
    if "scale" in domain:
        checks.positive("domain.scale", domain["scale"])
    if domain.get("cells") == []:
        raise InputError("domain.cells names no region")
    if "mesh" in domain and domain.get("periodic"):
        raise InputError(
            "domain.periodic names no axis for a mesh from a file, which has its own links;"
            " [] ignores those"
        )
    if "mesh" not in domain and (given := sorted(domain.keys() & {"scale", "cells"})):
        raise InputError(f"domain.{given[0]} is for a mesh from a file, and there is none")


def regular_cells(domain: Table, time: TimeGrid) -> list[int]:
    """How many lie along each axis of an interval or a rectangle."""
    for key in ("length", "h"):
        if key not in domain:
            raise InputError(f"domain.{key} is missing; give length, height and h, or a mesh")
    sizes = [key for key in ("length", "height") if key in domain]
    for key in (*sizes, "h"):
        checks.positive(f"domain.{key}", domain[key])
    ratios = [domain[key] / domain["h"] for key in sizes]
    Footprint(len(sizes) * math.prod(max(ratio, 1) for ratio in ratios), len(sizes), time).check()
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
