"""From VTK's datasets to grids."""

from collections.abc import Iterator

import numpy as np
from numpy import ndarray
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkIdList, vtkPoints
from vtkmodules.vtkCommonDataModel import vtkDataObject, vtkDataSet, vtkFieldData
from vtkmodules.vtkFiltersCore import vtkAppendFilter

from ...errors import InputError
from ..arrays import row_labels
from ..grids import Cells, Grid, check_nodes
from ..shapes import SHAPES

# VTK's numbers of the cells of each shape, of any order.
_TYPES = {
    "line": (3, 21, 35, 68),
    "triangle": (5, 22, 34, 69),
    "quadrilateral": (8, 9, 23, 28, 30, 70),
    "tetrahedron": (10, 24, 71),
    "hexahedron": (11, 12, 25, 29, 33, 72),
    "prism": (13, 26, 31, 32, 73),
    "pyramid": (14, 27),
}
_SHAPE_OF = {number: shape for shape, numbers in _TYPES.items() for number in numbers}
_POINTS = 0, 1, 2
_POLYLINE, _STRIP, _POLYGON, _PIXEL, _VOXEL = 4, 6, 7, 8, 11
_BY_SIZE = {(_POLYLINE, 2): "line", (_POLYGON, 3): "triangle", (_POLYGON, 4): "quadrilateral"}
# The shapes of the pieces into which VTK cuts those that have no fixed one.
_PIECES = {_POLYLINE: "line", _STRIP: "triangle", _POLYGON: "triangle"}
_PIECES |= dict.fromkeys((15, 16, 41, 42), "polyhedron")
_GHOSTS = "vtkGhostType"
_DUPLICATE, _REFINED, _HIDDEN, _HIDDEN_POINT = 1, 8, 32, 2


def _arrays(data: vtkFieldData, count: int | None = None) -> dict[str, ndarray]:
    """Those of numbers. XDMF's may come as one long column."""
    found = {}
    for array in map(data.GetArray, range(data.GetNumberOfArrays())):
        if array is not None and not array.IsA("vtkBitArray") and array.GetNumberOfValues():
            values, name = vtk_to_numpy(array), array.GetName() or ""
            rows = len(values) if count is None else count
            if not rows or values.size % rows or len(values) not in (rows, values.size):
                raise InputError(f"is damaged: its array {name!r} does not fit its mesh")
            found[name] = values.reshape(rows, -1).copy()
    return found


def _as_meant(points: ndarray) -> ndarray:
    """Single precision holds 0.1 as 0.100000001. This gives the short decimal back."""
    exact = points.astype(float)
    if points.dtype != np.float32:
        return exact
    with np.errstate(all="ignore"):
        factor = 10 ** (5 - np.floor(np.log10(np.abs(exact))))
        short = np.round(exact * factor) / factor
        return np.where(short.astype(np.float32) == points, short, exact)


