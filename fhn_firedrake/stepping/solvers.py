"""The solvers of a stage of the state and of its two adjoints, factored when first needed."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy import ndarray

from ..aliases import PetscOptions
from ..discretization.operators import Matrices, Operators
from ..linear.anderson import Accuracy
from ..linear.choice import with_solver
from ..linear.matrices import Rows, identity
from ..parallel import largest
from ..problem.time import SCHEMES, TimeGrid
from .implicit import Block, Equations, ImplicitSolver
from .newton import newton
from .uniqueness import Uniqueness


class StageSolvers:
    def __init__(
        self, operators: Operators, time: TimeGrid, options: PetscOptions, initial: ndarray
    ) -> None:
        self._operators, self.options, self._initial = operators, dict(options), initial
        self._space, self.reaction = operators.space, operators.reaction
        self.rate = 1 / (SCHEMES[time.scheme].diagonal * time.step)
        self._first_time = time.stage_time(1, 0)
        net_rate = self.rate - operators.inflow_growth()
        self.uniqueness = Uniqueness(self.reaction, self._space, net_rate, time.times[1:])
        self.uniqueness.watch(self._first_time, initial)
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

    @cached_property
    def transport_of_y(self) -> tuple[Rows, Rows]:
        """Over the mass matrix, and its adjoint."""
        matrices = self._operators.matrices[0], self._operators.transposed_matrices[0]
        return self._space.over_mass(matrices[0]), self._space.over_mass(matrices[1])

    def _solver(self, name: str, matrices: Callable[[], Matrices]) -> ImplicitSolver:
        # Which of several roots is found must not depend on how the mesh is shared out.
        must_be_exact = self._space.comm.size > 1 and not self.uniqueness.holds
        if (name, must_be_exact) not in self._made:
            self._made.pop((name, False), None)
            blocks = self._blocks(matrices(), must_be_exact)
            self._made[name, must_be_exact] = ImplicitSolver(self._space, blocks, self.rate)
        return self._made[name, must_be_exact]

    def _blocks(self, matrices: Matrices, must_be_exact: bool) -> list[Block]:
        space, shifts = self._space, self.shifts

        def block(row: int) -> Block:
            rows = space.over_mass(matrices[row]) + (self.rate + shifts[row]) * identity(space)
            return Block(
                *with_solver(space, rows, self.options, must_be_exact=must_be_exact), shifts[row]
            )

        # The frozen slope need not be exact, so one factorisation can often serve both species.
        if matrices[0] is matrices[1] and abs(shifts[0] - shifts[-1]) < 0.02 * self.rate:
            return [block(len(shifts) - 1)] * len(shifts)
        return [block(row) for row in range(len(shifts))]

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
