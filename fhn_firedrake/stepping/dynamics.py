"""One Runge-Kutta step of a system's state, of its tangent, and of an adjoint."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import cast

import numpy as np
from numpy import ndarray

from ..errors import SolveError
from ..linear.anderson import Accuracy, per_unit_step
from ..parallel import anywhere, check_interrupt
from ..system.system import System
from ..unknowns.protocol import Unknowns
from .implicit import Equations, ImplicitSolver
from .newton import Newton
from .solvers import StageSolvers
from .trajectory import Change
from .uniqueness import Uniqueness


@dataclass
class Work:
    """`newton_steps` counts the sweeps over a nonlinear stage too."""

    state_solves: int = 0
    adjoint_solves: int = 0
    hessian_actions: int = 0
    newton_steps: int = 0


def combine(
    weights: Sequence[float], arrays: Sequence[ndarray] | ndarray, out: ndarray | None = None
) -> ndarray:
    """The weighted sum of the first arrays. Reusing an `out` spares the system's page faults."""
    result = np.multiply(weights[0], arrays[0], out=out)
    for index in range(1, len(weights)):
        result += weights[index] * arrays[index]
    return result


class Dynamics:
    """`accuracy` is that of its exact solves, and may be changed before the first of them."""

    def __init__(self, system: System, unknowns: Unknowns, solvers: StageSolvers) -> None:
        self.system, self.unknowns, self.solvers, self.time = system, unknowns, solvers, system.time
        self.uniqueness = Uniqueness(system, solvers.rate)
        self.accuracy = self._full = per_unit_step(self.time.steps)
        self.iterations = self.newton_steps = 0
        self.rhs = np.empty(system.shape)  # of the one stage that is being solved

    def solver(self, matrices: str = "matrices") -> ImplicitSolver:
        return self.solvers.solver(matrices, is_unique=self.uniqueness.holds)

    def as_record(self, state: ndarray) -> ndarray:
        return np.tile(state, (self.time.tableau.stages, 1, 1))

    @contextmanager
    def _in_step(self, solve: str, n: int) -> Iterator[None]:
        check_interrupt(self.system.space.comm)
        try:
            yield
        except SolveError as failure:
            where = f"step {n} (t = {n * self.time.step:g})"
            raise SolveError(f"the {solve} solve failed at {where}: {failure}") from None

    def _stages(
        self, n: int, previous: ndarray, record: ndarray, control: ndarray | None, is_loaded: bool
    ) -> Iterator[tuple[int, float, ndarray]]:
        """Each stage's time and right-hand side, which needs the stages before it solved. Its
        inputs are put in the record."""
        inputs = slice(len(self.system.species), None)
        for stage, time in enumerate(self.time.stage_times(n)):
            weights = [self.solvers.rate * weight for weight in self.time.tableau.bases[stage]]
            rhs = combine(weights, [previous[-1], *record], self.rhs)
            rhs[inputs] = 0
            if control is not None:
                self.unknowns.add_source(rhs, control, time)
            for row, load in self.system.loads.items() if is_loaded else ():
                rhs[row] += load(time)
            record[stage, inputs] = rhs[inputs]
            yield stage, time, rhs

    def step(
        self,
        n: int,
        previous: ndarray,
        record: ndarray,
        control: ndarray | None,
        accuracy: Accuracy | None = None,
        change: Change = None,
    ) -> ndarray:
        """Solves step n from the guess in `record`. Returns the errors as `Anderson` does."""

        def solve(accuracy: Accuracy, change: Change) -> ndarray:
            errors: list[ndarray] = []
            for stage, time, rhs in self._stages(n, previous, record, control, is_loaded=True):
                equations = Equations(self.system.reaction, time, rhs, record[stage])
                before = record[stage - 1] if stage else previous[-1]
                own = self._solve_stage(equations, before, accuracy, change)
                earlier = zip(self.time.tableau.bases[stage][1:], errors, strict=True)
                errors.append(sum((abs(weight) * error for weight, error in earlier), own))
            return errors[-1]

        with self._in_step("state", n):
            if self.uniqueness.holds:
                errors = solve(accuracy or self.accuracy, change)
                if self.uniqueness.holds:
                    return errors
            record[:] = previous  # a guess must not choose among roots
            return solve(self._full, None)

    def _solve_stage(
        self, equations: Equations, before: ndarray, accuracy: Accuracy, change: Change
    ) -> ndarray:
        solver, time, state = self.solver(), equations.time, equations.state
        self.iterations -= solver.iteration.sweeps
        errors = solver.iterate(equations, state, accuracy, change)
        self.iterations += solver.iteration.sweeps
        way = None if accuracy.is_inexact else before  # an exact solve has the last word
        is_found = errors is not None and not self.system.crosses_a_pole(time, before, state)
        if is_found and not self.uniqueness.folds_between(time, way, state):
            return cast(ndarray, errors)
        # The sweeps have failed, or may have jumped to a root that no true state reaches.
        state[: solver.species] = before[: solver.species]
        with np.errstate(all="ignore"):
            errors, steps = Newton(self.system, solver).solve(equations, state)
        self.newton_steps += steps
        self.iterations += steps
        self.uniqueness.is_monotone &= not self.uniqueness.folds_between(time, before, state)
        return errors

    def residuals(
        self, n: int, previous: ndarray, record: ndarray, control: ndarray | None
    ) -> ndarray:
        """What any `record` leaves of the equations of step n, as sources."""
        solver, found, given = self.solver(), np.zeros_like(record), record.copy()
        for stage, time, rhs in self._stages(n, previous, given, control, is_loaded=True):
            equations = Equations(self.system.reaction, time, rhs, record[stage])
            found[stage, : solver.species] = solver.residual(equations, record[stage])
        return found

    def tangent_step(
        self,
        n: int,
        state: ndarray,
        previous: ndarray,
        record: ndarray,
        direction: ndarray,
        accuracy: Accuracy,
    ) -> None:
        with self._in_step("tangent", n):
            for stage, time, rhs in self._stages(n, previous, record, direction, is_loaded=False):
                equations = Equations(self.system.tangent, time, rhs, state[stage])
                self.solver().solve_linear(equations, record[stage], accuracy, None)

    def adjoint_stage(
        self,
        matrices: str,
        n: int,
        equations: Equations,
        adjoint: ndarray,
        accuracy: Accuracy,
        change: Change,
    ) -> None:
        """From the guess in `adjoint`."""
        with self._in_step("adjoint", n):
            self.solver(matrices).solve_linear(equations, adjoint, accuracy, change)
            self.set_inputs(equations, adjoint)

    def set_inputs(self, equations: Equations, adjoint: ndarray) -> None:
        """An input's adjoint follows from those of the species."""
        if rows := self.system.inputs:
            fields = adjoint, equations.state, equations.rhs, np.zeros(rows.stop)
            adjoint[rows.start :] = equations.terms.loads(rows, equations.time, *fields)
            if anywhere(self.system.space.comm, not np.isfinite(adjoint[rows.start :]).all()):
                raise SolveError(
                    "a rate has no finite derivative by the control, as its root has none at 0;"
                    " a bound can keep the control away from there"
                )