def _pieces(grid: vtkDataSet, chosen: ndarray, shape: str) -> tuple[ndarray, ndarray]:
    """The simplices of some cells, with the cell of each."""
    ids, unused, owners, nodes = vtkIdList(), vtkPoints(), list[int](), list[int]()
    for index in chosen.tolist():
        grid.GetCell(index).Triangulate(0, ids, unused)
        nodes += map(ids.GetId, range(ids.GetNumberOfIds()))
        owners += [index] * (ids.GetNumberOfIds() // SHAPES[shape].size)
    return np.array(owners, dtype=int), np.array(nodes, dtype=int).reshape(-1, SHAPES[shape].size)


def _cells(grid: vtkDataSet, kind: int, chosen: ndarray, nodes: ndarray) -> tuple[ndarray, Cells]:
    """Of one kind and size, with the index in the grid of each."""
    size = nodes.shape[1]
    if kind in _PIECES:
        if not (shape := _BY_SIZE.get((kind, size))):
            chosen, nodes = _pieces(grid, chosen, shape := _PIECES[kind])
        return chosen, Cells(shape, nodes, SHAPES[shape].reference)
    cell = grid.GetCell(int(chosen[0]))
    if kind not in _SHAPE_OF:
        raise InputError(
            f"has cells of VTK's type {kind} ({cell.GetClassName()}), which cannot be read; in"
            " ParaView, apply Tessellate and save that"
        )
    shape, reference = _SHAPE_OF[kind], np.reshape(cell.GetParametricCoords(), (-1, 3))
    if len(reference) != size or size < SHAPES[shape].size:
        raise InputError(f"is damaged: it has a {shape} of {size} points")
    if shape == "pyramid":  # VTK's is a cube, whose top stands for the tip
        reference[:, :2] *= 1 - reference[:, 2:]
    order = [0, 1, 3, 2, 4, 5, 7, 6][:size] if kind in (_PIXEL, _VOXEL) else slice(None)
    return chosen, Cells(shape, nodes[:, order], reference[order, : SHAPES[shape].dimension])


def _grid(dataset: vtkDataSet, name: str) -> Grid:
    grid = dataset
    on_points = _arrays(dataset.GetPointData(), dataset.GetNumberOfPoints())
    on_cells = _arrays(dataset.GetCellData(), dataset.GetNumberOfCells())
    if not dataset.IsA("vtkUnstructuredGrid"):
        (listing := vtkAppendFilter()).SetInputData(dataset)
        if not dataset.IsA("vtkPointSet"):
            listing.SetOutputPointsPrecision(listing.DOUBLE_PRECISION)
        listing.Update()
        grid = listing.GetOutput()
    points = _as_meant(vtk_to_numpy(grid.GetPoints().GetData()))
    offsets = vtk_to_numpy(grid.GetCells().GetOffsetsArray())
    listed = vtk_to_numpy(grid.GetCells().GetConnectivityArray()).astype(int)
    kinds, sizes = vtk_to_numpy(grid.GetCellTypes()), np.diff(offsets)
    if len(kinds) != len(sizes) or sizes.min() < 0 or offsets[-1] > len(listed):
        raise InputError("is damaged or truncated: its list of cells does not add up")
    check_nodes(listed, len(points))
    flags = on_cells.pop(_GHOSTS, np.zeros(len(sizes))).ravel().astype(int)
    is_blank = on_points.pop(_GHOSTS, np.zeros(len(points))).ravel().astype(int) & _HIDDEN_POINT > 0
    degrees = on_cells.pop("HigherOrderDegrees", np.empty((len(sizes), 0)))
    variants, labels = row_labels(np.column_stack([kinds, sizes, degrees]).astype(int))
    found, ghosts = [], []
    for label, (kind, size, *_) in enumerate(variants.tolist()):
        if kind in _POINTS:
            continue
        chosen = np.flatnonzero(labels == label)
        chosen, cells = _cells(grid, kind, chosen, listed[offsets[chosen, None] + np.arange(size)])
        cells.arrays.update({name: values[chosen] for name, values in on_cells.items()})
        is_shown = (flags[chosen] & (_REFINED | _HIDDEN) == 0) & ~is_blank[cells.nodes].any(axis=1)
        if (is_copy := is_shown & (flags[chosen] & _DUPLICATE > 0)).any():
            ghosts.append(points[cells.corners[is_copy]].mean(axis=1))
        found.append(cells.only(is_shown & ~is_copy))
    # Converters from Gmsh keep a group's name as an array of its number and dimension.
    names = {
        (int(pair.flat[1]), int(pair.flat[0])): title
        for title, pair in _arrays(dataset.GetFieldData()).items()
        if pair.size == 2 and pair.dtype.kind in "iu"
    }
    return Grid(points, found, on_points, name, names, np.concatenate(ghosts) if ghosts else None)


def grids_of(data: vtkDataObject, name: str = "") -> Iterator[Grid]:
    """A grid takes the name of the innermost block that has one."""
    if data is None:
        return
    if data.IsA("vtkPartitionedDataSet"):
        for index in range(data.GetNumberOfPartitions()):
            yield from grids_of(data.GetPartitionAsDataObject(index), name)
    elif data.IsA("vtkDataObjectTree"):
        (blocks := data.NewTreeIterator()).VisitOnlyLeavesOff()
        blocks.TraverseSubTreeOff()
        blocks.InitTraversal()
        while not blocks.IsDoneWithTraversal():
            own = blocks.HasCurrentMetaData() and blocks.GetCurrentMetaData().Get(data.NAME())
            yield from grids_of(blocks.GetCurrentDataObject(), own or name)
            blocks.GoToNextItem()
    elif not data.IsA("vtkDataSet"):
        raise InputError(f"holds a {data.GetClassName()}, and no grid of cells")
    elif data.GetNumberOfCells():
        if not data.GetNumberOfPoints():
            raise InputError("is damaged or truncated: it has cells, but no points")
        yield _grid(data, name)
