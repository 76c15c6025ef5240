"""The equations of one implicit stage, for a pair (a, b):

    (rate + T_a) a + f_a(a, b) = r_a
    (rate + T_b) b + f_b(a, b) = r_b

T is transport. f is the reaction for the state, and linear for the adjoint and the tangent.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from ..errors import SolveError
from ..linear.anderson import FULL, Accuracy, Anderson
from ..linear.coupled import coupled_solver
from ..linear.layout import Layout
from ..linear.matrices import Matrix, Rows
from ..linear.protocol import LinearSolver
from ..parallel import anywhere, largest, largest_size
from ..system.reaction import Terms

_RESIDUAL_SLACK = 10  # a residual overstates a rough error, which diffusion amplifies
_ROUNDOFF = 1e-14
_UNDERFLOW = 1e-145  # below this, squares vanish


@dataclass(frozen=True, eq=False)
class Block:
    """One species' rate + T + `shift`, where the shift is a frozen slope of its own f.

    Under a pulse, `matrix` and `solver` are for a flow near this one, and `lags` have the rest.
    """

    matrix: Matrix
    solver: LinearSolver
    shift: float
    lags: Sequence[tuple[float, Matrix]] = ()

    def less_lags(self, load: ndarray, field: ndarray) -> ndarray:
        for weight, matrix in self.lags:
            load -= weight * matrix.multiply(field)
        return load

    @property
    def rows(self) -> Rows:
        return sum((weight * matrix.rows for weight, matrix in self.lags), self.matrix.rows)


@dataclass(frozen=True, eq=False)
class Equations:
    """f at one time, plus `damping` times the pair. If f is linear, it is taken at `state`."""

    terms: Terms
    time: float
    rhs: ndarray
    state: Sequence[ndarray] | ndarray = ()
    damping: float = 0.0


class ImplicitSolver:
    """Sweeps over the species with their blocks for each time. With one block, b stays 0."""

    def __init__(
        self, layout: Layout, by_time: Mapping[float, Sequence[Block]], rate: float
    ) -> None:
        self.layout, self._by_time, self.rate = layout, by_time, rate
        self.blocks = next(iter(by_time.values()))  # those of any time have the same shifts
        blocks = [block for blocks in by_time.values() for block in blocks]
        self.iteration = Anderson(layout)
        self._is_exact = all(block.solver.is_exact for block in blocks)
        self._is_strong = all(block.solver.is_strong for block in blocks)

    def _remainder(self, equations: Equations, row: int, a: ndarray, b: ndarray) -> ndarray:
        """What the frozen slope leaves of f."""
        shift = self.blocks[row].shift - equations.damping
        return equations.terms(row, equations.time, shift, (a, b, *equations.state))

    def residual(self, equations: Equations, pair: ndarray) -> ndarray:
        residual = np.zeros_like(pair)
        for row, block in enumerate(self._by_time[equations.time]):
            np.subtract(equations.rhs[row], block.matrix.multiply(pair[row]), out=residual[row])
            block.less_lags(residual[row], pair[row])
            residual[row] -= self._remainder(equations, row, *pair)
        return residual

    def is_small(
        self,
        residual: Sequence[ndarray] | ndarray,
        equations: Equations,
        pair: ndarray,
        accuracy: Accuracy,
    ) -> bool:
        """Whether the residual of `pair` meets `accuracy`, or is all that rounding must leave.

        Each species is held to its own size.
        """
        layout, rows = self.layout, len(self.blocks)
        own = [(residual[row].dot(residual[row]), pair[row].dot(pair[row])) for row in range(rows)]
        share = _RESIDUAL_SLACK * accuracy.of_solution * self.rate
        # In floats, since on a small mesh NumPy's calls would cost more than the residual.
        for row, (square, size_squared) in enumerate(layout.total(np.array(own)).tolist()):
            if not math.isfinite(square + size_squared):
                return False
            allowed = share * math.sqrt(size_squared) + _UNDERFLOW
            if math.sqrt(square) <= allowed:
                continue
            block, fields = self._by_time[equations.time][row], (*pair, *equations.state)
            reacting = equations.terms.size(row, equations.time, block.shift, fields)
            terms = block.matrix.row_sums * largest_size(layout.comm, pair[row])
            terms += largest_size(layout.comm, equations.rhs[row]) + largest(layout.comm, reacting)
            beyond_rounding = np.maximum(np.abs(residual[row]) - _ROUNDOFF * terms, 0)
            if layout.length(beyond_rounding) > allowed:
                return False
        return True

    def iterate(
        self, equations: Equations, pair: ndarray, accuracy: Accuracy, change: float
    ) -> float | None:
        """From the guess in `pair`. Returns the Euclidean error, or None if the sweeps fail."""
        loads: list[ndarray] = []  # of the last sweep
        is_serial, blocks = self.layout.comm.size == 1, self._by_time[equations.time]

        def load(row: int, a: ndarray, b: ndarray) -> ndarray:
            terms = self._remainder(equations, row, a, b)
            np.subtract(equations.rhs[row], terms, out=terms)
            return blocks[row].less_lags(terms, b if row else a)

        def sweep(old: ndarray, new: ndarray) -> None:
            loads.clear()
            new[len(blocks) :] = 0
            for row, block in enumerate(blocks):
                loads.append(load(row, (new if row else old)[0], old[1]))
                if is_serial and not (loads[row][0] or loads[row].any()):  # as for an unused z
                    new[row] = 0
                else:
                    block.solver.solve(loads[row], old[row], new[row])

        def accepts(new: ndarray) -> bool:
            # A rough solve only steers. With strong blocks, the increment is its scaled residual.
            if accuracy.is_rough and self._is_strong:
                return True
            if not self._is_exact:
                return self.is_small(self.residual(equations, new), equations, new, accuracy)
            # The blocks' products are the loads that they were given.
            for row, given in enumerate(loads):
                given -= load(row, *new)
            return self.is_small(loads, equations, new, accuracy)

        with np.errstate(all="ignore"):
            return self.iteration.solve(sweep, pair, accuracy, change, accepts, equations.time)

    def solve_linear(
        self, equations: Equations, pair: ndarray, accuracy: Accuracy, change: float = 0.0
    ) -> None:
        """From the guess in `pair`. The last resort is a solver of the true, coupled matrix."""
        if self.iterate(equations, pair, accuracy, change) is not None:
            return
        local, rows = self.cell_matrices(equations), len(self.blocks)
        if not np.isfinite(self.layout.length(equations.rhs)):
            raise SolveError("the solution blows up; a smaller time step may do")
        diagonal = [block.rows for block in self._by_time[equations.time]]
        with coupled_solver(self.layout, diagonal, local) as solve, np.errstate(all="ignore"):
            pair[:], residual = 0, equations.rhs
            for _ in range(3):
                pair[:rows] += solve(residual[:rows])
                residual = self.residual(equations, pair)
                if self.is_small(residual, equations, pair, FULL):
                    return
        raise SolveError("the linearised equations are singular; a smaller time step may do")

    def cell_matrices(self, equations: Equations) -> ndarray:
        """What the frozen slopes leave of a linear f: by cell, equation, node, unknown and node."""
        layout, rows = self.layout, len(self.blocks)
        local = np.empty((layout.cells, rows, layout.corners, rows, layout.corners))
        for row, column, corner in np.ndindex(rows, rows, layout.corners):
            unit = np.zeros((2, layout.size))
            unit[column, corner :: layout.corners] = 1
            local[:, row, :, column, corner] = layout.by_cell(
                self._remainder(equations, row, *unit)
            )
        if anywhere(layout.comm, not np.isfinite(local).all()):
            raise SolveError(
                "a rate has no finite derivative at the state, as at a division by 0 or at"
                " sqrt(0); a smaller time step may do, unless the state must go there"
            )
        return local
