"""Splits the cells of a mesh of plain arrays, by PETSc's transforms. Nothing here is collective."""

from dataclasses import replace
from itertools import permutations

import numpy as np
from firedrake.mesh import plex_from_cell_list
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy import ndarray

from .arrays import ROUNDING, MeshArrays, corners_of, facet_table, rows_in
from .bisection import wrapped

# With each, PETSc cuts a tetrahedron's core along another of its three diagonals.
_DIAGONALS = np.array([[0, 1, 2, 3], [0, 2, 3, 1], [0, 3, 1, 2]])
_ORDERS = np.array(list(permutations(range(4))))


def can_split_locally(mesh: MeshArrays) -> bool:
    """Bisection takes the longest edges first, and misjudges those across a periodic seam."""
    return not mesh.periods or mesh.points.shape[1] == 1


def in_order(mesh: MeshArrays) -> tuple[MeshArrays, ndarray, ndarray]:
    """Numbered by its coordinates, and so alike for any ranks; each cell's old index; and each old
    vertex's number."""
    ranking = np.lexsort(np.round(mesh.points / np.ptp(mesh.points), 11).T[::-1])
    numbers = np.argsort(ranking)
    cells = np.sort(numbers[mesh.cells], axis=1)
    order = np.lexsort(cells.T[::-1])
    places = np.argsort(order)
    ordered = MeshArrays(
        mesh.points[ranking],
        cells[order],
        {side: np.sort(numbers[facets], axis=1) for side, facets in mesh.sides.items()},
        {region: np.sort(places[own]) for region, own in mesh.regions.items()},
        periods=mesh.periods,
    )
    return ordered, order, numbers


def _with_short_diagonals(mesh: MeshArrays) -> ndarray:
    """Any other choice would flatten some tetrahedra further at each refinement."""
    corners = corners_of(mesh, mesh.cells)[:, _DIAGONALS]
    diagonals = corners[:, :, :2].sum(axis=2) - corners[:, :, 2:].sum(axis=2)
    lengths = np.linalg.norm(diagonals, axis=2)
    shortest = np.argmax(
        lengths <= (1 + 10 * ROUNDING.double) * lengths.min(axis=1, keepdims=True), axis=1
    )
    return np.take_along_axis(mesh.cells, _DIAGONALS[shortest], axis=1)


def _with_long_edges_first(mesh: MeshArrays) -> ndarray:
    """PETSc's time grows with the number of ways in which the edges of a tetrahedron are ranked.
    On an unstructured mesh this order makes it some 15 times faster."""
    corners = corners_of(mesh, mesh.cells)
    lengths = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3)
    first, second = (lengths[:, _ORDERS[:, 0], _ORDERS[:, other]] for other in (1, 2))
    best = np.argmax(second * (first == first.max(axis=1, keepdims=True)), axis=1)
    return np.take_along_axis(mesh.cells, _ORDERS[best], axis=1)


def _transformed(mesh: MeshArrays, marked: ndarray | None) -> tuple[ndarray, ndarray, ndarray]:
    """The new cells, their parents, and for each new vertex the two old ones that it is between."""
    dimension, cells = mesh.points.shape[1], mesh.cells
    if dimension == 3:
        cells = _with_short_diagonals(mesh) if marked is None else _with_long_edges_first(mesh)
    old = plex_from_cell_list(dimension, cells, mesh.points, MPI.COMM_SELF)
    transform = PETSc.DMPlexTransform().create(MPI.COMM_SELF)
    transform.setDM(old)
    transform.setType("refine_regular" if marked is None else "refine_sbr")
    if marked is not None:
        label = PETSc.DMLabel().create("marked", MPI.COMM_SELF)
        indices = np.flatnonzero(marked).astype(PETSc.IntType)
        label.setStratumIS(1, PETSc.IS().createGeneral(indices, comm=MPI.COMM_SELF))
        transform.setActive(label)
    new = transform.setUp().apply(old)
    vertices, old_vertices = range(*new.getDepthStratum(0)), range(*old.getDepthStratum(0))
    sources = (transform.getSourcePoint(vertex)[0] for vertex in vertices)
    ends = np.array([(p, p) if p in old_vertices else old.getCone(p) for p in sources])
    every_cell = range(*new.getHeightStratum(0))
    corners = np.array([new.getTransitiveClosure(cell)[0][-dimension - 1 :] for cell in every_cell])
    parents = np.array([transform.getSourcePoint(cell)[0] for cell in every_cell])
    for each in (transform, new, old):
        each.destroy()
    return corners.astype(int) - vertices.start, parents, ends.astype(int) - old_vertices.start


def _sides(mesh: MeshArrays, cells: ndarray, ends: ndarray) -> dict[int, ndarray]:
    """A new facet lies in an old one if its vertices are between no others than that one's."""
    facets, _ = facet_table(cells)
    around = np.sort(ends[facets].reshape(len(facets), -1), axis=1)
    is_new = np.diff(around, axis=1, prepend=-1) > 0
    is_flat = is_new.sum(axis=1) == facets.shape[1]
    facets, parents = facets[is_flat], around[is_flat][is_new[is_flat]].reshape(-1, facets.shape[1])
    return {
        side: facets[rows_in(parents, np.sort(own, axis=1)) >= 0]
        for side, own in mesh.sides.items()
    }


def split(mesh: MeshArrays, marked: ndarray | None = None) -> tuple[MeshArrays, ndarray]:
    """Halves the edges of all cells, or of the marked ones and as many more as keep the cells
    joined. Gives each new cell's parent too."""
    cells, parents, ends = _transformed(mesh, marked)
    points = wrapped(mesh, corners_of(mesh, ends).mean(axis=1))
    regions = {name: np.flatnonzero(np.isin(parents, own)) for name, own in mesh.regions.items()}
    finer = replace(mesh, points=points, cells=cells, sides=_sides(mesh, cells, ends))
    return replace(finer, regions=regions), parents


def split_repeatedly(mesh: MeshArrays, counts: ndarray) -> MeshArrays:
    """Each cell as often as its count says."""
    while counts.any():
        mesh, parents = split(mesh, None if counts.all() else counts > 0)
        counts = np.maximum(counts[parents] - 1, 0)
    return mesh
