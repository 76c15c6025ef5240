"""The solver that a user's PETSc options make."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from firedrake.petsc import PETSc

from ..aliases import Comm, PetscOptions
from ..errors import InputError
from ..parallel import on_all
from .ksp import GMRES, Corrector, make_ksp
from .matrices import Matrix

T = TypeVar("T")


def _refusing(comm: Comm, work: Callable[[], T]) -> T:
    def attempt() -> T:
        try:
            return work()
        except PETSc.Error as error:
            cause = str(error).splitlines()[-1].partition("] ")[2]
            raise InputError(f"optimizer.petsc was refused by PETSc: {cause}") from None

    return on_all(comm, attempt, communicates=True)


class Configured(Corrector):
    def __init__(self, matrix: Matrix, options: PetscOptions) -> None:
        given = {name.lstrip("-"): value for name, value in options.items()}
        defaults = {} if given.get("ksp_type") in ("preonly", "richardson") else GMRES
        comm, probe = matrix.layout.comm, matrix.probe()
        # A part of the solver that only some ranks hold fails, or uses an option, on those alone.
        ksp, unused = _refusing(comm, lambda: make_ksp(matrix.petsc, {**defaults, **given}))
        super().__init__(matrix, ksp, "petsc")
        solution = _refusing(comm, lambda: self.improved(probe, np.zeros_like(probe)))
        if unused := set(given).intersection(*comm.allgather(unused)):
            raise InputError(f"optimizer.petsc: PETSc has no use for {', '.join(sorted(unused))}")
        if matrix.layout.length(solution) == 0:
            raise InputError("optimizer.petsc makes a solver that does nothing")
