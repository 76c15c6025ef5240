"""The shapes of cells, and their split into simplices. Corners go in VTK's and Gmsh's order."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .arrays import ROUNDING


class Shape(NamedTuple):
    """`corners` has the coordinates of each in the reference cell, and `faces` their numbers."""

    corners: str
    faces: str = ""

    @property
    def reference(self) -> ndarray:
        return np.array([list(map(float, corner)) for corner in self.corners.split()])

    @property
    def size(self) -> int:
        return len(self.reference)

    @property
    def dimension(self) -> int:
        return self.reference.shape[1]


SHAPES = {
    "line": Shape("0 1"),
    "triangle": Shape("00 10 01"),
    "quadrilateral": Shape("00 10 11 01", "01 12 23 30"),
    "tetrahedron": Shape("000 100 010 001"),
    "pyramid": Shape("000 100 110 010 001", "0123 014 124 234 304"),
    "prism": Shape("000 100 010 001 101 011", "012 345 0143 1254 2035"),
    "hexahedron": Shape("000 100 110 010 001 101 111 011", "0123 4567 0154 1265 2376 3047"),
}
SHAPES["polyhedron"] = SHAPES["tetrahedron"]  # as VTK cuts it up, with no regard for its neighbours
SIMPLICES = {1: "line", 2: "triangle", 3: "tetrahedron"}
ACROSS_ALL_MESH_LINES = np.sqrt([5, 3, 2])  # no mesh line of a lattice is normal to it


def _from_lowest(face: ndarray, heights: ndarray) -> list[ndarray]:
    """For each row of heights, a face's simplices. A diagonal starts at the lowest corner."""
    if len(face) < 4:
        return [np.tile(face, (len(heights), 1))]
    turned = face[(heights[:, face].argmin(axis=1, keepdims=True) + np.arange(4)) % 4]
    return [turned[:, [0, 1, 2]], turned[:, [0, 2, 3]]]


def _pulled(shape: Shape, heights: ndarray) -> tuple[ndarray, ndarray]:
    """The pulling triangulation: cones from the lowest corner to the faces that do not touch it.

    Two cells agree on the diagonal between them, as both see the same heights.
    """
    lowest, owners, corners = heights.argmin(axis=1), [], []
    for face in (np.array(list(map(int, face))) for face in shape.faces.split()):
        apart = np.flatnonzero(~np.isin(lowest, face))
        for base in _from_lowest(face, heights[apart]):
            owners.append(apart)
            corners.append(np.column_stack([lowest[apart], base]))
    return np.concatenate(owners), np.concatenate(corners)


def _with_better_diagonals(corners: ndarray, heights: ndarray) -> ndarray:
    """A plane quadrilateral has a free choice, which matters where it is skewed or dented."""
    before, after = (np.roll(corners[:, :, :2], way, axis=1) - corners[:, :, :2] for way in (1, -1))
    areas = after[..., 0] * before[..., 1] - after[..., 1] * before[..., 0]
    squares = (before**2 + after**2 + (after - before) ** 2).sum(axis=2)
    ears = areas * np.sign(areas.sum(axis=1, keepdims=True)) / np.where(squares > 0, squares, 1)
    quality = np.roll(np.minimum(ears, np.roll(ears, 2, axis=1)), 1, axis=1)
    return np.where(
        quality < quality.max(axis=1, keepdims=True) - ROUNDING.printed, np.inf, heights
    )


def split_cells(
    name: str, nodes: ndarray, points: ndarray, *, is_domain: bool
) -> tuple[ndarray, ndarray]:
    """For each simplex: the row of `nodes` that it is a part of, and its corners' places in that.

    Heights, unlike the nodes' numbers, split a mesh alike in any format, alike across a periodic
    seam, and alike on both faces of a thin layer. Unless `is_domain`, these are facets.
    """
    shape = SHAPES[name]
    if not shape.faces:
        return np.arange(len(nodes)), np.tile(np.arange(shape.size), (len(nodes), 1))
    nodes = nodes[:, : shape.size]
    heights = (points @ ACROSS_ALL_MESH_LINES[: points.shape[1]])[nodes]
    if is_domain and shape.dimension == 2:
        heights = _with_better_diagonals(points[nodes], heights)
    owners, corners = _pulled(shape, heights)
    # Some programs state a prism, or a triangle, as a larger shape with corners that repeat.
    is_proper = np.diff(np.sort(nodes[owners[:, None], corners], axis=1), axis=1).all(axis=1)
    return owners[is_proper], corners[is_proper]
