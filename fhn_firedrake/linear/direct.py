"""A factorisation."""

import numpy as np
from firedrake.petsc import PETSc
from numpy import ndarray

from ..aliases import PetscOptions
from .blocks import BlockFactors
from .ksp import Corrector, make_ksp
from .matrices import Matrix

_ROUNDING = 1e-13  # the backward error of stable factors, with room for their growth


class Factors:
    name = "lu"
    is_exact = is_strong = True

    def __init__(self, matrix: Matrix, ksp: PETSc.KSP) -> None:
        self.solves = self.iterations = 0
        # Ranks collect garbage at different times. Without its KSP, the PC would be freed on some
        # ranks only, and MUMPS would wait for the others.
        self._ksp, self._factors = ksp, ksp.getPC()
        self._x, self._b = matrix.petsc.createVecs()

    def solve(self, rhs: ndarray, guess: ndarray, out: ndarray) -> None:
        self.solves += 1
        self._b.placeArray(rhs)
        self._x.placeArray(out)
        try:
            self._factors.apply(self._b, self._x)
        finally:
            self._b.resetArray()
            self._x.resetArray()


def is_exact(factors: Factors | BlockFactors, matrix: Matrix) -> bool:
    """Without pivoting, factors can be poor."""
    rhs, length = matrix.multiply(matrix.probe()), matrix.layout.length
    solution = np.zeros_like(rhs)
    factors.solve(rhs, solution, solution)
    return length(rhs - matrix.multiply(solution)) <= _ROUNDING * length(matrix.row_sums)


def factored(matrix: Matrix, method: PetscOptions) -> Factors | Corrector:
    """Poor factors serve to improve a guess."""
    ksp, _ = make_ksp(matrix.petsc, {"ksp_type": "preonly", **method})
    factors = Factors(matrix, ksp)
    return factors if is_exact(factors, matrix) else Corrector(matrix, ksp, factors.name)
