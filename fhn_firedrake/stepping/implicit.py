"""The equations of one implicit stage, for each species' row of an unknown a:

    (rate + T) a + f(a) = rhs

f is the reaction for the state, and linear for the adjoint and the tangent. They are solved by
block Gauss-Seidel sweeps: first the fixed species, cell by cell, and then each of the others, by a
solver of its transport and a frozen slope of its f.

A stiff f is far from any one slope. Each cell's residual is then divided by its own slope first,
which is an approximate factorisation: a local solve of the reaction, and one of the transport.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse
from numpy import ndarray

from ..errors import SolveError
from ..linear.anderson import FULL, Accuracy, Anderson
from ..linear.choice import LinearSolver
from ..linear.coupled import coupled_solver, on_fields
from ..linear.layout import Fields, Layout
from ..linear.matrices import Matrix, Rows, identity
from ..linear.products import BlockMatrix
from ..parallel import anywhere, largest, largest_size
from ..system.terms import NoTerms, Terms


@dataclass(frozen=True, eq=False)
class Block:
    """A species' rate + T + `shift`, where the shift is a frozen slope of its own f. Under a pulse,
    `matrix` and `solver` are for a flow near this one, and the rest is a deferred correction."""

    matrix: Matrix | BlockMatrix
    solver: LinearSolver
    shift: float
    deferred: Sequence[tuple[float, BlockMatrix]] = ()

    def subtract_deferred(self, loads: Fields, fields: Fields) -> None:
        for weight, matrix in self.deferred:
            matrix.subtract_from(loads, fields, weight)

    @property
    def rows(self) -> Rows:
        return sum((weight * matrix.rows for weight, matrix in self.deferred), self.matrix.rows)


@dataclass(frozen=True, eq=False)
class Equations:
    """With `damping` added to the rate. Linear terms are taken at `state`, and for the others
    that is the unknown itself."""

    terms: Terms | NoTerms
    time: float
    rhs: ndarray
    state: ndarray
    damping: float = 0.0


def _by_block(blocks: Mapping[int, Block]) -> list[tuple[Block, list[int]]]:
    rows = defaultdict(list)
    for row, block in blocks.items():
        rows[block].append(row)
    return list(rows.items())


class ImplicitSolver:
    """`by_time` has the blocks of those of the `species` that are not fixed, by their rows.
    `sharing` has the rows of each block, which take one pass over its matrices."""

    slack: float = 10.0  # a residual overstates an oscillating error, which diffusion amplifies
    roundoff: float = 1e-14  # of the terms that are summed: some tens of units in the last place
    underflow: float = 1e-145  # below this, squares vanish
    refinements: int = 3  # of a direct solve, whose pivots may be poor

    def __init__(
        self,
        layout: Layout,
        species: int,
        by_time: Mapping[float, Mapping[int, Block]],
        rate: float,
        is_stiff: bool = False,
    ) -> None:
        self.is_stiff = is_stiff
        self.layout, self.species, self.by_time, self.rate = layout, species, by_time, rate
        self.blocks = next(iter(by_time.values()))  # those of any time have the same shifts
        distinct = {id(blocks): blocks for blocks in by_time.values()}  # one for each pulse
        grouped = {key: _by_block(blocks) for key, blocks in distinct.items()}
        self.sharing = {time: grouped[id(blocks)] for time, blocks in by_time.items()}
        self.iteration = Anderson(layout, species, list(self.blocks))
        # With this, a fixed species' load is its residual.
        self.shifts = np.full(species, -rate)
        self.shifts[list(self.blocks)] = [block.shift for block in self.blocks.values()]
        blocks = {block for each in distinct.values() for block in each.values()}
        self.is_exact = all(block.solver.is_exact for block in blocks)
        self.is_strong = all(block.solver.is_strong for block in blocks)
        self.is_direct = self.is_exact and not any(block.deferred for block in blocks)

    def residual(
        self, equations: Equations, a: ndarray, products: Mapping[int, ndarray] | None = None
    ) -> ndarray:
        """Of the species. The `products` of the blocks' matrices may be known."""
        terms, time, state = equations.terms, equations.time, equations.state
        state = state if terms.is_linear else a
        rhs = terms.less_walls(equations.rhs, time, a, state)
        shifts = self.shifts - equations.damping
        residual = terms.loads(range(self.species), time, a, state, rhs, shifts)
        for block, rows in self.sharing[time]:
            loads, fields = [residual[row] for row in rows], [a[row] for row in rows]
            if products:
                for row in rows:
                    residual[row] -= products[row]
            else:
                block.matrix.subtract_from(loads, fields)
            block.subtract_deferred(loads, fields)
        return residual

    def is_small(
        self, residual: ndarray, equations: Equations, a: ndarray, share: float = FULL.of_solution
    ) -> bool:
        """Whether the residual is that of an error of this share of each species' own size, or is
        all that rounding must leave."""
        layout, comm, own = self.layout, self.layout.comm, a[: self.species]
        squares = layout.total(np.array([np.vecdot(residual, residual), np.vecdot(own, own)]))
        share *= self.slack * self.rate
        # In floats, since on a small mesh NumPy's calls would cost more than the residual.
        for row, (square, size_squared) in enumerate(squares.T.tolist()):
            if not math.isfinite(square + size_squared):
                return False
            allowed = share * math.sqrt(size_squared) + self.underflow
            if math.sqrt(square) <= allowed:
                continue
            block, state = self.by_time[equations.time].get(row), equations.state
            terms = (block.matrix.row_sums if block else self.rate) * largest_size(comm, a[row])
            terms += largest_size(comm, equations.rhs[row])
            terms += largest(comm, equations.terms.size(row, equations.time, a, state))
            if layout.length(np.maximum(abs(residual[row]) - self.roundoff * terms, 0)) > allowed:
                return False
        return True

    def iterate(
        self, equations: Equations, a: ndarray, accuracy: Accuracy, change: ndarray | None
    ) -> ndarray | None:
        """From the guess in `a`, as `Anderson.solve`."""
        with np.errstate(all="ignore"):
            return self.iteration.solve(_Sweeps(self, equations, a, accuracy), accuracy, change)

    def _solve_transport(self, equations: Equations, a: ndarray) -> None:
        equations.terms.relaxation(equations.time, a, a, self.rate)(rhs := equations.rhs)
        for block, rows in self.sharing[equations.time]:
            block.solver.solve([rhs[row] for row in rows], [a[row] for row in rows])

    def solve_linear(
        self, equations: Equations, a: ndarray, accuracy: Accuracy, change: ndarray | None
    ) -> ndarray:
        """As `iterate`. The last resort is a solver of the true, coupled matrix."""
        if self.is_direct and isinstance(equations.terms, NoTerms):
            self._solve_transport(equations, a)
            return np.zeros(len(a))
        if (errors := self.iterate(equations, a, accuracy, change)) is not None:
            return errors
        rows, own = self._coupled(equations), a[: self.species]
        if anywhere(self.layout.comm, not np.isfinite(rows.data).all()):
            raise SolveError(
                "a rate has no finite derivative at the state, as at a division by 0 or at"
                " sqrt(0); a smaller time step may do, unless the state must go there"
            )
        if not np.isfinite(self.layout.length(equations.rhs)):
            raise SolveError("the solution blows up; a smaller time step may do")
        with coupled_solver(self.layout, self.species, rows) as solve, np.errstate(all="ignore"):
            own[:] = 0
            residual = self.residual(equations, a)
            for _ in range(self.refinements):
                own += solve(residual)
                residual = self.residual(equations, a)
                if self.is_small(residual, equations, a):
                    return np.zeros(len(a))
        raise SolveError("the linearised equations are singular; a smaller time step may do")

    def _coupled(self, equations: Equations) -> Rows:
        layout, count, blocks = self.layout, self.species, self.by_time[equations.time]
        shape, first = (count * layout.size, count * layout.all_nodes), count * layout.first_node
        rows = equations.terms.matrix(equations.time, equations.state, count)
        rows = rows @ sparse.eye_array(*shape, k=first)
        rows += on_fields(identity(layout), equations.damping - self.shifts)
        for block in dict.fromkeys(blocks.values()):
            rows += on_fields(block.rows, np.array([blocks.get(i) is block for i in range(count)]))
        return rows


