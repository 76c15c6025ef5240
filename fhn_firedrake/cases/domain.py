"""A case's mesh as arrays, with its scale, its choice of cells, and the sides that it names."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..aliases import Table
from ..errors import InputError
from ..formulas.arrays import on_facets
from ..formulas.expressions import formula
from ..meshes.arrays import MeshArrays, boundary_facets, corners_of, extent, rows_in
from ..meshes.checking import MeshFile
from ..meshes.editing import KEEP_APART, restricted, with_checked_links
from ..meshes.reading import read_mesh
from .geometry import find_group, listing, side_numbers
from .parameters import scope_of

_SAMPLES = 10**6  # on the boundary
_SIZES = 1e-30, 1e30  # beyond them, powers of a cell's size leave the range of numbers


def _is_met_within(key: str, text: str, corners: np.ndarray, data: Table) -> bool:
    """Whether a side lies within a facet, away from its centre. The state's mesh is then cut to
    it."""
    if data["time"].get("scheme", "auto") != "auto" or corners.shape[1] == 1 or not len(corners):
        return False
    weights = np.random.default_rng(0).dirichlet(
        np.ones(corners.shape[1]), _SAMPLES // len(corners) + 1
    )
    return bool(on_facets(key, text, (weights @ corners).reshape(-1, 1, corners.shape[2])).any())


def named_sides(mesh: MeshArrays, named: dict[int, str], data: Table) -> dict[int, np.ndarray]:
    """The boundary facets of each of [sides], by its number."""
    if not named:
        return {}
    facets, sides, seams = boundary_facets(mesh.cells), {}, ""
    if isinstance(mesh, MeshFile):
        facets = facets[rows_in(facets, mesh.seam) < 0]
        seams = f", and its file joins periodic sides; {KEEP_APART}" * bool(mesh.links)
    scope = scope_of(data)
    for (number, name), condition in zip(named.items(), data["sides"].values(), strict=True):
        key, text = f"sides.{name}", formula(condition, scope)
        is_met = on_facets(key, text, corners_of(mesh, facets)) if len(facets) else np.empty(0)
        if not np.isfinite(is_met).all():
            raise InputError(f"{key} is not finite on the boundary")
        if not (is_met.any() or _is_met_within(key, text, corners_of(mesh, facets), data)):
            raise InputError(
                f"{key}: no facet of the boundary has its centre where {text}; the mesh reaches"
                f" {extent(mesh.points)}{seams}"
            )
        sides[number] = facets[is_met != 0]
    return sides


def _regions(mesh: MeshFile, given: str | list[str]) -> list[int]:
    found = []
    for name in given if isinstance(given, list) else [given]:
        if (number := find_group(name, mesh.region_names)) is None:
            known = listing(mesh.region_names) or "none"
            raise InputError(f"domain.cells: the mesh has no region {name!r}; it has {known}")
        found.append(number)
    return found


def linked_mesh(domain: Table) -> MeshFile:
    """With the file's periodic links, unless the case declines them."""
    mesh = read_mesh(Path(domain["mesh"]))
    return replace(mesh, links=[]) if "periodic" in domain else mesh


def file_domain(data: Table) -> MeshFile:
    mesh = linked_mesh(domain := data["domain"])
    if "cells" in domain:
        mesh = restricted(mesh, _regions(mesh, domain["cells"]))
    if "scale" in domain:
        if not _SIZES[0] < domain["scale"] * float(np.ptp(mesh.points)) < _SIZES[1]:
            raise InputError(f"domain.scale = {domain['scale']:g} leaves the mesh no usable size")
        mesh = replace(mesh, points=mesh.points * float(domain["scale"]))
    mesh, named = with_checked_links(mesh), side_numbers(data, mesh.side_names)
    sides = mesh.sides | named_sides(mesh, named, data)
    return replace(mesh, sides=sides, side_names=mesh.side_names | named)
