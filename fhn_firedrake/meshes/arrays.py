"""A mesh as plain arrays, and the geometry of simplices. Nothing here needs Firedrake."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy import ndarray

if TYPE_CHECKING:
    from scipy.spatial import KDTree


@dataclass(frozen=True)
class Rounding:
    """Relative differences that mean nothing, by what has caused them."""

    last_bits: float = 1e-13  # some hundred times double precision's epsilon
    formula: float = 1e-12  # of its largest value, which a formula may give in place of 0
    double: float = 1e-10  # coordinates in double precision, after printing and a few operations
    barycentric: float = 1e-8  # those, magnified by the inverse of a thin cell
    single: float = 1e-6  # ten times the epsilon of single precision, which many files have
    printed: float = 1e-5  # a number that was printed with six digits
    of_an_edge: float = 1e-3  # single precision, seen from a short edge of a large mesh


ROUNDING = Rounding()


@dataclass(frozen=True)
class MeshArrays:
    """By marker, `sides` holds the facets' vertices, and `regions` the cells' indices.

    By axis, `periods` has the length after which the mesh joins itself, where it does.
    """

    points: ndarray
    cells: ndarray
    sides: dict[int, ndarray]
    regions: dict[int, ndarray]
    periods: dict[int, float] = field(default_factory=dict, kw_only=True)


def corners_of(mesh: MeshArrays, simplices: ndarray) -> ndarray:
    """The coordinates of these vertices, with each simplex whole where it lies across a seam."""
    corners = mesh.points[simplices]
    for axis, period in mesh.periods.items():
        along = corners[:, :, axis]
        along += period * (along.max(axis=1, keepdims=True) - along > period / 2)
    return corners


def _sort_keys(rows: ndarray) -> list[ndarray]:
    """Few columns that sort as the rows do: whole numbers share a word as far as they fit."""
    if rows.dtype.kind != "i" or not rows.size:
        return list(rows.T)
    least = int(rows.min())
    bits = max((int(rows.max()) - least).bit_length(), 1)
    parts = np.split(rows.astype(np.int64) - least, range(0, rows.shape[1], 63 // bits)[1:], axis=1)
    return [part @ (1 << bits * np.arange(part.shape[1])[::-1]) for part in parts]


def row_labels(rows: ndarray) -> tuple[ndarray, ndarray]:
    """The distinct rows in order, and each row's place among them. NumPy's own is far slower."""
    keys = _sort_keys(rows)
    order = np.lexsort(keys[::-1]) if len(keys) > 1 else np.argsort(keys[0])
    is_new, labels = np.arange(len(rows)) == 0, np.empty(len(rows), dtype=int)
    for key in keys:
        is_new[1:] |= np.diff(key[order]) != 0
    labels[order] = is_new.cumsum() - 1
    return rows[order[is_new]], labels


def rows_in(rows: ndarray, table: ndarray) -> ndarray:
    """Each row's index in `table`, or -1."""
    _, labels = row_labels(np.concatenate([table, rows]))
    index = np.full(len(labels), -1)
    index[labels[: len(table)]] = np.arange(len(table))
    return index[labels[len(table) :]]


def opposite(corners: int) -> ndarray:
    """For each corner of a simplex, those of the facet across from it."""
    return (np.arange(corners)[:, None] + np.arange(1, corners)) % corners


def facets_across(cells: ndarray) -> ndarray:
    """By cell and corner, the sorted vertices of the facet across from that corner."""
    return np.sort(cells[:, opposite(cells.shape[1])], axis=2)


def facet_table(cells: ndarray) -> tuple[ndarray, ndarray]:
    """The facets, and by cell and corner the index of the one across."""
    facets, labels = row_labels(facets_across(cells).reshape(cells.size, -1))
    return facets, labels.reshape(cells.shape)


def boundary_facets(cells: ndarray) -> ndarray:
    facets, across = facet_table(cells)
    return facets[np.bincount(across.ravel()) == 1]


def components(count: int, links: ndarray) -> ndarray:
    """A label for each of `count` items, which those share that a chain of rows links."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components  # slow to import, and seldom needed

    pairs = np.repeat(links[:, 0], links.shape[1]), links.ravel()
    return connected_components(coo_array((np.ones(links.size), pairs), (count, count)), False)[1]


def kd_tree(points: ndarray) -> "KDTree":
    from scipy.spatial import KDTree  # slow to import, and seldom needed

    return KDTree(points)


def is_plane(points: ndarray) -> bool:
    """Whether x3, if they have it, is the same for all."""
    return points.shape[1] < 3 or np.ptp(points[:, 2]) <= ROUNDING.double * np.ptp(points[:, :2])


def to_barycentric(cells: ndarray) -> ndarray:
    """For each cell, the matrix that takes a row (x, 1) to its barycentric coordinates."""
    return np.linalg.inv(np.concatenate([cells, np.ones((*cells.shape[:2], 1))], axis=2))


def measures(simplices: ndarray) -> ndarray:
    """From their corners' coordinates, in a space of any dimension."""
    edges = simplices[:, 1:] - simplices[:, :1]
    squares = np.linalg.det(edges @ edges.transpose(0, 2, 1))
    return np.sqrt(np.maximum(squares, 0)) / math.factorial(edges.shape[1])


def place(point: ndarray, size: float = 0.0) -> str:
    """Coordinates that are rounding beside `size` are given as 0."""
    shown = np.where(np.abs(point) > 10 * ROUNDING.double * size, point, 0)
    return f"({', '.join(f'{x:.4g}' for x in shown)})"


def extent(points: ndarray) -> str:
    size = float(np.ptp(points))
    return f"from {place(points.min(axis=0), size)} to {place(points.max(axis=0), size)}"
