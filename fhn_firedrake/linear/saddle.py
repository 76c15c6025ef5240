"""Saddle-point systems, whose first unknown may have several components with one matrix:

A v_i + B_i' p = f_i,     sum of B_i v_i - C p = 0
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc
from numpy import ndarray

from ..errors import SolveError
from .ksp import FLEXIBLE_GMRES, MULTIGRID, MUMPS, ONE_STEP, make_ksp, prefixed

_DIRECT = MUMPS | {"mat_mumps_icntl_14": 200}  # room for the pivoting


@dataclass(frozen=True)
class Tolerances:
    """Relative ones."""

    gmres: float = 1e-9  # far below the error of any mesh
    accepted: float = 1e-6  # of the true residual, in which rounding shows on flat cells
    max_iterations: int = 600  # ten times what well-shaped cells take
    poisson: float = 1e-7  # of one correction of the divergence, which CG surely reaches
    corrections: int = 3  # of iterative refinement: enough for all digits
    rounding: float = 1e-15
    accepted_divergence: float = 1e-12  # OD's adjoint takes it for 0


TOLERANCES = Tolerances()


@dataclass(frozen=True, eq=False)
class Saddle:
    a: PETSc.Mat
    couplings: Sequence[PETSc.Mat]
    c: PETSc.Mat
    loads: Sequence[ndarray]


@dataclass(frozen=True, eq=False)
class Preconditioner:
    """Approximate inverses of A and of the Schur complement C + sum of B_i A^-1 B_i'."""

    of_a: PETSc.PC
    of_schur: PETSc.PC


def _block_triangular(matrix: PETSc.Mat, parts: Preconditioner, scale: float) -> PETSc.KSP:
    """GMRES with a block Gauss-Seidel sweep: p by the Schur complement, which `matrix` has times
    `scale`, and then each component of v."""
    fields = [(str(number), each) for number, each in enumerate(matrix.getNestISs()[0])]

    def equip(pc: PETSc.PC) -> None:
        pc.setType("fieldsplit")
        pc.setFieldSplitIS(*fields)

    options = {
        **FLEXIBLE_GMRES,
        "ksp_rtol": TOLERANCES.gmres,
        "ksp_max_it": TOLERANCES.max_iterations,
        "pc_fieldsplit_type": "multiplicative",
        **{f"fieldsplit_{name}_pc_type": "none" for name, _ in fields},  # until they are replaced
        **prefixed("fieldsplit_0_", {**ONE_STEP, "ksp_richardson_scale": 1 / scale}),
    }
    ksp, _ = make_ksp(matrix, options, equip)
    of_p, *of_v = ksp.getPC().getFieldSplitSubKSP()
    of_p.setPC(parts.of_schur)
    for component in of_v:
        component.setPC(parts.of_a)
    return ksp


def solve_saddle(system: Saddle, parts: Preconditioner | None) -> tuple[ndarray, int]:
    """The components of v as rows, and the iterations. Without `parts`, by a factorisation."""
    # In these units of p, the residual does not depend on the mesh's.
    weight = system.a.norm() / max(coupling.norm() for coupling in system.couplings)
    couplings, count = [weight * each for each in system.couplings], len(system.couplings)
    blocks = [[-(weight**2) * system.c, *couplings]] + [
        [coupling.transpose(PETSc.Mat()), *(system.a if j == i else None for j in range(count))]
        for i, coupling in enumerate(couplings)
    ]
    matrix = PETSc.Mat().createNest(blocks, comm=system.a.comm)
    if parts:
        ksp = _block_triangular(matrix, parts, -(weight**2))
    else:
        ksp, _ = make_ksp(matrix.convert("aij", PETSc.Mat()), _DIRECT)
    given = np.concatenate([np.zeros(first := system.c.local_size[0]), *system.loads])
    load = PETSc.Vec().createWithArray(given, (len(given), None), comm=matrix.comm)
    ksp.solve(load, solution := load.duplicate())
    matrix.mult(solution, product := load.duplicate())
    if not (left := (product - load).norm()) <= TOLERANCES.accepted * load.norm():
        how = f"{ksp.its} iterations" if parts else "its factorisation"
        raise SolveError(f"{how} left {left / load.norm():.0e} of the residual")
    return np.array(np.split(solution.array_r[first:], count)), ksp.its


class Kernel:
    """The fields with B v = 0, for a system with one component whose A is a mass matrix."""

    def __init__(self, system: Saddle) -> None:
        (self._coupling,), inverse = system.couplings, system.a.getDiagonal()
        inverse.reciprocal()
        self._system, self._spreading = system, self._coupling.transpose(PETSc.Mat())
        self._spreading.diagonalScale(inverse)
        schur = self._coupling.matMult(self._spreading)
        schur.axpy(1, system.c)
        self._multigrid, _ = make_ksp(schur, MULTIGRID)

    def preconditioner(self) -> Preconditioner:
        of_a, _ = make_ksp(self._system.a, {"ksp_type": "preonly", "pc_type": "bjacobi"})
        return Preconditioner(of_a.getPC(), self._multigrid.getPC())

    def nearest(self, field: ndarray) -> ndarray:
        """To rounding, in the norm of A's diagonal."""
        (v, excess), (p, _) = self._coupling.createVecs(), self._system.c.createVecs()
        v.array_w[:] = field
        size = self._coupling.norm(PETSc.NormType.INFINITY) * v.norm()
        self._multigrid.setType("cg")
        self._multigrid.setTolerances(rtol=TOLERANCES.poisson, max_it=TOLERANCES.max_iterations)
        for _ in range(TOLERANCES.corrections):
            self._coupling.mult(v, excess)
            if excess.norm() <= TOLERANCES.rounding * size:
                break
            self._multigrid.solve(-excess, p)
            self._spreading.multAdd(p, v, v)
        self._coupling.mult(v, excess)
        if not excess.norm() <= TOLERANCES.accepted_divergence * size:
            raise SolveError("its divergence could not be removed")
        return v.array_r.copy()
