"""What the formats that meshio holds have in common: grids, whose cell data may be markers."""

import contextlib
import io
import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy import ndarray

from ..errors import InputError
from ..text import decode
from .arrays import boundary_facets, row_labels, rows_in
from .elements import Block, Elements, shape_of

if TYPE_CHECKING:
    from meshio import Mesh

# The names that programs give to markers, the surest first; and to whole numbers that are none.
_MARKERS = (
    *("physical", "cellentityid", "faceid", "regionid", ":ref", "name_to_read", "mark", "tag"),
    *("bound", "domain", "region", "facet", "material", "label", "group"),
)
_NO_MARKERS = re.compile(r"geometrical|^vtk|global|^skfem:|rank|partition|proc", re.IGNORECASE)
_MOST_GROUPS = 1000
_LARGEST = 2**31 - 1


def quietly(read: Callable[[Path], "Mesh"], path: Path) -> "Mesh":
    """meshio prints warnings, and lets whatever NumPy or Python raised on the way escape."""
    try:
        with warnings.catch_warnings(), contextlib.redirect_stderr(io.StringIO()):
            warnings.simplefilter("ignore")
            return read(path)
    except Exception as error:
        cause = f" ({type(error).__name__}: {str(error)[:100]})" if str(error) else ""
        raise InputError(f"is damaged or truncated: meshio cannot read it{cause}") from None


def clean_xml(raw: bytes) -> bytes:
    """In UTF-8, whatever an editor has made of it."""
    return re.sub(r"^\s*(<\?xml.*?\?>)?", "", decode(raw), count=1).encode()


def _is_marker(name: str, values: ndarray) -> bool:
    if values.size != len(values) or _NO_MARKERS.search(name):
        return False
    is_named = any(word in name.lower() for word in _MARKERS)
    groups = len(np.unique(values))
    # DOLFIN saves markers as real numbers.
    is_whole = (values == np.round(values)).all() and (is_named or groups > 1)
    is_whole |= values.dtype.kind in "iu"
    return bool(is_whole and groups <= _MOST_GROUPS and (is_named or 2 * groups <= len(values)))


def _rank(name: str) -> int:
    return next((i for i, word in enumerate(_MARKERS) if word in name.lower()), len(_MARKERS))


def _marked(grid: "Mesh", dimension: int, notes: list[str]) -> list[Block]:
    """The grid's elements of one dimension, by the likeliest array that tells them apart."""
    chosen = [i for i, cells in enumerate(grid.cells) if cells.dim == dimension and len(cells)]
    if not chosen:
        return []
    arrays = {
        name: values
        for name, parts in grid.cell_data.items()
        if _is_marker(name, values := np.concatenate([parts[i] for i in chosen]))
    }
    ranked = sorted(arrays, key=lambda name: (np.ptp(arrays[name]) == 0, _rank(name)))
    if unused := [name for name in ranked[1:] if np.ptp(arrays[name])]:
        notes.append(
            f"the mesh's markers of dimension {dimension} are its array {ranked[0]!r}, and not"
            f" {' or '.join(map(repr, unused))}"
        )
    alike: dict[tuple[str, int, int], list[ndarray]] = {}
    for i in chosen:
        cells = grid.cells[i]
        nodes = np.asarray(cells.data if "polyhedron" not in cells.type else np.zeros((1, 1)))
        marks = np.ravel(grid.cell_data[ranked[0]][i]) if ranked else np.full(len(nodes), -1)
        shape = shape_of(cells.type).replace("polygon", "triangle", nodes.shape[1] == 3)
        for mark in np.unique(marks[: len(nodes)]):
            rows = nodes[marks[: len(nodes)] == mark].astype(int)
            alike.setdefault((shape, nodes.shape[1], int(mark)), []).append(rows)
    # A negative or huge number is what programs fill in for no marker.
    return [
        Block(dimension, shape, [mark] * (0 <= mark < _LARGEST), np.concatenate(parts))
        for (shape, _, mark), parts in alike.items()
    ]


def _numbering(own: ndarray, points: ndarray) -> ndarray:
    """The index in `points` of each of another grid's, or -1."""
    width = min(own.shape[1], points.shape[1])
    if np.array_equal(own[:, :width], points[:, :width]):
        return np.arange(len(points))
    return rows_in(own[:, :width].astype(np.float32), points[:, :width].astype(np.float32))


def _without_filling(blocks: list[Block], cells: ndarray) -> list[Block]:
    """0 fills the facets that have no marker. It is a side only if it is all on the boundary."""
    dimension = cells.shape[1] - 1

    def is_filling(block: Block) -> bool:
        if block.dimension != dimension - 1 or block.groups != [0]:
            return False
        corners = np.sort(block.nodes[:, :dimension], axis=1)
        return bool((rows_in(corners, boundary_facets(cells)) < 0).any())

    return [block for block in blocks if not is_filling(block)]


def grid_elements(grids: Sequence["Mesh"], notes: Sequence[str] = ()) -> Elements:
    """The first grid of the highest dimension is the mesh. The others may add markers to it."""
    found = list(notes)
    top = max((cells.dim for grid in grids for cells in grid.cells if len(cells)), default=0)
    if not top:
        return Elements(np.empty((0, 3)), [])
    main = max(grids, key=lambda grid: sum(len(c) for c in grid.cells if c.dim == top))
    points, blocks = main.points, _marked(main, top, found)
    is_simplicial = all(block.shape in ("triangle", "tetrahedron") for block in blocks)
    if not is_simplicial or max(block.nodes.max() for block in blocks) >= len(points):
        return Elements(points, blocks)  # to be refused
    cells = np.sort(np.concatenate([block.nodes[:, : top + 1] for block in blocks]), axis=1)
    blocks += _marked(main, top - 1, found)
    for grid in (grid for grid in grids if grid is not main):
        index = np.append(_numbering(grid.points, points), -1)
        for block in _marked(grid, top, found) + _marked(grid, top - 1, found):
            nodes = index[np.minimum(block.nodes, len(index) - 1)]
            is_cells = block.dimension == top
            if is_cells and (rows_in(np.sort(nodes[:, : top + 1], axis=1), cells) < 0).any():
                raise InputError("holds several meshes, or one in parts; save it as one")
            blocks.append(Block(block.dimension, block.shape, block.groups, nodes))
    if len(np.unique(cells)) == cells.size > top + 1:  # as a discontinuous field is saved
        points, index = row_labels(points)
        blocks = [Block(b.dimension, b.shape, b.groups, index[b.nodes]) for b in blocks]
        cells = index[cells]
    names = {
        (int(value[1]), int(value[0])): name
        for grid in grids
        for name, value in grid.field_data.items()
        if np.shape(value) == (2,) and np.asarray(value).dtype.kind in "iu"
    }
    return Elements(points, _without_filling(blocks, cells), names, found)
