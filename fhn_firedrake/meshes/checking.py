"""From the elements of a file to a checked mesh."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy import ndarray

from ..errors import InputError
from .arrays import (
    ROUNDING,
    MeshArrays,
    boundary_facets,
    components,
    facet_table,
    is_plane,
    place,
    row_labels,
    rows_in,
)
from .grids import Block, Elements, check_nodes
from .locating import is_within, locate, on_each_other
from .shapes import SHAPES, SIMPLICES, split_cells

SURFACE = "is a surface with no volume inside; mesh the volume, and save that too"
_STRAIGHTENED = "the mesh has cells of higher order, which are straightened: only corners are used"


@dataclass(frozen=True)
class MeshFile(MeshArrays):
    """`faults` says why a side cannot be used, `no_groups` why there may be none, and `flaw` why
    nothing should be solved on the mesh.

    Each of the `links` has the pairs of points that join one periodic side to another. `fibres`
    has a direction for each cell. `content` is a file that gives this mesh again, by itself.
    """

    side_names: dict[int, str]
    region_names: dict[int, str]
    faults: dict[int, str]
    no_groups: str | None
    flaw: str | None
    links: list[ndarray]
    fibres: ndarray | None
    notes: list[str]
    content: bytes

    @cached_property
    def boundary(self) -> ndarray:
        return boundary_facets(self.cells)

    @cached_property
    def joined(self) -> ndarray:
        """For each point, its number once the linked ones are one."""
        count = len(self.points)
        return components(count, np.concatenate(self.links)) if self.links else np.arange(count)

    @cached_property
    def seam(self) -> ndarray:
        """The facets of the boundary that meet another one through the links."""
        _, labels = row_labels(np.sort(self.joined[self.boundary], axis=1))
        return self.boundary[np.bincount(labels)[labels] > 1]


def simplices_of(block: Block, points: ndarray, top: int) -> tuple[ndarray, ndarray]:
    """For each simplex, its element in the block, and its sorted vertices."""
    is_domain = block.dimension == top
    owners, corners = split_cells(block.shape, block.nodes, points, is_domain=is_domain)
    return owners, np.sort(block.nodes[owners[:, None], corners], axis=1).astype(int)


def _checked_points(points: ndarray, cells: ndarray) -> ndarray:
    dimension = cells.shape[1] - 1
    if not np.isfinite(points).all():
        raise InputError("has a coordinate that is not finite")
    if points.shape[1] < dimension:
        raise InputError(f"is damaged: its points have {points.shape[1]} coordinates")
    if dimension == 2 and not is_plane(points):
        raise InputError(
            f"{SURFACE}; in Gmsh, put it in a physical group. A flat mesh must lie in the x1-x2"
            " plane"
        )
    return points[:, :dimension]


def _orientations(points: ndarray, cells: ndarray) -> ndarray:
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    volumes, dimension = np.linalg.det(edges), points.shape[1]
    is_flat = np.abs(volumes) <= ROUNDING.last_bits * np.abs(edges).max(axis=(1, 2)) ** dimension
    if is_flat.any():
        centre = points[cells[is_flat.argmax()]].mean(axis=0)
        raise InputError(f"has a cell of no volume, at {place(centre)}")
    return np.sign(volumes)


def _inversion(points: ndarray, cells: ndarray, across: ndarray) -> str | None:
    """Files differ in the order of a cell's corners, so the sign of its volume tells nothing. An
    inverted cell shows by lying on the same side of a facet as its neighbour."""
    # Vertices are sorted in cells and facets, so the side alternates with the corner across.
    sides = _orientations(points, cells)[:, None] * (-1) ** np.arange(cells.shape[1])
    clashes = (np.abs(np.bincount(across.ravel(), sides.ravel()))[across] > 1).sum(axis=1)
    if not clashes.any():
        return None
    centre = points[cells[clashes.argmax()]].mean(axis=0)
    return f"has inverted cells, which are folded over their neighbours, as at {place(centre)}"


def _hanging(boundary: ndarray) -> str | None:
    """From the corners of the facets that have one cell. Nothing would cross those that touch."""
    if not (touching := on_each_other(boundary)).any():
        return None
    centre = place(boundary[touching.argmax()].mean(axis=0))
    return (
        f"has cells that touch without sharing a whole face, as at hanging nodes, near {centre};"
        " save a conforming mesh"
    )


def _fault(strays: ndarray, has_facets: bool, points: ndarray, cells: ndarray) -> str | None:
    """From the corners of a side's elements that are no facets.

    Elements outside the domain do no harm: they bound a part that was not saved.
    """
    if len(strays) and is_within(locate(strays.mean(axis=1), points[cells])[1]).any():
        return "cuts through cells; in Gmsh, embed it in the domain or use BooleanFragments"
    return None if has_facets else "lies outside the mesh"


def _checked_blocks(elements: Elements) -> list[Block]:
    blocks = [block for block in elements.blocks if block.dimension and len(block.nodes)]
    top = max((block.dimension for block in blocks), default=0)
    if top < 2:
        what = "lines only, as a file of sides does" if blocks else "no cells"
        raise InputError(f"has {what}; in Gmsh, put the domain in a physical group too")
    for block in blocks:
        if block.shape == "polyhedron":
            raise InputError(
                "has polyhedron cells; in ParaView, apply Tetrahedralize and save that"
            )
        if block.shape not in SHAPES:
            raise InputError(f"has {block.shape} cells, which cannot be split into simplices")
        check_nodes(block.nodes, len(elements.points))
    return [block for block in blocks if block.dimension >= top - 1]


def _cells(
    blocks: list[Block], points: ndarray, top: int
) -> tuple[ndarray, dict[int, ndarray], ndarray | None]:
    """With their regions and their fibres."""
    owners, parts = zip(*(simplices_of(block, points, top) for block in blocks), strict=True)
    # Files repeat a cell for each group that it is in, as Gmsh's format 2.2 does.
    cells, labels = row_labels(np.concatenate(parts))
    if not len(cells):
        raise InputError("has no cell with a volume")
    members: dict[int, list[ndarray]] = defaultdict(list)
    has_fibres = any(block.fibres is not None for block in blocks)
    fibres = np.zeros((len(cells), 3)) if has_fibres else None
    indices = np.split(labels, np.cumsum(list(map(len, parts)))[:-1])
    for block, rows, own in zip(blocks, owners, indices, strict=True):
        for number in block.groups:
            members[number].append(own)
        if fibres is not None and block.fibres is not None:
            fibres[own] = block.fibres[rows]
    return cells, {number: np.concatenate(members[number]) for number in sorted(members)}, fibres


def renumbered_links(links: list[ndarray], used: ndarray) -> list[ndarray]:
    """Those between the points that are `used`, by their places among these."""
    kept = (pairs[np.isin(pairs, used).all(axis=1)] for pairs in links)
    return [np.searchsorted(used, pairs) for pairs in kept if len(pairs)]


def checked_mesh(elements: Elements, content: bytes = b"") -> MeshFile:
    points, blocks = np.asarray(elements.points, dtype=float), _checked_blocks(elements)
    top = max(block.dimension for block in blocks)
    cells, regions, fibres = _cells([b for b in blocks if b.dimension == top], points, top)
    is_used = np.bincount(cells.ravel(), minlength=len(points)) > 0
    numbers = np.where(is_used, is_used.cumsum() - 1, -1)
    cells = numbers[cells]
    kept = _checked_points(points[is_used], cells)
    facets, across = facet_table(cells)
    flaw, neighbours = _inversion(kept, cells, across), np.bincount(across.ravel())
    if neighbours.max() > 2:
        raise InputError("is damaged: more than two cells share a facet")
    if any(block.shape != SIMPLICES[block.dimension] for block in blocks):
        flaw = flaw or _hanging(kept[facets[neighbours == 1]])
    members: dict[int, list[ndarray]] = defaultdict(list)
    for block in blocks:
        for number in block.groups if block.dimension < top else []:
            members[number].append(simplices_of(block, points, top)[1])
    sides, faults = {}, {}
    for number, parts in sorted(members.items()):
        listed = numbers[given := np.concatenate(parts)]
        is_facet = rows_in(listed, facets[np.isin(facets[:, 0], listed[:, 0])]) >= 0
        sides[number] = listed[is_facet]
        if fault := _fault(points[given[~is_facet], :top], bool(is_facet.any()), kept, cells):
            faults[number] = fault
    is_curved = any(block.nodes.shape[1] > SHAPES[block.shape].size for block in blocks)
    return MeshFile(
        kept,
        cells,
        sides,
        regions,
        {number: elements.names.get((top - 1, number), "") for number in sides},
        {number: elements.names.get((top, number), "") for number in regions},
        faults,
        elements.no_groups,
        elements.flaw or flaw,
        renumbered_links(elements.links, np.flatnonzero(is_used)),
        fibres,
        elements.notes + [_STRAIGHTENED] * is_curved,
        content,
    )
