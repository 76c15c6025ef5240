"""A level's problem solved again on a finer mesh, or with a finer step."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from ...discretization.nesting import Nesting
from ...discretization.space import Space
from ...errors import SolveError
from ...optimizers.iterate import Iterate
from ...optimizers.minimize import Goal
from ...problem.definition import ControlProblem
from ...stepping.discrete import Discrete
from ...stepping.horizon import Horizon
from ..search import Outcome, Search
from .estimates import Trial, scale_of
from .grids import on_steps
from .indicators import vertex_errors
from .planning import SPACE_ORDER

LEFT = 0.03  # of an error: what the optimiser may leave beside it
_UNCANCELLED = 0.1  # of the cells' errors without their signs: the least that their sum counts as


@dataclass(frozen=True)
class Loose(Goal):
    """Leaves little beside an error of the `share`, or beside the distance to a `rival` cost."""

    uncontrolled: float | None = None
    rival: float | None = None

    def allowed(self, point: Iterate) -> float:
        distance = 0.0 if self.rival is None else abs(point.cost - self.rival)
        error = max(self.share * scale_of(point.cost, self.uncontrolled), distance)
        return LEFT * error + self.negligible


@dataclass(frozen=True, eq=False)
class Tried:
    """The trial, with its optimal control unless it is an earlier level's. One in space has the
    errors of the level's cells."""

    trial: Trial
    control: ndarray | None
    space: Space
    cells: ndarray | None = None


def left_to_gain(outcome: Outcome) -> float:
    return outcome.remaining_decrease or 0.0


def at_optimum(search: Search, control: ndarray) -> Horizon:
    if not search.horizon.is_at(control):
        search.functional.value(control)
    return search.horizon


@dataclass(frozen=True, eq=False)
class Trials:
    """Of the level that `search` has solved. `tick` is called at each iteration."""

    search: Search
    outcome: Outcome
    goal: Loose
    tick: Callable[[], None]

    def _solved(self, discrete: Discrete, start: ndarray) -> tuple[Search, Outcome]:
        search = Search(Horizon(discrete))
        search.reference = self.search.reference
        search.aim = lambda _: replace(self.goal, zeta_norm=math.inf, rival=self.outcome.cost)
        try:
            outcome = search.run(start, lambda *_: self.tick())
        except SolveError:
            outcome = search.run(None, lambda *_: self.tick())
        at_optimum(search, outcome.control)
        return search, outcome

    def _state_change(self, fine: Horizon, carried: Callable[[ndarray], ndarray]) -> float:
        coarse, sums = at_optimum(self.search, self.outcome.control), np.zeros(2)
        parts = fine.steps // coarse.steps
        later = (record for i, record in enumerate(fine.states.forward(), 1) if not i % parts)
        for own, other in zip(coarse.states.forward(), later, strict=True):
            fields = np.array([carried(own[-1, 0]) - other[-1, 0], other[-1, 0]])
            sums += fine.space.inner_products(fields, fields)
        return math.sqrt(sums[0] / sums.max()) if sums[0] else 0.0

    def _trial(self, search: Search, outcome: Outcome, fall: float, change: float) -> Trial:
        if search.horizon.is_negligible(max(outcome.cost, self.outcome.cost)):
            return Trial(0.0, 0.0, change)
        error = (self.outcome.cost - outcome.cost) / (1 - fall)
        return Trial(error, max(left_to_gain(self.outcome), left_to_gain(outcome)), change)

    def in_time(self, problem: ControlProblem, order: int) -> Tried:
        start, steps = self.outcome.control, problem.time.steps
        search, outcome = self._solved(Discrete(problem), on_steps(start, steps))
        change = self._state_change(search.horizon, lambda field: field)
        trial = self._trial(search, outcome, (len(start) / steps) ** order, change)
        if trial.error:  # while the state still changes much, the cost may stand still by chance
            trial = replace(trial, least=change**2 * scale_of(outcome.cost, self.goal.uncontrolled))
        return Tried(trial, outcome.control, search.horizon.space)

    def in_space(self, problem: ControlProblem) -> Tried:
        discrete, start = Discrete(problem), self.outcome.control
        nesting = Nesting(self.search.horizon.space, discrete.space)
        search, outcome = self._solved(
            discrete, start if problem.actuators else nesting.refined(start)
        )
        change, fall = self._state_change(search.horizon, nesting.refined), 2.0**-SPACE_ORDER
        trial, adjoints = self._trial(search, outcome, fall, change), search.functional.adjoints()
        at_vertices, vertices = vertex_errors(
            self.search.horizon, search.horizon, adjoints, nesting
        )
        cells = (np.abs(at_vertices) / np.bincount(vertices.ravel()))[vertices].sum(axis=1)
        if trial.error:
            trial = replace(trial, least=_UNCANCELLED * float(cells.sum()) / (1 - fall))
        return Tried(trial, outcome.control, discrete.space, cells)
