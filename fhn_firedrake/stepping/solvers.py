"""The solvers of a stage of the state and of its two adjoints, factored when first needed."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np
from firedrake.petsc import PETSc
from numpy import ndarray

from ..aliases import PetscOptions
from ..linear.anderson import Accuracy
from ..linear.choice import is_large, with_solver
from ..linear.matrices import Matrix, Rows, identity
from ..parallel import anywhere, largest
from ..problem.memory import affordable_levels, check_memory
from ..problem.memory_limit import memory_limit
from ..problem.time import SCHEMES, TimeGrid
from ..system.operators import Matrices, Operators
from .implicit import Block, Equations, ImplicitSolver
from .levels import levels_of, mixed, slow_pulse
from .newton import newton
from .rounding import check_rounding
from .uniqueness import Uniqueness


class StageSolvers:
    def __init__(
        self, operators: Operators, time: TimeGrid, options: PetscOptions, initial: ndarray
    ) -> None:
        self._operators, self.options, self._initial = operators, dict(options), initial
        self._space, self.reaction = operators.space, operators.reaction
        self.rate = 1 / (SCHEMES[time.scheme].diagonal * time.step)
        self.pulse, self._slow_pulse = operators.pulse, slow_pulse(operators, self.rate)
        self._levels = self.levels(self.pulse.values.values())
        self.level_count = count = len(set(self._levels.values()))
        if count > 1:
            space, kinds = self._space, len(set(map(id, operators.transports)))
            limit = memory_limit(space.comm)
            check_memory(space.all_cells, space.dimension, time, kinds * count, limit)
        self._first_time = time.stage_time(1, 0)
        self.uniqueness = Uniqueness(self.reaction, self._space, self.rate, time.times[1:])
        self.uniqueness.watch(self._first_time, initial)
        for row, (species, shift) in enumerate(zip(operators.species, self.shifts, strict=True)):
            if row == 0 or shift or anywhere(self._space.comm, initial[row].any()):  # z is in use
                for pair in operators.matrices:
                    check_rounding(species, pair[row], self.rate + shift, self._space)
        self.nonlinear_iterations = self.newton_steps = 0
        self._made: dict[tuple[str, bool], ImplicitSolver] = {}

    @cached_property
    def shifts(self) -> list[float]:
        """The slopes at rest, but not far above those at the start: the rates may have a pole."""

        def shift(row: int) -> float:
            at_rest, at_start = (
                np.nan_to_num(
                    self.reaction.own_slope(row, self._first_time, state), posinf=0, neginf=0
                )
                for state in (np.zeros_like(self._initial), self._initial)
            )
            limit = largest(self._space.comm, at_start.max(initial=self.rate))
            return float(np.clip(self._space.mean(at_rest), 0, limit))

        return [shift(row) for row in range(self.reaction.species)]

    def levels(self, values: Iterable[float], share: float = 1.0) -> dict[float, float]:
        """For solvers that may take this share of the memory that the state's do."""
        space = self._space
        wanted = affordable_levels(space.all_cells, space.dimension)
        return levels_of(values, self._slow_pulse, int(share * wanted))

    def transports_of_y(self) -> Iterator[list[Rows]]:
        """Over the mass matrix, at the pulse's anchors; and then their adjoints."""
        for matrices in (self._operators.matrices, self._operators.transposed_matrices):
            yield [self._space.over_mass(matrix) for matrix, _ in matrices]

    def _solver(self, name: str, matrices: Callable[[], list[Matrices]]) -> ImplicitSolver:
        # Which of several roots is found must not depend on the ranks, nor on the solver.
        may_be_rough = self._space.comm.size > 1 or is_large(self._space)
        must_be_exact = may_be_rough and not self.uniqueness.holds
        if (name, must_be_exact) not in self._made:
            self._made.pop((name, False), None)
            blocks = self._blocks(matrices(), must_be_exact)
            by_time = {time: blocks[value] for time, value in self.pulse.values.items()}
            self._made[name, must_be_exact] = ImplicitSolver(self._space, by_time, self.rate)
        return self._made[name, must_be_exact]

    def _blocks(self, matrices: list[Matrices], must_be_exact: bool) -> dict[float, list[Block]]:
        """By the value of the pulse."""
        shifts, rows = self.shifts, range(len(self.shifts))
        # The frozen slope need not be exact, so one factorisation can often serve both species.
        is_shared = matrices[0][0] is matrices[0][1] and np.ptp(shifts) < 0.02 * self.rate
        made = [
            self._of_species([pair[row] for pair in matrices], shifts[row], must_be_exact)
            for row in (rows[-1:] if is_shared else rows)
        ]
        return {value: [made[row % len(made)][value] for row in rows] for value in made[0]}

    def _of_species(
        self, matrices: list[PETSc.Mat], shift: float, must_be_exact: bool
    ) -> dict[float, Block]:
        space, shares = self._space, self.pulse.shares
        anchored = list(map(space.over_mass, matrices))
        local = (self.rate + shift) * identity(space)
        solvers = {
            level: with_solver(
                space,
                mixed(shares(level), anchored) + local,
                self.options,
                must_be_exact=must_be_exact,
            )
            for level in sorted(set(self._levels.values()))
        }
        changes = [Matrix(space, high - low, is_blocked=True) for low, high in pairwise(anchored)]

        def block(value: float, level: float) -> Block:
            # How far the value has come from each anchor to the next, less how far the level has.
            weights = np.cumsum(shares(level) - shares(value)).tolist()
            lags = [lag for lag in zip(weights, changes, strict=False) if abs(lag[0]) > 1e-15]
            return Block(*solvers[level], shift, lags)

        return {value: block(value, level) for value, level in self._levels.items()}

    @property
    def state(self) -> ImplicitSolver:
        return self._solver("state", lambda: self._operators.matrices)

    @property
    def transposed(self) -> ImplicitSolver:
        """Factored on its own, since a transposed triangular solve takes twice as long."""
        return self._solver("transposed", lambda: self._operators.transposed_matrices)

    @property
    def od(self) -> ImplicitSolver:
        return self._solver("od", lambda: self._operators.od_matrices)

    def solve_state(
        self,
        time: float,
        rhs: ndarray,
        pair: ndarray,
        restart: ndarray,
        accuracy: Accuracy,
        change: float,
    ) -> float:
        """From the guess in `pair`, or else from `restart`. Returns the Euclidean error."""
        solver, equations = self.state, Equations(self.reaction.value, time, rhs)
        before = solver.iteration.sweeps
        error = solver.iterate(equations, pair, accuracy, change)
        self.nonlinear_iterations += solver.iteration.sweeps - before
        if error is None or self.reaction.crosses_a_pole(time, restart, pair):
            pair[:] = restart
            with np.errstate(all="ignore"):
                error, steps = newton(solver, equations, self.reaction, pair)
            self.newton_steps += steps
            self.nonlinear_iterations += steps
        self.uniqueness.watch(time, pair)
        return error