class _Sweeps:
    """The equations as a fixed point."""

    def __init__(
        self, solver: ImplicitSolver, equations: Equations, a: ndarray, accuracy: Accuracy
    ) -> None:
        self._solver, self._equations, self._accuracy = solver, equations, accuracy
        self.state, self._shifts = a, solver.shifts - equations.damping
        self.key: Hashable = equations.time
        rate = solver.rate + equations.damping
        self._relax = equations.terms.relaxation(equations.time, a, equations.state, rate)
        self._loads: dict[int, ndarray] = {}  # of the last sweep
        self._shares: dict[int, ndarray] = {}

    def _relax_by_cell(self, row: int, block: Block, load: ndarray) -> None:
        """Changes the load to that of a step with each cell's own slope, from the first sweep."""
        equations, solver = self._equations, self._solver
        if row not in self._shares:
            assert isinstance(equations.terms, Terms)
            slopes = equations.terms.rates[0].slope_by_cell(row, equations.time, equations.state)
            diagonal = solver.rate + equations.damping + np.nan_to_num(slopes, posinf=0, neginf=0)
            shares = (solver.rate + block.shift) / np.maximum(diagonal, solver.rate / 2)
            self._shares[row] = shares.repeat(solver.layout.block) - 1
        load += self._shares[row] * (load - block.matrix.multiply(self.state[row]))

    def _solve_rows(self, block: Block, rows: list[int], rhs: ndarray) -> None:
        equations, a, solver = self._equations, self.state, self._solver
        terms, time, state = equations.terms, equations.time, equations.state
        for row in rows:
            (self._loads[row],) = terms.loads(
                range(row, row + 1), time, a, state, rhs, self._shifts
            )
        block.subtract_deferred([self._loads[row] for row in rows], [a[row] for row in rows])
        loads, fields = [], []
        for row in rows:
            load = self._loads[row]
            if solver.is_stiff:
                self._relax_by_cell(row, block, load)
            if solver.layout.comm.size == 1 and not (load[0] or load.any()):  # it is not in use
                a[row] = 0
            else:
                loads.append(load)
                fields.append(a[row])
        block.solver.solve(loads, fields)

    def sweep(self) -> ndarray | None:
        equations, solver = self._equations, self._solver
        terms, time = equations.terms, equations.time
        rhs = terms.less_walls(equations.rhs, time, self.state, equations.state)
        squares = self._relax(rhs)
        if isinstance(terms, NoTerms):  # so the species are independent
            for block, rows in solver.sharing[time]:
                self._solve_rows(block, rows, rhs)
        else:
            for row, block in solver.by_time[time].items():
                self._solve_rows(block, [row], rhs)
        return squares

    def is_solved(self, *, has_stalled: bool) -> bool:
        solver, equations, share = self._solver, self._equations, self._accuracy.of_solution
        # With strong blocks, a small increment is a small scaled residual.
        if self._accuracy.is_inexact and solver.is_strong and not has_stalled:
            return True
        residual = solver.residual(equations, self.state, self._loads if solver.is_exact else None)
        share = share / solver.slack if has_stalled else share
        return solver.is_small(residual, equations, self.state, share)
