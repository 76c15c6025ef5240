"""A velocity from a CFD run, on that run's own mesh."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy import ndarray

from ..errors import InputError
from . import packing, xdmf
from .arrays import measures
from .elements import shape_of
from .reading import Source

if TYPE_CHECKING:
    from meshio import Mesh

KEY = "flow.velocity.file"
# The simplices that make up a cell, by its shape, and for quadratic ones by its nodes too.
_SPLITS: dict[str | tuple[str, int], str] = {
    "line": "01",
    "triangle": "012",
    ("triangle", 6): "035 314 542 345",
    "quadrilateral": "012 023",
    "tetrahedron": "0123",
    ("tetrahedron", 10): "0467 4158 6529 7893 4678 4568 6789 5689",
    "pyramid": "0124 0234",
    "prism": "0123 1234 2345",
    "hexahedron": "0126 0236 0376 0746 0456 0516",
}


@dataclass(frozen=True, eq=False)
class FlowFile:
    """Linear on each of the `cells`, with `values` at the `points`. `content` gives it again."""

    points: ndarray
    cells: ndarray
    values: ndarray
    notes: list[str]
    content: bytes


def _is_vector(values: ndarray) -> bool:
    return np.ndim(values) == 2 and values.shape[1] in (2, 3)


def _find(grids: Sequence["Mesh"], wanted: str | None) -> tuple["Mesh", str]:
    arrays = {
        name: (grid, values)
        for grid in reversed(grids)
        for name, values in ({n: v[0] for n, v in grid.cell_data.items()} | grid.point_data).items()
    }
    vectors = [name for name, (_, values) in arrays.items() if _is_vector(values)]
    alike = [name for name in arrays if wanted and name.casefold() == wanted.casefold()]
    matches = [name for name in alike if name == wanted] or (alike if wanted else vectors)
    listing = f"its vectors at points or cells are {', '.join(map(repr, vectors)) or 'none'}"
    if len(matches) != 1:
        raise InputError(f"{f'has no field {wanted!r}' if wanted else 'needs a field'}; {listing}")
    if matches[0] not in vectors:
        raise InputError(f"has {matches[0]!r}, but that is no vector; {listing}")
    return arrays[matches[0]][0], matches[0]


def _simplices(grid: "Mesh") -> list[tuple[int, ndarray]]:
    """For each block of the highest dimension: its index, and by cell the simplices' nodes."""
    top, found = max((cells.dim for cells in grid.cells), default=0), []
    for index, cells in enumerate(grid.cells):
        if cells.dim == top:
            shape = shape_of(cells.type)
            if shape not in _SPLITS:
                raise InputError(f"has {shape} cells; in ParaView, apply Tetrahedralize first")
            split = _SPLITS.get((shape, cells.data.shape[1]), _SPLITS[shape])
            found.append((index, cells.data[:, [list(map(int, each)) for each in split.split()]]))
    if not found:
        raise InputError("has no cells")
    return found


def _arrays(source: Source, wanted: str | None) -> list[ndarray]:
    grid, name = _find(source.grids(), wanted)
    blocks, points = _simplices(grid), grid.points.astype(float)
    cells = np.concatenate([nodes.reshape(-1, nodes.shape[2]) for _, nodes in blocks]).astype(int)
    if not (0 <= cells.min() <= cells.max() < len(points) and np.isfinite(points).all()):
        raise InputError("is damaged: a point is missing, or is not finite")
    sizes = measures(points[cells])
    if name in grid.point_data:
        values = grid.point_data[name].astype(float)
    else:  # each point takes the mean of the cells around it
        given = [np.repeat(grid.cell_data[name][i], nodes.shape[1], 0) for i, nodes in blocks]
        values, weights = np.zeros((len(points), given[0].shape[1])), np.zeros((len(points), 1))
        np.add.at(values, cells, (sizes[:, None] * np.concatenate(given))[:, None])
        np.add.at(weights, cells, sizes[:, None, None])
        values /= np.where(weights > 0, weights, 1)
    if not np.isfinite(values[cells]).all():
        raise InputError(f"has values of {name!r} that are not finite")
    if source.format == "xdmf" and xdmf.has_series(source.raw):
        source.notes.append("the flow's file holds a series in time, and its last field is used")
    spans = np.ptp(points[cells], axis=1).max(axis=1)
    return [points, cells[sizes > 1e-7 * spans ** (cells.shape[1] - 1)], values]


def read_flow(path: Path, field: str | None) -> FlowFile:
    source = Source(path, KEY)
    with source.naming():
        if source.format == "packed":
            facts, (points, cells, values) = packing.unpack("flow", source.raw)
            return FlowFile(points, cells, values, facts["notes"], source.raw)
        points, cells, values = arrays = _arrays(source, field)
        content = packing.pack("flow", {"notes": source.notes}, arrays)
        return FlowFile(points, cells, values, source.notes, content)
