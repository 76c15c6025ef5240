"""The solver that a user's PETSc options make."""

import re
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from firedrake.petsc import PETSc

from ..aliases import Comm, PetscOptions
from ..errors import InputError
from ..parallel import on_all
from .ksp import GMRES, Corrector, make_ksp
from .layout import Fields
from .matrices import Matrix

T = TypeVar("T")
_NEED_SYMMETRY = re.compile(
    r"(gropp|pipe(l|pr|f)?|f|st|q)?cg(rr|2)?|(pipe)?cr|minres|symmlq|nash|gltr"
)


def _refusing(comm: Comm, work: Callable[[], T]) -> T:
    def attempt() -> T:
        try:
            return work()
        except PETSc.Error as error:
            cause = str(error).splitlines()[-1].partition("] ")[2]
            raise InputError(f"optimizer.petsc was refused by PETSc: {cause}") from None

    return on_all(comm, attempt, communicates=True)


def _defaults(method: str) -> PetscOptions:
    if method in ("preonly", "richardson"):
        return {}
    # Most other methods take their preconditioner on one side only.
    return {key: value for key, value in GMRES.items() if method == "gmres" or key != "ksp_pc_side"}


class Configured(Corrector):
    def __init__(self, matrix: Matrix, options: PetscOptions) -> None:
        given = {name.lstrip("-"): value for name, value in options.items()}
        method = str(given.get("ksp_type", "gmres"))
        # Over the mass matrix, as the equations come, not even diffusion is symmetric.
        self._mass = matrix.layout.mass if _NEED_SYMMETRY.fullmatch(method) else None
        if self._mass is not None:
            matrix = Matrix(matrix.layout, self._mass @ matrix.rows)
            if not matrix.is_symmetric:
                raise InputError(
                    f'optimizer.petsc.ksp_type = "{method}" needs symmetric matrices, and with a'
                    ' flow they are not; use "gmres" or "bcgs"'
                )
        comm, probe, defaults = matrix.layout.comm, matrix.layout.probe(), _defaults(method)
        # A part of the solver that only some ranks hold fails, or uses an option, on those alone.
        ksp, unused = _refusing(comm, lambda: make_ksp(matrix.petsc, {**defaults, **given}))
        super().__init__(matrix, ksp, "petsc")
        solution = _refusing(comm, lambda: self.improved(probe, np.zeros_like(probe)))
        if unused := set(given).intersection(*comm.allgather(unused)):
            raise InputError(f"optimizer.petsc: PETSc has no use for {', '.join(sorted(unused))}")
        if matrix.layout.length(solution) == 0:
            raise InputError("optimizer.petsc makes a solver that does nothing")

    def solve(self, loads: Fields, fields: Fields) -> None:
        super().solve(loads if self._mass is None else [self._mass @ n for n in loads], fields)
