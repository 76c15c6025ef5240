"""From grids to one mesh, whose sides and regions come from the arrays on their cells."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy import ndarray

from ..errors import InputError
from .arrays import boundary_facets, is_plane, row_labels, rows_in
from .checking import simplices_of
from .grids import Block, Cells, Elements, Grid, Moment, top_dimension
from .locating import is_within
from .merging import merged

# The names that programs give to markers, the surest first; and to whole numbers that are none.
_MARKERS = (
    *("physical", "cellentityid", "faceid", "regionid", ":ref", "name_to_read", "mark", "tag"),
    *("bound", "domain", "region", "facet", "material", "label", "group"),
)
_NO_MARKERS = re.compile(r"geometrical|^vtk|global|^skfem:|rank|partition|proc", re.IGNORECASE)
_MOST_GROUPS = 1000  # an array with more values numbers the cells, and marks none
_LARGEST = 2**31 - 1  # PETSc's labels have 32 bits
_PROBES = 8  # cells of each grid, at which an overlap with the others is sought


def _is_marker(name: str, values: ndarray) -> bool:
    if values.shape[1] > 1 or _NO_MARKERS.search(name):
        return False
    is_named = any(word in name.lower() for word in _MARKERS)
    groups = len(np.unique(values))
    # DOLFIN saves markers as real numbers.
    is_whole = (values == np.round(values)).all() and (is_named or groups > 1)
    is_whole |= values.dtype.kind in "iu"
    return bool(is_whole and groups <= _MOST_GROUPS and (is_named or 2 * groups <= len(values)))


def _rank(name: str) -> int:
    return next((i for i, word in enumerate(_MARKERS) if word in name.lower()), len(_MARKERS))


@dataclass
class _Marking:
    blocks: list[Block] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    no_groups: str | None = None

    def marker(self, alike: Sequence[Cells]) -> str | None:
        """The array that tells these cells apart, by its name where several could."""
        arrays = {n: np.concatenate([cells.arrays[n] for cells in alike]) for n in alike[0].arrays}
        ranks = {n: (np.ptp(a) == 0, _rank(n)) for n, a in arrays.items() if _is_marker(n, a)}
        if not ranks:
            return None
        best, *others = sorted(ranks, key=ranks.__getitem__)
        others = [n for n in others if np.ptp(arrays[n]) and (arrays[n] != arrays[best]).any()]
        if rivals := [name for name in others if ranks[name] == ranks[best]]:
            self.no_groups = (
                f"its arrays {best!r} and {rivals[0]!r} could both be the markers; save the right"
                " one alone, or under the name 'physical'"
            )
            return None
        if others:
            self.notes.append(
                f"the mesh's markers of dimension {alike[0].dimension} are its array {best!r}, and"
                f" not {' or '.join(map(repr, others))}"
            )
        return best

    def add(self, cells: Cells, marks: ndarray) -> None:
        for mark in np.unique(marks):
            # A negative or huge number is what programs fill in for no marker.
            groups = [int(mark)] if 0 <= mark < _LARGEST else []
            nodes = cells.nodes[marks == mark]
            self.blocks.append(Block(cells.dimension, cells.shape, groups, nodes))


def _without_filling(blocks: list[Block], points: ndarray, top: int) -> list[Block]:
    """0 fills the facets that have no marker. It is a side only if it is all on the boundary."""

    def simplices(some: list[Block]) -> ndarray:
        return np.concatenate([simplices_of(block, points, top)[1] for block in some])

    zeros = [block for block in blocks if block.dimension < top and block.groups == [0]]
    if zeros:
        cells = row_labels(simplices([b for b in blocks if b.dimension == top]))[0]
        if (rows_in(simplices(zeros), boundary_facets(cells)) < 0).any():
            return [block for block in blocks if block.dimension == top or block.groups != [0]]
    return blocks


def _check_no_overlap(parts: list[Block], points: ndarray, top: int) -> None:
    """Grids may repeat each other's cells, as those of markers do, but not cut across them."""
    own = [simplices_of(block, points, top)[1] for block in parts]
    cells = np.concatenate(own)
    corners = points[cells, :top]
    low, high = corners.min(axis=1), corners.max(axis=1)
    probes = np.concatenate([each[:: -(-len(each) // _PROBES)] for each in own if len(each)])
    for probe in probes[:: -(-len(probes) // _PROBES**2)]:
        centre = points[probe, :top].mean(axis=0)
        near = ((low < centre) & (centre < high)).all(axis=1)
        others = corners[near][(cells[near] != probe).any(axis=1)]
        edges = others[:, 1:] - others[:, :1]
        along = ((centre - others[:, :1]) @ np.linalg.pinv(edges))[:, 0]
        if is_within(np.column_stack([along, 1 - along.sum(axis=1)])).any():
            raise InputError("holds several meshes that overlap; save the right one alone")


def grid_elements(grids: Sequence[Grid]) -> Elements:
    """Cells of the highest dimension are the mesh. Without markers, a named grid is a group."""
    if not (top := top_dimension(grids)):
        return Elements(np.empty((0, 3)), [])
    points, numbers = merged(grids)
    kinds: dict[tuple, list[tuple[str, Cells]]] = defaultdict(list)
    for grid, index in zip(grids, numbers, strict=True):
        for cells in grid.cells:
            if cells.dimension >= top - 1 and len(cells.nodes):
                widths = sorted((name, values.shape[1]) for name, values in cells.arrays.items())
                own = replace(cells, nodes=index[cells.nodes])
                kinds[cells.dimension, *widths].append((grid.name, own))
    found, unmarked = _Marking(), []
    for alike in kinds.values():
        if (marker := found.marker([cells for _, cells in alike])) is None:
            unmarked += alike
        else:
            for _, cells in alike:
                found.add(cells, cells.arrays[marker].ravel())
    names = {key: name for grid in grids for key, name in grid.names.items()}
    highest = max((number for block in found.blocks for number in block.groups), default=0)
    titles = dict.fromkeys(name for name, _ in unmarked if name)
    by_title = {title: number for number, title in enumerate(titles, start=highest + 1)}
    for title, cells in unmarked:
        found.add(cells, np.full(len(cells.nodes), by_title.get(title, -1)))
        names |= {(cells.dimension, by_title[title]): title} if title else {}
    if (top == 3 or is_plane(points)) and sum(top_dimension([grid]) == top for grid in grids) > 1:
        _check_no_overlap([block for block in found.blocks if block.dimension == top], points, top)
    no_groups = found.no_groups or next((grid.no_groups for grid in grids if grid.no_groups), None)
    blocks = _without_filling(found.blocks, points, top)
    return Elements(points, blocks, names, found.notes, no_groups)


def series_elements(moments: Sequence[Moment]) -> Elements:
    """A series serves as a mesh if that stays in place."""
    ends = moments[:: max(len(moments) - 1, 1)]
    meshes = [[grid for grid in moment.grids() if grid.is_mesh] for moment in ends]
    if len(meshes) > 1:
        clouds = (np.concatenate([np.empty((0, 3)), *(g.points for g in own)]) for own in meshes)
        first, last = (row_labels(cloud)[0] for cloud in clouds)
        if not np.array_equal(first, last):
            raise InputError("is a series whose mesh changes in time; save the right time alone")
    return grid_elements(meshes[-1])
