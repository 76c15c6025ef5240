"""Saddle-point systems, whose first unknown may have several components with one matrix:

A v_i + B_i' p = f_i,     sum of B_i v_i - C p = 0
"""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc
from numpy import ndarray

from ..errors import SolveError
from .ksp import MULTIGRID, MUMPS, make_ksp, preconditioned_gmres

_DIRECT = MUMPS | {"mat_mumps_icntl_14": 200}  # room for the pivoting
_TOLERANCE, _MAX_ITERATIONS, _RESTART = 1e-9, 600, 30
_ACCEPTED = 1e-6  # of the true residual


@dataclass(frozen=True, eq=False)
class Saddle:
    a: PETSc.Mat
    couplings: Sequence[PETSc.Mat]
    c: PETSc.Mat
    loads: Sequence[ndarray]


@dataclass(frozen=True, eq=False)
class Preconditioner:
    """Rough solvers: one of A, and some whose sum is near the Schur complement's inverse."""

    of_a: PETSc.KSP
    of_schur: Sequence[PETSc.KSP]


class _Triangular:
    def __init__(self, system: Saddle, parts: Preconditioner, weight: float) -> None:
        self._couplings, self._parts, self._weight = system.couplings, parts, weight
        self._v, self._f = system.a.createVecs()
        self._p, self._g = system.c.createVecs()
        self._term = self._p.duplicate()

    def apply(self, _: PETSc.PC, rhs: PETSc.Vec, out: PETSc.Vec) -> None:
        ends = self._v.local_size * np.arange(1, len(self._couplings) + 1)
        *loads, self._g.array_w[:] = np.split(rhs.array_r, ends)
        *components, pressure = np.split(out.array_w, ends)
        self._p.zeroEntries()
        for solver in self._parts.of_schur:
            solver.solve(self._g, self._term)
            self._p.axpy(-1 / self._weight, self._term)
        pressure[:] = self._p.array_r / self._weight
        for coupling, load, component in zip(self._couplings, loads, components, strict=True):
            coupling.multTranspose(self._p, self._f)
            np.subtract(load, self._f.array_r, out=self._f.array_w)
            self._parts.of_a.solve(self._f, self._v)
            component[:] = self._v.array_r


def solve_saddle(system: Saddle, parts: Preconditioner | None) -> tuple[ndarray, int]:
    """The components of v as rows, and the iterations. Without `parts`, by a factorisation."""
    with ExitStack() as stack:

        def freed_later(handle: PETSc.Object) -> PETSc.Object:
            stack.callback(handle.destroy)
            return handle

        # In these units of p, the residual does not depend on the mesh's.
        weight = system.a.norm() / max(coupling.norm() for coupling in system.couplings)
        couplings = [freed_later(weight * coupling) for coupling in system.couplings]
        count, negated = len(couplings), freed_later(-(weight**2) * system.c)
        blocks = [
            [system.a if j == i else None for j in range(count)]
            + [freed_later(coupling.transpose(PETSc.Mat()))]
            for i, coupling in enumerate(couplings)
        ] + [[*couplings, negated]]
        matrix = freed_later(PETSc.Mat().createNest(blocks, comm=system.a.comm))
        if parts:
            ksp = preconditioned_gmres(matrix, _Triangular(system, parts, weight))
            ksp.setGMRESRestart(_RESTART)
            ksp.setTolerances(rtol=_TOLERANCE, max_it=_MAX_ITERATIONS)
        else:
            ksp, _ = make_ksp(freed_later(matrix.convert("aij", PETSc.Mat())), _DIRECT)
        freed_later(ksp)
        given = np.concatenate([*system.loads, np.zeros(system.c.local_size[0])])
        load = freed_later(PETSc.Vec().createWithArray(given, (len(given), None), comm=matrix.comm))
        solution, residual = freed_later(load.duplicate()), freed_later(load.duplicate())
        ksp.solve(load, solution)
        matrix.mult(solution, residual)
        residual.axpy(-1, load)
        if not residual.norm() <= _ACCEPTED * load.norm():
            how = f"{ksp.getIterationNumber()} iterations" if parts else "its factorisation"
            raise SolveError(f"{how} left {residual.norm() / load.norm():.0e} of the residual")
        size = system.a.local_size[0]
        return solution.array_r[: count * size].reshape(count, size).copy(), ksp.its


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
        return Preconditioner(of_a, [self._multigrid])

    def nearest(self, field: ndarray) -> ndarray:
        """To rounding, in the norm of A's diagonal."""
        (v, excess), (p, _) = self._coupling.createVecs(), self._system.c.createVecs()
        v.array_w[:] = field
        rounding = self._coupling.norm(PETSc.NormType.INFINITY) * v.norm()
        self._multigrid.setType("cg")
        self._multigrid.setTolerances(rtol=1e-7, max_it=_MAX_ITERATIONS)
        for _ in range(3):
            self._coupling.mult(v, excess)
            if excess.norm() <= 1e-15 * rounding:
                break
            self._multigrid.solve(-excess, p)
            self._spreading.multAdd(p, v, v)
        self._coupling.mult(v, excess)
        if not excess.norm() <= 1e-12 * rounding:
            raise SolveError("its divergence could not be removed")
        return v.array_r.copy()
