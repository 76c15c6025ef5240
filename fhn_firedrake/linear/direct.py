"""A factorisation."""

import numpy as np
from firedrake.petsc import PETSc

from ..aliases import PetscOptions
from .factors import BlockFactors
from .ksp import Corrector, make_ksp
from .layout import Fields
from .matrices import Matrix, lent
from .products import BlockMatrix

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

    def solve(self, loads: Fields, fields: Fields) -> None:
        self.solves += len(loads)
        for load, field in zip(loads, fields, strict=True):
            with lent((self._b, load), (self._x, field)):
                self._factors.apply(self._b, self._x)


def is_exact(factors: Factors | BlockFactors, matrix: Matrix | BlockMatrix) -> bool:
    """Without pivoting, factors can be poor."""
    rhs, length = matrix.multiply(matrix.layout.probe()), matrix.layout.length
    solution = np.zeros_like(rhs)
    factors.solve([rhs], [solution])
    return length(rhs - matrix.multiply(solution)) <= _ROUNDING * length(matrix.row_sums)


def factored(matrix: Matrix, method: PetscOptions) -> Factors | Corrector:
    """Poor factors serve to improve a guess."""
    ksp, _ = make_ksp(matrix.petsc, {"ksp_type": "preonly", **method})
    factors = Factors(matrix, ksp)
    return factors if is_exact(factors, matrix) else Corrector(matrix, ksp, factors.name)
