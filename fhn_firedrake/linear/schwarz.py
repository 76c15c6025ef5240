"""Overlapping subdomains, one to a rank, each with its own factors."""

import numpy as np
from firedrake.petsc import PETSc
from numpy import ndarray

from .ksp import GMRES, LU, Corrector, make_ksp, preconditioned_gmres
from .matrices import Matrix, owned_rows
from .protocol import LinearSolver
from .subdomain import Borrowed, Subdomain

_OVERLAP = 12  # layers of cells


class Schwarz:
    """Each rank solves on its subdomain with the guess on the rim, and keeps its own part.

    PETSc's own does the same, but its copies of whole vectors are slow.
    """

    name, is_exact, is_strong = "schwarz", False, True

    def __init__(self, matrix: Matrix) -> None:
        self.solves = self.iterations = 0
        self._subdomain = part = Subdomain(matrix, _OVERLAP)
        self._rim = Borrowed(matrix, part.rim)
        self._rim_columns = owned_rows(part.rows(part.rim)).tocoo()
        local = part.rows(part.nodes)
        self._ksp, _ = make_ksp(local, {"ksp_type": "preonly", **LU})
        self._x, self._b = local.createVecs()

    def _solve(self, rhs: ndarray, guess: ndarray | None, out: ndarray) -> None:
        load = self._subdomain.extend(rhs, self._b.array_w)
        if guess is not None:
            links = self._rim_columns
            np.subtract.at(load, links.row, links.data * self._rim.of(guess)[links.col])
        self._ksp.getPC().apply(self._b, self._x)
        out[:] = self._x.array_r[self._subdomain.own]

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
