"""PETSc's solvers, set up from a dictionary of options."""

import itertools
from collections.abc import Callable

from firedrake.petsc import PETSc
from numpy import ndarray

from ..aliases import PetscOptions
from .layout import Fields
from .matrices import Matrix, lent


def prefixed(prefix: str, options: PetscOptions) -> PetscOptions:
    """For a solver inside another."""
    return {prefix + name: value for name, value in options.items()}


_prefixes = (f"fhn_{number}_" for number in itertools.count())
# On blocks, PETSc's own LU solves several times faster than MUMPS.
LU = {"pc_type": "lu", "pc_factor_mat_ordering_type": "amd"}
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
GMRES: PetscOptions = {
    "ksp_type": "gmres",
    "ksp_pc_side": "right",
    "ksp_rtol": 1e-3,  # the caller's sweeps take the solution on from there
    "ksp_max_it": 300,  # ten restarts
}
# It keeps what was preconditioned, which spares a last application.
FLEXIBLE_GMRES: PetscOptions = {**GMRES, "ksp_type": "fgmres"}
ONE_STEP: PetscOptions = {"ksp_type": "richardson", "ksp_max_it": 1, "ksp_norm_type": "none"}
# One cycle. Its smoother, unlike the default, needs no symmetry.
MULTIGRID: PetscOptions = {
    "ksp_type": "preonly",
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.03,  # or flat cells would be joined along their weak links
    **prefixed("mg_levels_", {**ONE_STEP, "pc_type": "sor"}),
}


def set_coarse_level(pc: PETSc.PC, prolongation: PETSc.Mat) -> None:
    pc.setType("mg")
    pc.setMGLevels(2)
    pc.setMGInterpolation(1, prolongation)


def make_ksp(
    matrix: PETSc.Mat, options: PetscOptions, equip: Callable[[PETSc.PC], None] | None = None
) -> tuple[PETSc.KSP, set[str]]:
    """A solver that is set up, and the options that it did not use.

    `equip` gives its preconditioner what no option can name, such as matrices and subdomains.
    """
    ksp = PETSc.KSP().create(matrix.comm)
    prefix = next(_prefixes)
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(matrix)
    if equip:
        equip(ksp.getPC())
    database = PETSc.Options(prefix)
    for name, value in options.items():
        database[name] = value
    try:
        ksp.setFromOptions()
        ksp.setUp()
        ksp.setUpOnBlocks()
        return ksp, {name for name in options if not database.used(name)}
    finally:
        for name in options:
            del database[name]


class Corrector:
    """Improves a guess by what a KSP makes of its residual."""

    is_exact = is_strong = False

    def __init__(self, matrix: Matrix, ksp: PETSc.KSP, name: str) -> None:
        self.name, self.solves, self.iterations = name, 0, 0
        self._ksp = ksp
        self._x, self._b = matrix.petsc.createVecs()
        self._residual, self._correction = matrix.petsc.createVecs()
        self._matrix = matrix.petsc

    def solve(self, loads: Fields, fields: Fields) -> None:
        self.solves += len(loads)
        for load, field in zip(loads, fields, strict=True):
            with lent((self._b, load), (self._x, field)):
                self._matrix.mult(self._x, self._residual)
                self._residual.aypx(-1, self._b)
                self._ksp.solve(self._residual, self._correction)
                self._x.axpy(1, self._correction)
            self.iterations += self._ksp.getIterationNumber()

    def improved(self, rhs: ndarray, guess: ndarray) -> ndarray:
        self.solve([rhs], [out := guess.copy()])
        return out

    def destroy(self) -> None:
        """Frees it now. In parallel, a dropped one waits for the next collection."""
        self._ksp.destroy()
        self._matrix.destroy()
