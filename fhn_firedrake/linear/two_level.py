"""GMRES with two levels: continuous fields for the smooth error, and block ILU for the rest.

Its time and memory grow as the number of cells does. Only the first residual of a solve is in full
precision (iterative refinement), so an iteration reads half the memory.
"""

import math

import numpy as np
import scipy.sparse as sparse
from firedrake.petsc import PETSc
from numpy import ndarray

from ..parallel import anywhere
from .blocks import DOUBLE, SINGLE
from .factors import BlockFactors
from .ksp import MULTIGRID, make_ksp
from .layout import Continuous, Fields, Layout
from .matrices import lent, owned_rows, petsc_matrix, rectangular
from .ordering import downwind_subdomain
from .products import BlockMatrix, Halo

_MOST_PERTURBED = 0.01  # of a smooth field's product, by the rounding of floats


def _upwinded(matrix: PETSc.Mat) -> PETSc.Mat:
    """Discrete upwinding: the diffusion that multigrid needs where the flow dominates is added."""
    rows, columns = owned_rows(matrix), owned_rows(matrix.transpose(PETSc.Mat()))
    skew = abs(rows - columns) / 2
    added = (skew + ((rows + columns) / 2).minimum(0)).maximum(0)
    first, last = matrix.getOwnershipRange()
    diagonal = sparse.diags_array(added.sum(axis=1), offsets=first, shape=rows.shape)
    return rectangular(matrix.comm, (rows - added + diagonal).tocsr(), last - first)


def _floats_serve(matrix: BlockMatrix) -> bool:
    of_ones = np.abs(matrix.multiply(np.ones(matrix.layout.size)))
    rounding = np.finfo(np.float32).eps * matrix.row_sums.max(initial=0)
    is_lost = of_ones.size > 0 and rounding > _MOST_PERTURBED * np.median(of_ones)
    return not anywhere(matrix.layout.comm, bool(is_lost))


class _Coarse:
    """The continuous fields' level."""

    def __init__(self, layout: Layout, matrix: PETSc.Mat, continuous: Continuous) -> None:
        self.size = continuous.size
        self._spreading = rectangular(layout.comm, continuous.spreading, self.size)
        self._testing = rectangular(layout.comm, continuous.testing, self.size).transpose()
        self._products = matrix.matMult(self._spreading)
        self._ksp, _ = make_ksp(_upwinded(self._testing.matMult(self._products)), MULTIGRID)
        self._fine, self._load = self._testing.createVecs()
        self._solution = self._load.duplicate()

    def solve(self, residual: ndarray, solution: ndarray, product: ndarray) -> None:
        """Gives the fine matrix's `product` with the `solution` too."""
        with lent((self._fine, residual)):
            self._testing.mult(self._fine, self._load)
        with lent((self._solution, solution), (self._fine, product)):
            self._ksp.solve(self._load, self._solution)
            self._products.mult(self._solution, self._fine)

    def add_to(self, field: ndarray, solution: ndarray) -> None:
        with lent((self._solution, solution), (self._fine, field)):
            self._spreading.multAdd(self._solution, self._fine, self._fine)

    def destroy(self) -> None:
        for each in (self._ksp, self._products, self._testing, self._spreading):
            each.destroy()


