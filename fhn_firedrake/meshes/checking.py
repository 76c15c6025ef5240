"""From the elements of a file to a checked mesh."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from ..errors import InputError
from .arrays import MeshArrays, facet_table, place, row_labels, rows_in
from .elements import Elements
from .locating import locate

_SIMPLICES = {1: "line", 2: "triangle", 3: "tetrahedron"}
SURFACE = "is a surface with no volume inside; mesh the volume, and save that too"
_STRAIGHTENED = "the mesh has cells of higher order, which are straightened: only corners are used"


@dataclass(frozen=True)
class MeshFile(MeshArrays):
    """`faults` says why a side cannot be used, and `no_groups` why there may be none.

    `content` is a file that gives this mesh again, with no other beside it.
    """

    side_names: dict[int, str]
    region_names: dict[int, str]
    faults: dict[int, str]
    no_groups: str | None
    notes: list[str]
    content: bytes


def _checked_points(points: ndarray, cells: ndarray) -> ndarray:
    dimension = cells.shape[1] - 1
    if not np.isfinite(points).all():
        raise InputError("has a coordinate that is not finite")
    if points.shape[1] < dimension:
        raise InputError(f"is damaged: its points have {points.shape[1]} coordinates")
    if points.shape[1] > dimension and np.ptp(points[:, 2]) > 1e-10 * np.ptp(points[:, :2]):
        raise InputError(
            f"{SURFACE}; in Gmsh, put it in a physical group. A flat mesh must lie in the x1-x2"
            " plane"
        )
    points = points[:, :dimension]
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    is_flat = np.abs(np.linalg.det(edges)) <= 1e-13 * np.abs(edges).max(axis=(1, 2)) ** dimension
    if is_flat.any():
        centre = points[cells[is_flat.argmax()]].mean(axis=0)
        raise InputError(f"has a cell of no volume, at {place(centre)}")
    return points


def inversion(mesh: MeshArrays) -> str | None:
    """Files differ in the order of a cell's corners, so the sign of its volume tells nothing. An
    inverted cell shows by lying on the same side of a facet as its neighbour."""
    points, (facets, across) = mesh.points, facet_table(mesh.cells)
    sides = np.empty(across.shape)
    for corner, (own, apex) in enumerate(zip(across.T, mesh.cells.T, strict=True)):
        sides[:, corner] = np.sign(np.linalg.det(points[facets[own]] - points[apex, None]))
    clashes = (np.abs(np.bincount(across.ravel(), sides.ravel()))[across] > 1).sum(axis=1)
    if not clashes.any():
        return None
    centre = points[mesh.cells[clashes.argmax()]].mean(axis=0)
    return f"has inverted cells, which are folded over their neighbours, as at {place(centre)}"


def _fault(strays: ndarray, has_facets: bool, cells: ndarray) -> str | None:
    """From the corners of a side's elements that are no facets, and those of the cells.

    Elements outside the domain do no harm: they bound a part that was not saved.
    """
    if len(strays) and locate(strays.mean(axis=1), cells)[1].min(axis=1).max() > -1e-9:
        return "cuts through cells; in Gmsh, embed it in the domain or use BooleanFragments"
    return None if has_facets else "lies outside the mesh"


def checked_mesh(elements: Elements, content: bytes = b"") -> MeshFile:
    points = np.asarray(elements.points, dtype=float)
    blocks = [block for block in elements.blocks if block.dimension and len(block.nodes)]
    dimension = max((block.dimension for block in blocks), default=0)
    if dimension < 2:
        what = "lines only, as a file of sides does" if blocks else "no triangles or tetrahedra"
        raise InputError(f"has {what}; in Gmsh, put the domain in a physical group too")
    members: dict[int, dict[int, list[ndarray]]] = defaultdict(lambda: defaultdict(list))
    all_cells, is_curved = [], False
    for block in sorted(blocks, key=lambda each: -each.dimension):
        if block.shape != _SIMPLICES[block.dimension]:
            raise InputError(
                f"has {block.shape} cells; only triangles and tetrahedra are supported"
            )
        if block.nodes.min() < 0 or block.nodes.max() >= len(points):
            raise InputError("is damaged: an element refers to a node that is missing")
        corners = np.sort(block.nodes[:, : block.dimension + 1], axis=1).astype(int)
        is_curved |= corners.shape != block.nodes.shape
        all_cells += [corners] * (block.dimension == dimension)
        for number in block.groups:
            members[block.dimension][number].append(corners)

    # Gmsh's format 2.2 repeats a cell for each group that it is in.
    cells, _ = row_labels(np.concatenate(all_cells))
    facets, across = facet_table(cells)
    used = np.unique(cells)
    numbered = np.searchsorted(used, cells)
    kept_points = _checked_points(points[used], numbered)
    if np.bincount(across.ravel()).max() > 2:
        raise InputError("is damaged: more than two cells share a facet")
    sides, faults = {}, {}
    for number, parts in sorted(members[dimension - 1].items()):
        listed = np.concatenate(parts)
        is_facet = rows_in(listed, facets[np.isin(facets[:, 0], listed[:, 0])]) >= 0
        sides[number] = np.searchsorted(used, listed[is_facet])
        strays = points[listed[~is_facet], :dimension]
        if fault := _fault(strays, bool(is_facet.any()), kept_points[numbered]):
            faults[number] = fault
    regions = {
        number: rows_in(np.concatenate(parts), cells)
        for number, parts in sorted(members[dimension].items())
    }
    return MeshFile(
        kept_points,
        numbered,
        sides,
        regions,
        {number: elements.names.get((dimension - 1, number), "") for number in sides},
        {number: elements.names.get((dimension, number), "") for number in regions},
        faults,
        elements.no_groups,
        elements.notes + [_STRAIGHTENED] * is_curved,
        content,
    )
