"""Which solver a matrix gets."""

from firedrake.petsc import PETSc

from ..aliases import PetscOptions
from .configured import Configured
from .direct import factored
from .ksp import LU, MUMPS
from .layout import Layout
from .matrices import Matrix, Rows
from .protocol import LinearSolver
from .schwarz import Schwarz


def with_solver(
    layout: Layout, rows: Rows, options: PetscOptions, *, must_be_exact: bool
) -> tuple[Matrix, LinearSolver]:
    """With `must_be_exact`, any number of ranks takes the same steps as one, unless there are
    options."""
    is_serial = layout.comm.size == 1
    if not is_serial:
        PETSc.garbage_cleanup(layout.comm)  # dropped solvers keep their memory until this
    matrix = Matrix(layout, rows, is_blocked=not options and (is_serial or not must_be_exact))
    if options:
        return matrix, Configured(matrix, options)
    if is_serial or must_be_exact:
        return matrix, factored(matrix, LU if is_serial else MUMPS)
    return matrix, Schwarz(matrix)