class TwoLevel:
    """Two fields share a Krylov space, and so each pass over the matrices."""

    name = "two-level"
    is_exact = is_strong = False

    per_sweep: float = 0.15  # the caller's sweeps gain little more on the reaction each time
    tight: float = 1e-7  # so that the ranks do not decide which of several roots is found
    restart: int = 30
    more_vectors: int = 4  # at a time, since most solves need few
    max_iterations: int = 200  # beyond these, the caller's next sweep starts afresh
    overlap: int = 3  # layers of cells, which keep the iterations level with the ranks
    trial_tolerance: float = 1e-2
    slow_trial: int = 7  # iterations: well-shaped cells need fewer,
    more_fill: int = 2  # and flat ones, which are tightly linked in rings, these levels of ILU
    longest_trial: int = 50  # iterations, which bounds the work of the set-up

    def __init__(
        self, matrix: BlockMatrix, blocks: sparse.bsr_array, continuous: Continuous, is_tight: bool
    ) -> None:
        """If it `is_tight`, each solve is so good that the ranks make no difference to it."""
        self._layout = layout = matrix.layout
        self._tolerance = self.tight if is_tight else self.per_sweep
        stored = SINGLE if not is_tight and _floats_serve(matrix) else DOUBLE
        self._matrix = self._rounded = matrix
        if stored == SINGLE:
            self._rounded = BlockMatrix(layout, blocks, stored)
        cells, order = downwind_subdomain(layout, blocks, continuous.integrals, self.overlap)
        whole = petsc_matrix(layout, blocks.tocsr())
        self._coarse, self._halo = _Coarse(layout, whole, continuous), Halo(layout, cells)
        if layout.comm.size > 1:
            nodes = PETSc.IS().createBlock(layout.block, cells, PETSc.COMM_SELF)
            blocks = layout.blocks(owned_rows(whole.createSubMatrices(nodes)[0]))
        whole.destroy()
        PETSc.garbage_cleanup(layout.comm)  # frees the matrices on the way to these
        self._basis, self._smoothed = np.empty((2, 2, 2 * layout.size))
        self._coarse_parts = np.empty((2, 2 * self._coarse.size))

        self._has_coarse, self._factors = True, BlockFactors.incomplete(blocks, order, 0, stored)
        if (with_coarse := self._trial(self.slow_trial + 1)) > self.slow_trial:
            self._factors = BlockFactors.incomplete(blocks, order, self.more_fill, stored)
            with_coarse = self._trial(self.longest_trial)
        # With little diffusion the smoother is nearly exact, and the coarse level only disturbs it.
        self._has_coarse = False
        self._has_coarse = self._trial(with_coarse + 1) > with_coarse
        self.solves = self.iterations = 0

    def _trial(self, most: int) -> int:
        """The iterations that a solve takes, up to `most`."""
        probe = self._layout.probe()
        return self._improve([probe], [np.zeros_like(probe)], self.trial_tolerance, most)

    def _extend(self, k: int, count: int) -> None:
        """From the basis's vector k, the preconditioner's two parts and their product."""
        if k + 1 == len(self._basis):
            self._basis, self._smoothed, self._coarse_parts = (
                np.pad(each, [(0, self.more_vectors), (0, 0)])
                for each in (self._basis, self._smoothed, self._coarse_parts)
            )
        given, product, smoothed = (
            each[: count * self._layout.size].reshape(count, self._layout.size)
            for each in (self._basis[k], self._basis[k + 1], self._smoothed[k])
        )
        if self._has_coarse:
            parts = self._coarse_parts[k].reshape(2, self._coarse.size)
            for each in zip(given, parts, product, strict=False):
                self._coarse.solve(*each)
        else:
            product[:] = 0
        wider = self._halo.spread(np.subtract(given, product, out=smoothed))
        self._factors.solve(wider, wider)
        if wider is not smoothed:
            smoothed[:] = np.asarray(wider)[:, self._halo.own]
        self._rounded.subtract_from(product, smoothed, -1.0)

    def _cycle(self, count: int, goal: float, most: int) -> tuple[ndarray, float]:
        """Flexible GMRES from the basis's first vector, whose length is 1. Returns the weights of
        the preconditioned vectors, and the length of the residual."""
        layout = self._layout
        hessenberg, first = np.zeros((most + 1, most)), np.eye(1, most + 1)[0]
        for k in range(most):
            self._extend(k, count)
            basis = self._basis[:, : count * layout.size]
            hessenberg[: k + 1, k] = overlaps = layout.total(basis[: k + 1] @ basis[k + 1])
            basis[k + 1] -= overlaps @ basis[: k + 1]
            hessenberg[k + 1, k] = length = layout.length(basis[k + 1])
            if not math.isfinite(length):
                return np.full(k + 1, np.nan), math.nan
            small, target = hessenberg[: k + 2, : k + 1], first[: k + 2]
            weights = np.linalg.lstsq(small, target)[0]
            if (left := float(np.linalg.norm(small @ weights - target))) <= goal or not length:
                break
            basis[k + 1] /= length
        return weights, left

    def _improve(self, loads: Fields, fields: Fields, tolerance: float, most: int) -> int:
        """One field or two, each measured against its own first residual. Returns the iterations,
        or `most` if they fail."""
        layout, count, done = self._layout, len(loads), 0
        while done < most:
            residuals = self._basis[0, : count * layout.size].reshape(count, layout.size)
            np.stack(list(loads), out=residuals)
            self._matrix.subtract_from(residuals, fields)
            lengths = np.sqrt(layout.total(np.vecdot(residuals, residuals)))
            if not done:
                sizes = np.where(lengths, lengths, 1.0)
            if not (length := math.hypot(*lengths / sizes)):
                return done
            residuals /= length * sizes[:, None]
            goal = tolerance * math.sqrt(np.count_nonzero(lengths)) / length
            weights, left = self._cycle(count, goal, min(self.restart, most - done))
            done += len(weights)
            smoothed = self._smoothed[: len(weights)].reshape(len(weights), 2, layout.size)
            parts = self._coarse_parts[: len(weights)].reshape(len(weights), 2, self._coarse.size)
            for i, field in enumerate(fields):
                own = length * sizes[i] * weights
                field += own @ smoothed[:, i]
                if self._has_coarse:
                    self._coarse.add_to(field, own @ parts[:, i])
            if not left > goal:
                return most if math.isnan(left) else done
        return most

    def solve(self, loads: Fields, fields: Fields) -> None:
        for first in range(0, len(loads), 2):
            pair = loads[first : first + 2], fields[first : first + 2]
            self.solves += 1
            self.iterations += self._improve(*pair, self._tolerance, self.max_iterations)

    def destroy(self) -> None:
        """Frees it now. In parallel, a dropped one waits for the next collection."""
        self._coarse.destroy()
