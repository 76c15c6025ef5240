"""What the time stepper sees of a linear solver, and which one a matrix gets."""

from typing import Protocol

from firedrake.petsc import PETSc

from ..aliases import PetscOptions
from .configured import Configured
from .direct import factored, is_exact
from .factors import BlockFactors
from .ksp import LU, MUMPS
from .layout import Fields, Layout
from .matrices import Matrix, Rows
from .products import BlockMatrix
from .schwarz import Schwarz
from .two_level import TwoLevel


class LinearSolver(Protocol):
    """If `is_exact`, a factorisation. Otherwise it only improves a guess, and the sweeps of the
    caller, which are needed for the reaction anyway, iterate it to convergence.

    `is_strong` says that one call has been seen to remove most of the error. The `fields` hold the
    guesses, and get the results.
    """

    name: str
    is_exact: bool
    is_strong: bool
    solves: int
    iterations: int

    def solve(self, loads: Fields, fields: Fields) -> None: ...


def with_solver(
    layout: Layout, rows: Rows, options: PetscOptions, *, must_be_exact: bool
) -> tuple[Matrix | BlockMatrix, LinearSolver]:
    """With `must_be_exact`, any number of ranks takes the same steps as one, unless there are
    options."""
    is_serial = layout.comm.size == 1
    if not is_serial:
        PETSc.garbage_cleanup(layout.comm)  # dropped solvers keep their memory until this
    if not options and (is_serial or layout.is_large):
        own = BlockMatrix(layout, blocks := layout.blocks(rows))
        if layout.is_large:
            return own, TwoLevel(own, blocks, layout.continuous, is_tight=must_be_exact)
        if is_exact(factors := BlockFactors.complete(blocks), own):
            return own, factors
    needs_mumps = must_be_exact and not is_serial
    matrix = Matrix(layout, rows, is_blocked=not (options or needs_mumps))
    if options:
        return matrix, Configured(matrix, options)
    if is_serial or must_be_exact:
        return matrix, factored(matrix, LU if is_serial else MUMPS)
    return matrix, Schwarz(matrix)
