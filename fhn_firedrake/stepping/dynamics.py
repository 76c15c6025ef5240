"""One Runge-Kutta step of a system's state, of its tangent, and of an adjoint."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import cast

import numpy as np
from numpy import ndarray
from scipy.linalg.blas import daxpy

from ..errors import SolveError, StepFailed
from ..linear.anderson import Accuracy, per_unit_step
from ..parallel import anywhere, check_interrupt
from ..system.system import System
from ..system.terms import Terms
from ..unknowns.protocol import Unknowns
from .implicit import Equations, ImplicitSolver
from .newton import Newton
from .solvers import Solvers, StageSolvers
from .trajectory import Change
from .uniqueness import Uniqueness


@dataclass
class Work:
    """`newton_steps` counts the sweeps over a nonlinear stage too."""

    state_solves: int = 0
    adjoint_solves: int = 0
    hessian_actions: int = 0
    newton_steps: int = 0


def combined(weights: Sequence[float] | ndarray, states: ndarray) -> ndarray:
    """The weighted sum of the first states."""
    rows = states[: len(weights)].reshape(len(weights), math.prod(states.shape[1:]))
    return np.dot(weights, rows).reshape(states.shape[1:])


def _add_multiple(target: ndarray, factor: float, given: ndarray) -> None:
    """In place, and in one pass."""
    if target.size:
        daxpy(given.ravel(), target.ravel(), a=factor)


def _square(rows: Sequence[Sequence[float]]) -> ndarray:
    return np.array([[*row, *[0.0] * (len(rows) - len(row))] for row in rows])


class Dynamics:
    """`accuracy` is that of its exact solves, and may be changed before the first of them.

    While an additive method `is_split`, the reaction is explicit and a stage is a linear solve.
    From the first step at which it is too stiff for that, it takes the implicit tableau, as walls
    do.
    """

    stability: float = 3.0  # of a rate times the step; the explicit tableau is stable to about 4

    def __init__(
        self, system: System, unknowns: Unknowns, solvers: Solvers, is_stiff: bool
    ) -> None:
        self.system, self.unknowns, self.solvers = system, unknowns, solvers
        self.steps, self.tableau = system.steps, system.steps.tableau
        self.is_split = bool(self.tableau.explicit) and len(system.rates) == 1 and not is_stiff
        self._longest = 1 + int(np.argmax(self.steps.lengths))
        self.accuracy = self._full = per_unit_step(self.steps.count)
        self.iterations = self.newton_steps = 0
        self.species, self._inputs = slice(len(system.species)), slice(len(system.species), None)
        self._a, self._explicit = _square(self.tableau.a), _square(self.tableau.explicit)
        # Reusing these spares the system's page faults.
        self._rhs, self._source = np.empty((2, *system.shape))
        # For a stage's base: of how far each earlier stage lies from its own, and if the step is
        # split, of that stage's f times the step. A last row takes its last stage to its end.
        implicit = self._a / self.tableau.diagonal
        self._weights = [implicit]
        if self.tableau.explicit:
            split = np.dstack([implicit, -self._explicit]).reshape(len(implicit), -1)
            self._weights.append(
                np.vstack([split, np.kron(self._explicit[-1] - self._a[-1], [0, 1])])
            )
        self._slopes = np.zeros(
            (len(self._weights) * self.tableau.stages, *system.initial[self.species].shape)
        )
        self.stage_solvers()  # which refuse what cannot be solved

    def stage_solvers(self, n: int | None = None) -> StageSolvers:
        """Of step n, by default the longest."""
        return self.solvers.of(self.steps.lengths[(n or self._longest) - 1], self.is_split)

    @cached_property
    def uniqueness(self) -> Uniqueness:
        return Uniqueness(self.system, self.stage_solvers().rate)

    @property
    def is_unique(self) -> bool:
        return self.is_split or self.uniqueness.holds

    def solver(self, matrices: str = "matrices", n: int | None = None) -> ImplicitSolver:
        return self.stage_solvers(n).solver(matrices, is_unique=self.is_unique)

    @property
    def is_direct(self) -> bool:
        """Whether a step takes no iteration, and so has no use for a guess or a tolerance."""
        return self.is_split and self.solver().is_direct

    def as_record(self, state: ndarray) -> ndarray:
        return np.tile(state, (len(self.tableau.c), 1, 1))

    @contextmanager
    def _in_step(self, solve: str, n: int) -> Iterator[None]:
        check_interrupt(self.system.space.comm)
        try:
            yield
        except SolveError as failure:
            where = f"step {n} (t = {self.steps.times[n - 1][-1]:g})"
            located = StepFailed(f"the {solve} solve failed at {where}: {failure}")
            located.time = self.steps.times[n - 1][-1] - self.steps.lengths[n - 1] / 2
            raise located from None

    def _sources(self, n: int, control: ndarray | None, is_loaded: bool) -> Iterator[ndarray]:
        """Each stage's, in an array that the caller may change."""
        for stage, time in enumerate(self.steps.times[n - 1][: self.tableau.stages]):
            if stage == 0 or self.unknowns.varies:
                self._source[:] = 0
                if control is not None:
                    self.unknowns.add_source(self._source, control, time)
            self._rhs[:] = self._source
            for row, load in self.system.loads.items() if is_loaded else ():
                self._rhs[row] += load(time)
            yield self._rhs

    def _march(
        self,
        n: int,
        start: ndarray,
        record: ndarray,
        sources: Iterator[ndarray],
        terms: Terms,
        states: ndarray,
        solve: Callable[[int, Equations], object],
    ) -> None:
        """Fills a record, whose `terms` are taken at the `states`. `solve` gets each implicit
        stage. The slopes are as in `_weights`."""
        tableau, species, slopes = self.tableau, self.species, self._slopes
        kinds = 1 + self.is_split
        implicit, explicit = slopes[::kinds], slopes[1::2]
        solver, length = self.solver(n=n), self.steps.lengths[n - 1]
        inner = self.system.no_terms if self.is_split else terms
        for i, (time, rhs) in enumerate(zip(self.steps.times[n - 1], sources, strict=False)):
            base, stage = start[species], record[i]
            if i:
                base = combined(self._weights[self.is_split][i, : kinds * i], slopes)
                base += start[species]
            stage[self._inputs] = rhs[self._inputs]
            _add_multiple(rhs[species], solver.rate, base)
            equations = Equations(inner, time, rhs, states[i])
            if not tableau.a[i][i]:
                stage[species] = base
                np.multiply(
                    length * tableau.diagonal, solver.residual(equations, stage), out=implicit[i]
                )
            else:
                solve(i, equations)
                if i + 1 < tableau.stages:
                    np.subtract(stage[species], base, out=implicit[i])
            if self.is_split:
                np.multiply(
                    length,
                    terms.values(range(species.stop), time, stage, states[i]),
                    out=explicit[i],
                )
        if tableau.explicit:
            record[-2], record[-1] = combined(tableau.middle, record), record[-3]
        if self.is_split:
            record[-1, species] += combined(self._weights[1][-1], slopes)

    def _is_stiff(self, n: int, start: ndarray, end: ndarray) -> bool:
        system, time = self.system, self.steps.times[n - 1][-1]
        rate = self.stability / self.steps.lengths[n - 1]
        is_fast = not np.isfinite(end.sum()) or system.rates[0].is_faster(rate, time, end)
        return anywhere(system.space.comm, is_fast) or system.crosses_a_pole(time, start, end)

    def _guess(self, stage: int, previous: ndarray, record: ndarray) -> ndarray:
        """Of an additive method's stage. It goes no further than the last where it could choose
        among roots."""
        if not self.is_unique:
            return record[stage - 1]
        if stage == 1:  # which is at the step's middle
            return 2 * previous[-1] - previous[-2]
        return combined(self.tableau.predictors[stage], record)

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
        start, tableau = previous[-1], self.tableau

        def solved(accuracy: Accuracy, change: Change) -> ndarray:
            errors = np.zeros(len(start))

            def solve(i: int, equations: Equations) -> None:
                if i and tableau.explicit and change is None and not self.is_direct:
                    record[i, self.species] = self._guess(i, previous, record)[self.species]
                if self.is_split:
                    own = self.solver(n=n).solve_linear(equations, record[i], accuracy, change)
                else:
                    before = record[i - 1] if i else start
                    own = self._solve_stage(n, equations, before, accuracy, change)
                errors[:] += abs(tableau.b[i]) / tableau.diagonal * own

            sources = self._sources(n, control, is_loaded=True)
            self._march(n, start, record, sources, self.system.reaction, record, solve)
            return errors

        with self._in_step("state", n):
            if self.is_split:
                with suppress(SolveError), np.errstate(all="ignore"):
                    errors = solved(accuracy or self.accuracy, change)
                    if not self._is_stiff(n, start, record[-1]):
                        return errors
                self.is_split, record[:] = False, start
                self.solvers.drop_split()
            if self.uniqueness.holds:
                errors = solved(accuracy or self.accuracy, change)
                if self.uniqueness.holds:
                    return errors
            record[:] = previous  # a guess must not choose among roots
            is_kept = accuracy and tableau.explicit and not accuracy.is_inexact
            return solved(accuracy if accuracy and is_kept else self._full, None)

    def _solve_stage(
        self, n: int, equations: Equations, before: ndarray, accuracy: Accuracy, change: Change
    ) -> ndarray:
        solver, time, state = self.solver(n=n), equations.time, equations.state
        folds = partial(self.uniqueness.folds_between, solver.rate, time)
        self.iterations -= solver.iteration.sweeps
        errors = solver.iterate(equations, state, accuracy, change)
        self.iterations += solver.iteration.sweeps
        way = None if accuracy.is_inexact else before  # an exact solve has the last word
        is_found = errors is not None and not self.system.crosses_a_pole(time, before, state)
        if is_found and not folds(way, state):
            return cast(ndarray, errors)
        # The sweeps have failed, or may have jumped to a root that no true state reaches.
        state[: solver.species] = before[: solver.species]
        with np.errstate(all="ignore"):
            errors, steps = Newton(self.system, solver).solve(equations, state)
        self.newton_steps += steps
        self.iterations += steps
        self.uniqueness.is_monotone &= not folds(before, state)
        return errors

    def tangent_step(
        self,
        n: int,
        state: ndarray,
        previous: ndarray,
        record: ndarray,
        direction: ndarray,
        accuracy: Accuracy,
    ) -> None:
        def solve(i: int, equations: Equations) -> None:
            self.solver(n=n).solve_linear(equations, record[i], accuracy, None)

        with self._in_step("tangent", n):
            sources = self._sources(n, direction, is_loaded=False)
            self._march(n, previous[-1], record, sources, self.system.tangent, state, solve)

    def adjoint_step(
        self,
        operators: tuple[str, Terms],
        n: int,
        state: ndarray,
        later: ndarray,
        record: ndarray,
        add_source: Callable[[int, ndarray], object],
        accuracy: Accuracy,
        change: Change,
    ) -> ndarray:
        """From the species' adjoints at the end of step n to those at its start, by the adjoint
        tableaux (Hager 2000), with these matrices and terms.

        `record` gets each stage's adjoint times its weight, since a weight may be 0. If the step is
        split, those of the explicit tableau follow. `add_source` adds the cost's derivative by a
        state of the record, over the step.
        """
        (matrices, terms), tableau, species = operators, self.tableau, self.species
        solver, length = self.solver(matrices, n), self.steps.lengths[n - 1]
        inner = self.system.no_terms if self.is_split else terms
        slopes, rhs, at_middle = self._slopes[: tableau.stages], self._rhs, np.zeros_like(self._rhs)
        if tableau.explicit:
            add_source(tableau.stages, at_middle)
        with self._in_step("adjoint", n):
            for i in reversed(range(tableau.stages)):
                time, stage, after = self.steps.times[n - 1][i], record[i], slice(i + 1, None)
                if tableau.explicit:
                    np.multiply(tableau.middle[i], at_middle, out=rhs)
                else:
                    rhs[:] = 0
                add_source(i, rhs)
                base = tableau.b[i] * later
                if self.is_split:
                    twin = record[tableau.stages + i]
                    np.add(
                        base, combined(self._explicit[after, i], slopes[after]), out=twin[species]
                    )
                    rhs -= terms.values(range(len(rhs)), time, twin, state[i])
                if i + 1 < tableau.stages:
                    base += combined(self._a[after, i], slopes[after])
                _add_multiple(rhs[species], solver.rate, base)
                equations = Equations(inner, time, rhs, state[i])
                if tableau.a[i][i]:
                    solver.solve_linear(equations, stage, accuracy, change)
                    np.divide(stage[species] - base, tableau.diagonal, out=slopes[i])
                else:
                    stage[species] = base
                    np.multiply(length, solver.residual(equations, stage), out=slopes[i])
                self.set_inputs(equations, stage)
            earlier = later + slopes.sum(axis=0)
            if self.is_split and anywhere(solver.layout.comm, not np.isfinite(earlier.sum())):
                raise SolveError("a rate has no finite derivative at the state, as at sqrt(0)")
        return earlier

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
