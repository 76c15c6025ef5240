"""Reads a Gmsh file into checked arrays, with its named sides and regions."""

import re
from collections import defaultdict
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

import numpy as np
from numpy import ndarray

from ..errors import InputError
from ..text import decode, plain, read_bytes
from .gmsh_blocks import HEADER, read_blocks, section
from .locating import locate
from .plex import MeshArrays

_SIMPLICES = {1: "line", 2: "triangle", 3: "tetrahedron"}
_SAVE_ALL = (
    "no element is in the file's named groups, as format 2.2 drops them under Mesh.SaveAll;"
    " turn Mesh.SaveAll off, or save as 4.1"
)


@dataclass(frozen=True)
class MeshFile(MeshArrays):
    """`faults` says why a side cannot be used, and `no_groups` why there may be none."""

    side_names: dict[int, str]
    region_names: dict[int, str]
    faults: dict[int, str]
    no_groups: str | None
    content: bytes


def _cleaned(raw: bytes) -> bytes:
    header = HEADER.search(raw[:10_000])
    if header and header[2] == b"1":
        return raw
    lines = (line.strip() for line in plain(decode(raw)[0]).split("\n"))
    return "".join(f"{line}\n" for line in lines if line).encode()


def _rows_in(rows: ndarray, table: ndarray) -> ndarray:
    """Each row's index in `table`, or -1."""
    _, labels = np.unique(np.concatenate([table, rows]), axis=0, return_inverse=True)
    labels, index = labels.ravel(), np.full(len(table) + len(rows), -1)
    index[labels[: len(table)]] = np.arange(len(table))
    return index[labels[len(table) :]]


def _checked_points(points: ndarray, cells: ndarray) -> ndarray:
    dimension = cells.shape[1] - 1
    if not np.isfinite(points).all():
        raise InputError("has a coordinate that is not finite")
    if dimension == 2 and np.ptp(points[:, 2]) > 1e-10 * np.ptp(points[:, :2]):
        raise InputError(
            "is a surface off the x1-x2 plane; in 3D, put the volume in a physical group"
        )
    points = points[:, :dimension]
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    if (np.abs(np.linalg.det(edges)) <= 1e-13 * np.abs(edges).max(axis=(1, 2)) ** dimension).any():
        raise InputError("has a cell of no volume")
    return points


def _fault(strays: ndarray, has_facets: bool, cells: ndarray) -> str | None:
    """From the corners of a side's elements that are no facets, and those of the cells.

    Elements outside the domain do no harm: they bound a part that was not saved.
    """
    if len(strays) and locate(strays.mean(axis=1), cells)[1].min(axis=1).max() > -1e-9:
        return "cuts through cells; in Gmsh, embed it in the domain or use BooleanFragments"
    return None if has_facets else "lies outside the mesh"


def _assemble(content: bytes) -> MeshFile:
    raw = _cleaned(content)
    points, blocks = read_blocks(raw)
    dimension = max((block.dimension for block in blocks), default=0)
    if dimension < 2:
        raise InputError("has no triangles or tetrahedra; put the domain in a physical group too")
    members: dict[int, dict[int, list[ndarray]]] = defaultdict(lambda: defaultdict(list))
    for block in sorted(blocks, key=lambda each: -each.dimension):
        if block.dimension and block.shape != _SIMPLICES[block.dimension]:
            raise InputError(
                f"has {block.shape} cells; only linear triangles and tetrahedra are supported"
            )
        if block.nodes.min() < 0:
            raise InputError("is damaged: an element refers to a node that is missing")
        for number in block.groups:
            members[block.dimension][number].append(np.sort(block.nodes, axis=1))

    # Format 2.2 repeats a cell for each group that it is in.
    cells = np.concatenate([block.nodes for block in blocks if block.dimension == dimension])
    cells = np.unique(np.sort(cells, axis=1), axis=0)
    facets = np.concatenate(
        [cells[:, list(c)] for c in combinations(range(dimension + 1), dimension)]
    )
    facets, neighbours = np.unique(facets, axis=0, return_counts=True)
    if neighbours.max() > 2:
        raise InputError("is damaged: more than two cells share a facet")
    used = np.unique(cells)
    numbered = np.searchsorted(used, cells)
    kept_points = _checked_points(points[used], numbered)
    sides, faults = {}, {}
    for number, parts in sorted(members[dimension - 1].items()):
        elements = np.concatenate(parts)
        is_facet = _rows_in(elements, facets) >= 0
        sides[number] = np.searchsorted(used, elements[is_facet])
        strays = points[elements[~is_facet], :dimension]
        if fault := _fault(strays, bool(is_facet.any()), kept_points[numbered]):
            faults[number] = fault
    regions = {
        number: _rows_in(np.concatenate(parts), cells)
        for number, parts in sorted(members[dimension].items())
    }
    listed = re.findall(r'(?m)^(\d)\s+(\d+)\s+"(.*)"', decode(section(raw, "PhysicalNames"))[0])
    names = {(int(dim), int(number)): name for dim, number, name in listed}
    return MeshFile(
        kept_points,
        numbered,
        sides,
        regions,
        {number: names.get((dimension - 1, number), "") for number in sides},
        {number: names.get((dimension, number), "") for number in regions},
        faults,
        _SAVE_ALL if names and not any(block.groups for block in blocks) else None,
        content,
    )


def read_gmsh(path: Path) -> MeshFile:
    content = read_bytes(path, "domain.mesh")
    try:
        return _assemble(content)
    except InputError as error:
        raise InputError(f"domain.mesh {path.name!r} {error}") from None
