"""GMRES with two levels: continuous fields for the smooth error, and block ILU for the rest.

Its time and memory grow as the number of cells does.
"""

import numpy as np
import scipy.sparse as sparse
from firedrake.petsc import PETSc
from numpy import ndarray

from .ksp import MULTIGRID, Corrector, make_ksp, preconditioned_gmres
from .layout import Continuous, Layout
from .matrices import Matrix, Rows, block_matrix, owned_rows, petsc_matrix, rectangular
from .ordering import downwind_order
from .subdomain import Subdomain

# The caller's sweeps gain little more on the reaction each time, so a better solve is wasted.
_PER_SWEEP, _NEARLY_EXACT = 0.15, 1e-7
_TRIAL, _SLOW_TRIAL = 1e-2, 7  # a tolerance, and the iterations that it should take at most
_MAX_ITERATIONS = 200
_OVERLAP = 3  # layers of cells


def _upwinded(matrix: PETSc.Mat) -> PETSc.Mat:
    """With as much diffusion added as multigrid needs to converge where the flow dominates."""
    transposed = matrix.transpose(PETSc.Mat())
    rows, columns = owned_rows(matrix), owned_rows(transposed)
    transposed.destroy()
    skew = abs(rows - columns) / 2
    added = (skew + ((rows + columns) / 2).minimum(0)).maximum(0)
    first, last = matrix.getOwnershipRange()
    diagonal = sparse.csr_array(
        (added.sum(axis=1), np.arange(first, last), np.arange(last - first + 1)), shape=rows.shape
    )
    return rectangular(matrix.comm, (rows - added + diagonal).tocsr(), last - first)


class _Coarse:
    def __init__(self, layout: Layout, rows: Rows, continuous: Continuous) -> None:
        self._spreading, self._testing = (
            rectangular(layout.comm, each, continuous.size)
            for each in (continuous.spreading, continuous.testing)
        )
        fine = petsc_matrix(layout, rows)
        spread = fine.matMult(self._spreading)
        galerkin = self._testing.transposeMatMult(spread)
        matrix = _upwinded(galerkin)
        for handle in (fine, spread, galerkin):
            handle.destroy()
        self._multigrid, _ = make_ksp(matrix, MULTIGRID)
        self._x, self._b = matrix.createVecs()

    def solve(self, rhs: PETSc.Vec, out: PETSc.Vec) -> None:
        self._testing.multTranspose(rhs, self._b)
        self._multigrid.solve(self._b, self._x)
        self._spreading.mult(self._x, out)


class _Smoother:
    """Each rank has its own factors, on a subdomain that reaches a little into its neighbours'."""

    def __init__(self, matrix: Matrix, rows: Rows, volumes: ndarray) -> None:
        layout, self._subdomain, own = matrix.layout, None, slice(None)
        if layout.comm.size > 1:
            self._subdomain = part = Subdomain(matrix, _OVERLAP)
            rows, self._load = owned_rows(part.rows(part.nodes)), np.empty(len(part.nodes))
            by_node = part.extend(np.repeat(volumes, layout.corners), self._load)
            volumes, own = by_node[:: layout.corners].copy(), part.own
        blocks = rows.tobsr((layout.corners, layout.corners))
        self._order = order = downwind_order(blocks, volumes)
        self._back = np.argsort(order).repeat(layout.corners)[own][:: layout.corners].copy()
        places = sparse.csr_array(
            (np.arange(len(blocks.indices)) + 1, blocks.indices, blocks.indptr), (len(order),) * 2
        )[order][:, order].sorted_indices()
        ordered = sparse.bsr_array(
            (blocks.data[places.data - 1], places.indices, places.indptr), rows.shape
        )
        self._matrix, self._by_cell = block_matrix(PETSc.COMM_SELF, ordered), layout.by_cell
        self._x, self._b = self._matrix.createVecs()
        self.factor(levels=0)

    def factor(self, levels: int) -> None:
        options = {"ksp_type": "preonly", "pc_type": "ilu", "pc_factor_levels": str(levels)}
        self._factors, _ = make_ksp(self._matrix, options)

    def add_solution(self, rhs: PETSc.Vec, out: PETSc.Vec) -> None:
        by_cell, load = self._by_cell, rhs.array_r
        if self._subdomain:
            load = self._subdomain.extend(load.copy(), self._load)
        np.take(by_cell(load), self._order, 0, by_cell(self._b.array_w), "clip")
        self._factors.solve(self._b, self._x)
        out.array_w += by_cell(self._x.array_r).take(self._back, axis=0).ravel()


class _Cycle:
    def __init__(self, matrix: PETSc.Mat, coarse: _Coarse | None, smoother: _Smoother) -> None:
        self._matrix, self.coarse, self._smoother = matrix, coarse, smoother
        self._residual = matrix.createVecLeft()

    def apply(self, _: PETSc.PC, rhs: PETSc.Vec, out: PETSc.Vec) -> None:
        if self.coarse:
            self.coarse.solve(rhs, out)
            self._matrix.mult(out, self._residual)
            self._residual.aypx(-1, rhs)
        else:
            out.zeroEntries()
        self._smoother.add_solution(self._residual if self.coarse else rhs, out)


class TwoLevel(Corrector):
    def __init__(self, matrix: Matrix, rows: Rows, continuous: Continuous, is_tight: bool) -> None:
        """If it `is_tight`, each solve is so good that the ranks make no difference to it."""
        layout = matrix.layout
        coarse = _Coarse(layout, rows, continuous)
        smoother = _Smoother(matrix, rows, continuous.volumes)
        cycle = _Cycle(matrix.petsc, coarse, smoother)
        super().__init__(matrix, preconditioned_gmres(matrix.petsc, cycle), "two-level")
        # Flat cells, as in boundary layers, are tightly linked in rings, which need some fill.
        if (with_coarse := self._trial(matrix, _SLOW_TRIAL + 1)) > _SLOW_TRIAL:
            smoother.factor(levels=2)
            with_coarse = self._trial(matrix, _MAX_ITERATIONS // 4)
        # With little diffusion the smoother is nearly exact, and the coarse level only disturbs it.
        cycle.coarse = None
        if self._trial(matrix, with_coarse + 1) > with_coarse:
            cycle.coarse = coarse
        tolerance = _NEARLY_EXACT if is_tight else _PER_SWEEP
        self._ksp.setTolerances(rtol=tolerance, max_it=_MAX_ITERATIONS)
        self.solves = self.iterations = 0

    def _trial(self, matrix: Matrix, most: int) -> int:
        """The iterations that a solve takes, or `most` if it fails."""
        self._ksp.setTolerances(rtol=_TRIAL, max_it=most)
        self.improved(probe := matrix.probe(), np.zeros_like(probe))
        return self._ksp.getIterationNumber() if self._ksp.getConvergedReason() > 0 else most
