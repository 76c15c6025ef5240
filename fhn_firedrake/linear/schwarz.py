"""Overlapping subdomains, one to a rank, each with its own factors."""

import numpy as np
from firedrake.petsc import PETSc
from numpy import ndarray

from .ksp import GMRES, LU, Corrector, make_ksp, preconditioned_gmres
from .matrices import Matrix, owned_rows
from .protocol import LinearSolver

_OVERLAP = 12  # layers of cells


def _index_set(nodes: ndarray) -> PETSc.IS:
    return PETSc.IS().createGeneral(nodes.astype(PETSc.IntType), comm=PETSc.COMM_SELF)


class _Borrowed:
    """The values of a field at some nodes of other ranks."""

    def __init__(self, matrix: Matrix, nodes: ndarray) -> None:
        self._whole = matrix.petsc.createVecRight()
        self._values = PETSc.Vec().createSeq(len(nodes), comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._whole, _index_set(nodes), self._values, None)

    def of(self, field: ndarray) -> ndarray:
        self._whole.placeArray(field)
        try:
            self._scatter.scatter(self._whole, self._values)
        finally:
            self._whole.resetArray()
        return self._values.array_r


class Schwarz:
    """Each rank solves on its subdomain with the guess on the rim, and keeps its own part.

    PETSc's own does the same, but its copies of whole vectors are slow.
    """

    name, is_exact, is_strong = "schwarz", False, True

    def __init__(self, matrix: Matrix) -> None:
        self.solves = self.iterations = 0
        layout, first = matrix.layout, matrix.layout.first_node
        reach = _index_set(first + np.arange(layout.size))
        matrix.petsc.increaseOverlap(reach, _OVERLAP)
        inside = np.sort(reach.indices)
        matrix.petsc.increaseOverlap(reach, 1)
        rim = np.setdiff1d(reach.indices, inside)
        (local,), (outer,) = (
            matrix.petsc.createSubMatrices(_index_set(inside), _index_set(columns))
            for columns in (inside, rim)
        )
        start = int(np.searchsorted(inside, first))
        self._own = slice(start, start + layout.size)
        self._shared = np.delete(np.arange(len(inside)), self._own)
        self._loads, self._rim = _Borrowed(matrix, inside[self._shared]), _Borrowed(matrix, rim)
        self._rim_columns = owned_rows(outer).tocoo()
        self._ksp, _ = make_ksp(local, {"ksp_type": "preonly", **LU})
        self._x, self._b = local.createVecs()

    def _solve(self, rhs: ndarray, guess: ndarray | None, out: ndarray) -> None:
        load = self._b.array_w
        load[self._own], load[self._shared] = rhs, self._loads.of(rhs)
        if guess is not None:
            links = self._rim_columns
            np.subtract.at(load, links.row, links.data * self._rim.of(guess)[links.col])
        self._ksp.getPC().apply(self._b, self._x)
        out[:] = self._x.array_r[self._own]

    def solve(self, rhs: ndarray, guess: ndarray, out: ndarray) -> None:
        self.solves += 1
        self.iterations += 1
        self._solve(rhs, guess, out)

    def apply(self, _: PETSc.PC, rhs: PETSc.Vec, out: PETSc.Vec) -> None:
        self._solve(rhs.array_r.copy(), None, out.array_w)


def overlapping(matrix: Matrix) -> LinearSolver:
    """Inside GMRES, unless a step by itself removes most of an error."""
    schwarz, probe, length = Schwarz(matrix), matrix.probe(), matrix.layout.length
    error = probe.copy()
    for _ in range(3):
        schwarz.solve(np.zeros_like(probe), error, error)
    if length(error) < 1e-3 * length(probe):
        return schwarz
    ksp = preconditioned_gmres(matrix.petsc, schwarz)
    ksp.setTolerances(rtol=GMRES["ksp_rtol"], max_it=GMRES["ksp_max_it"])
    return Corrector(matrix, ksp, schwarz.name)
