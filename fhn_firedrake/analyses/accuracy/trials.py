"""A level's problem solved again on a finer mesh, or with a finer step."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...errors import SolveError
from ...fem.transfer import Transfer
from ...linear.anderson import FULL
from ...meshes.arrays import MeshArrays
from ...optimizers.minimize import Outcome
from ...optimizers.stopping import Goal
from ...parallel import kept_on_root
from ...stepping.discrete import Discrete
from ...stepping.horizon import Horizon
from ..discretization_error import richardson_error
from ..search import Search
from .changes import misfits_of_change, state_change
from .estimates import DIRECTIONS, Trial, with_eulers_diffusion
from .features import Features, Findings
from .grids import moved, on_steps, trial_mesh, with_steps
from .indicators import vertex_errors
from .level import Level, Loose, Tried, left_to_gain
from .limits import Limits, Size
from .planning import SPACE_ORDER

_UNCANCELLED = 0.1  # of the cells' errors without their signs: the least that their sum counts as
_NOISE, _LOOSEST = 0.3, 1e-4  # of what a trial may leave to gain, and of the level's expected error
_ROUGH_PARTS = 8  # of a step, in the trial in time, where the data jump within steps


class _Solved(NamedTuple):
    search: Search
    outcome: Outcome

    @property
    def horizon(self) -> Horizon:
        """At the optimum."""
        if not self.search.horizon.is_at(self.outcome.control):
            self.search.functional.value(self.outcome.control)
        return self.search.horizon


def _compared(
    coarse: _Solved, fine: _Solved, fall: float, change: float, least: float, damping: float
) -> Trial:
    """`fall` is the share of the error that is expected to be left in the fine cost."""
    if fine.horizon.is_negligible(max(coarse.outcome.cost, fine.outcome.cost)):
        return Trial(0.0, 0.0, change)
    noise = max(left_to_gain(each.outcome) + each.outcome.noise for each in (coarse, fine))
    error = richardson_error(coarse.outcome.cost, fine.outcome.cost, fall)
    return Trial(error, noise, change, least, damping)


@dataclass(frozen=True, eq=False)
class Trials:
    """Those of a level that is optimised. The one in space takes `space_steps`. The first level's
    get some time in any case."""

    level: Level
    limits: Limits
    features: Features
    findings: dict[str, Findings]
    space_steps: int
    on_stage: Callable[[str], object]
    is_first: bool

    @property
    def _sizes(self) -> dict[str, Size]:
        cells, grid = self.level.size.cells, self.level.size.time
        parts = _ROUGH_PARTS if self.findings["time"].rough.any() else 2
        halved = cells * 2**self.level.discrete.space.dimension
        return {
            "space": Size(halved, with_steps(grid, self.space_steps)),
            "time": Size(cells, with_steps(grid, parts * grid.steps)),
        }

    def _check(self, name: str, size: Size) -> None:
        what = f"the trial in {name}"
        self.limits.check(what, "trial", size, self.level.size, is_first=self.is_first)

    @property
    def _own(self) -> _Solved:
        return _Solved(self.level.optimization.search, self.level.outcome)

    @property
    def _has_flow(self) -> bool:
        transports = self.level.discrete.system.transports
        return any(each.is_carried for each in transports.operators) and transports.top_speed > 0

    @property
    def _is_euler(self) -> bool:
        return self.level.discrete.time.tableau.order == 1

    def _discrete(self, mesh: MeshArrays | None, size: Size) -> Discrete:
        problem = self.level.problem
        # The tape's gradient is always exact, and needs no matrices of its own.
        settings = replace(problem.optimizer, gradient="do")
        if not self.limits.fits("trial", size, self.level.size, with_metric=True):
            settings = replace(settings, preconditioner="none")
        problem = replace(problem, optimizer=settings)._from(problem._origin)
        discrete = Discrete(moved(problem, mesh, size.time.steps), like=self.level.discrete)
        own = self.level.outcome
        # The cost need have no more digits than the optimiser leaves it.
        room = _NOISE * self._goal.at_cost(own.cost) / (own.noise or 1.0)
        share = min(room * FULL.of_solution, _LOOSEST * min(self.level.expected, 0.1))
        discrete.dynamics.accuracy = replace(FULL, of_solution=max(share, FULL.of_solution))
        return discrete

    @property
    def _goal(self) -> Loose:
        tail = None if self.level.tail is None else max(self.level.tail, 1)
        return replace(self.level.loose(Goal(0.0)), zeta_norm=math.inf, tail=tail)

    def _solved(self, discrete: Discrete, start: ndarray, rival: _Solved | None) -> _Solved:
        def tick(*_: object) -> None:
            self.limits.check_clock("a trial", is_first=self.is_first)

        goal, own, search = self._goal, self._own.search, Search(Horizon(discrete))
        search.reference, search.warm_start = own.reference, own.warm_start
        search.aim = lambda _: replace(goal, rival=rival.outcome.cost if rival else None)
        try:
            return _Solved(search, search.run(start, tick))
        except SolveError:
            return _Solved(search, search.run(None, tick))

    def _in_time(self, size: Size, order: int) -> Tried:
        coarse, steps = self._own, size.time.steps
        start = on_steps(coarse.outcome.control, steps)
        fine = self._solved(self._discrete(None, size), start, coarse)
        horizons, correction = (coarse.horizon, fine.horizon), fine.outcome.control - start
        change, misfits = state_change(*horizons), misfits_of_change(*horizons, correction)
        fall = (coarse.horizon.steps / steps) ** order
        # While the wave still moves much with the step, the cost may stand still by chance.
        least = misfits.of_distance / (1 - fall) ** 2
        damping = misfits.damping(2, fall) if self._is_euler else misfits.damping()
        trial = _compared(coarse, fine, fall, change, least, damping if self._has_flow else 0.0)
        return Tried(trial, (correction, fine.horizon.space))

    def _in_space(self, mesh: MeshArrays | None, size: Size) -> Tried:
        coarse, level, fall = self._own, self.level, 2.0**-SPACE_ORDER
        bias = 0.0
        if size.time != level.size.time:
            start = on_steps(coarse.outcome.control, size.time.steps)
            coarse = self._solved(
                self._discrete(None, replace(level.size, time=size.time)), start, None
            )
            # Other steps make another wave. Squared, since a mere shift has the same error.
            bias = state_change(coarse.horizon, self._own.horizon) ** 2
        discrete, start = self._discrete(mesh, size), coarse.outcome.control
        transfer = Transfer(level.discrete.space, discrete.space)
        start = start if level.problem.actuators else transfer(start)
        fine = self._solved(discrete, start, coarse)
        horizons = coarse.horizon, fine.horizon
        shares, vertices = vertex_errors(*horizons, fine.search.functional.adjoints(), transfer)
        cells = (np.abs(shares) / np.bincount(vertices.ravel()))[vertices].sum(axis=1)
        gross = float(cells.sum()) / (1 - fall)
        change = state_change(*horizons, transfer)
        correction, damping = fine.outcome.control - start, 0.0
        if self._has_flow:
            damping = misfits_of_change(*horizons, correction, transfer).damping()
        trial = _compared(coarse, fine, fall, change, _UNCANCELLED * gross, damping)
        trial = replace(trial, noise=trial.noise + bias * abs(trial.error), gross=gross)
        is_uniform = size.cells == self._sizes["space"].cells
        return Tried(trial, (correction, discrete.space), cells, is_uniform)

    def in_direction(self, name: str) -> Trial:
        level, size = self.level, self._sizes[name]
        if name in level.tried:
            return level.tried[name].trial
        self._check(name, size)
        self.on_stage(f"trial in {name}, of about {size}")
        started, is_rough = time.perf_counter(), bool(self.findings[name].rough.any())
        if name == "time":
            is_first_order = is_rough or self.findings[name].switching_early
            order = 1 if is_first_order else level.discrete.time.tableau.order
            level.tried[name] = self._in_time(size, order)
        else:
            mesh = kept_on_root(level.comm, lambda: trial_mesh(level.mesh, self.features, is_rough))
            self._check(
                name, size := replace(size, cells=level.comm.bcast(mesh and len(mesh.cells)))
            )
            level.tried[name] = self._in_space(mesh, size)
        if not self.is_first:  # which may have compiled
            self.limits.observe("trial", size, time.perf_counter() - started)
        level.collect_garbage()
        return level.tried[name].trial

    def in_both(self) -> dict[str, Trial]:
        """Neither is begun unless both fit."""
        for name in DIRECTIONS:
            if name not in self.level.tried:
                self._check(name, self._sizes[name])
        in_time = self.in_direction("time")
        both = {"space": self.in_direction("space"), "time": in_time}
        return with_eulers_diffusion(both) if self._is_euler else both
