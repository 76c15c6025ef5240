"""Refines the resolution until one control's run is as accurate as was asked."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import cast

from firedrake.petsc import garbage_cleanup
from numpy import ndarray

from ..aliases import OnStage, Table
from ..errors import SolveError
from ..fem.space import Space
from ..meshes.arrays import MeshArrays
from ..meshes.bisection import bisected
from ..meshes.plex import build_finer
from ..parallel import anywhere, kept_on_root, largest_size
from ..problem.definition import ControlProblem
from ..problem.model import Model
from ..problem.steps import Steps
from ..stepping.discrete import Discrete
from ..stepping.horizon import Horizon
from ..stepping.resolution import Resolution
from .estimate import DIRECTIONS, Aim
from .levels import Level, Trials, failed_when_finer, fitted, splittable
from .limits import Limits, OutOfReach
from .refinement import Refinement
from .retries import Retries
from .signs import never_negative


def size_text(discrete: Discrete) -> str:
    space = discrete.space
    return f"{space.all_cells} cells of degree {space.degree} and {discrete.steps.count} steps"


def work_of(discrete: Discrete) -> float:
    """In proportion to a run's time. The interpreter takes as long in a step as some nodes do."""
    return discrete.steps.count * (discrete.space.all_nodes * discrete.space.block**0.5 + 10_000)


@dataclass(eq=False)
class Ladder:
    """`records` has the figures of each level. `on_stage` is told when one begins, and `on_level`
    when it ends. A named scheme has its own level only. While it `is_reversed`, a level needs room
    for an optimisation."""

    problem: ControlProblem
    plant: Model | None
    accuracy: float
    limits: Limits
    is_reversed: bool
    window: int | None = None
    keeps_bounds: bool = True  # or else any control may follow
    _trials: Trials | None = None  # the last, which may serve another control
    _uncontrolled: Level | None = None  # the last
    records: list[Table] = field(default_factory=list)
    resumed_levels: int = 0
    on_stage: OnStage = field(default=lambda _: None)
    on_level: Callable[[Table], object] = field(default=lambda _: None)

    refinement = Refinement()
    patience = 300.0  # times the work in which the error must halve; a jump in 2D takes 64
    most_levels = 30  # for one control
    few_nodes = 3000  # with fewer, a degree costs next to nothing
    few_snapshots = 40  # where the states do not fit, they are computed twice or so
    highest_degree = {1: 4, 2: 4, 3: 3}  # by dimension; beyond it a trial compiles for minutes
    runs_in_trials = 6.0
    worth_collecting = 2e6  # of work
    fewest_for_jumps = 30  # steps
    undershoot = 0.3  # of the accuracy, which a rate may see

    @property
    def is_named(self) -> bool:
        return self.problem.time.scheme != "auto"

    def made(self, resolution: Resolution | None, like: Discrete | None = None) -> Discrete:
        return Discrete(
            self.problem, resolution, window=self.window, like=like, is_reversed=self.is_reversed
        )

    def make_room(self, after: Discrete) -> None:
        """A run's arrays lie in cycles, and the next must not begin on top of them."""
        self._trials = None
        if work_of(after) > self.worth_collecting:
            garbage_cleanup(after.space.comm)  # begins with Python's own collection

    def first(self) -> Discrete:
        return self.made(None if self.is_named else fitted(self.problem, self.plant, self.accuracy))

    def _can_rise(self, space: Space) -> bool:
        is_free = self.problem.model.degree == "auto"
        return is_free and space.degree < self.highest_degree[space.dimension]

    def _finer_cells(self, level: Level, kept: float) -> tuple[MeshArrays | None, int, int]:
        """Rank 0's mesh if it changes, its count of cells, and the degree. A degree pays where the
        error is spread widely, and to split pays where it is not."""
        assert level.edges is not None
        can_rise = self._can_rise(space := level.discrete.space)
        if can_rise and space.all_nodes < self.few_nodes and space.degree < 3:
            return None, space.all_cells, space.degree + 1
        arrays, indicators = splittable(level.discrete.system.topology), space.gather(level.edges)

        def split() -> MeshArrays | None:
            if arrays is None:
                return None
            mesh, edges, share = self.refinement.edges(arrays, indicators, kept)
            is_spread = self.refinement.is_spread(share, kept, space.degree)
            return None if can_rise and is_spread else bisected(mesh, edges)

        fine = kept_on_root(space.comm, split)
        if cells := space.comm.bcast(fine and len(fine.cells)):
            return fine, cells, space.degree
        if not can_rise:
            raise OutOfReach("a periodic mesh can be refined only if it joins the ends of an axis")
        return None, space.all_cells, space.degree + 1

    def _within_memory(self, discrete: Discrete, cells: int, degree: int, steps: Steps) -> Steps:
        what = f"{cells} cells of degree {degree} and {steps.count} steps"
        trial = replace(discrete.footprint_at(cells, degree + 1, steps), is_reversed=False)
        self.limits.check_memory(f"the estimate for {what}", trial)
        if self.is_reversed and not self.limits.fits(discrete.footprint_at(cells, degree, steps)):
            snapshots = steps.grid.snapshots or self.few_snapshots
            steps = replace(steps, grid=replace(steps.grid, snapshots=snapshots))
            self.limits.check_memory(what, discrete.footprint_at(cells, degree, steps))
        return steps

    def _after_failure(
        self, discrete: Discrete, failure: Exception | None, retries: Retries
    ) -> Discrete:
        if not (steps := retries.after(failure, discrete.steps)):
            raise OutOfReach(failed_when_finer(failure))
        # The cells may be to blame too, unless a few more steps are all that it takes.
        space, is_dear = discrete.space, steps.count > 3 * discrete.steps.count
        degree = space.degree + (is_dear and self._can_rise(space))
        steps = self._within_memory(discrete, space.all_cells, degree, steps)
        return self.made(replace(discrete.resolution, degree=degree, steps=steps), discrete)

    def _following(self, level: Level, aim: Aim, retries: Retries) -> Discrete:
        discrete, estimate, refinement = level.discrete, level.estimate, self.refinement
        if estimate is None or level.bends is None:
            return self._after_failure(discrete, level.failure, retries)
        aim = estimate.unmet(aim)
        in_space, in_time = (estimate.excess(aim, direction) for direction in DIRECTIONS)
        resolution, fine, cells = discrete.resolution, None, discrete.space.all_cells
        mesh, degree, steps = resolution.mesh, resolution.degree, resolution.steps
        room = min(refinement.aim, (1 - in_space) / 2)
        if in_space > refinement.for_space:
            fine, cells, degree = self._finer_cells(level, refinement.aim / in_space)
            room = max(refinement.aim, refinement.lead * in_space)
        if in_time > room:
            intervals = estimate.intervals_in_error(aim, room)
            # The longest step sets the jumps' widths, whose error is of first order.
            if resolution.sizes:
                steps = steps.divided(math.ceil(min(in_time / room, refinement.most_parts)))
            else:
                kept = max(
                    room / in_time, refinement.least_kept if degree > resolution.degree else 0
                )
                steps = refinement.steps(steps, level.bends, kept, intervals)
        steps = self._within_memory(discrete, cells, degree, steps)
        if cells > discrete.space.all_cells:
            mesh = build_finer(fine, mesh)
        return self.made(replace(resolution, mesh=mesh, degree=degree, steps=steps), discrete)

    def _trials_of(self, discrete: Discrete) -> Trials:
        if not (self._trials and self._trials.discrete is discrete):
            self._trials = Trials(discrete, self.plant, self.accuracy)
        return self._trials

    def _smoothed(self, discrete: Discrete, control: ndarray) -> Discrete:
        """With the rates' jumps spread, and undershoots kept from them. Both go by the species'
        sizes, which a first run gives. One that has not moved has none, until a control moves
        it."""
        if self.is_named:
            return discrete
        own, given = self._trials_of(discrete).own, discrete.resolution
        has_jumps, names = discrete.system.has_conditions or own.system.has_conditions, set()
        if self.keeps_bounds and not own.system.kinetics.built_in:
            limits = own.unknowns.limits(0, own.time.steps) if self.is_reversed else []
            names = never_negative(own, control, *limits) & never_negative(
                discrete, control, *limits
            )
        depths = {name: given.depths.get(name, 0.0) for name in sorted(names)}
        if depths != given.depths:
            discrete = self.made(given := replace(given, depths=depths), discrete)
        if all(depths.values()) and not (has_jumps and len(given.sizes) < len(own.system.species)):
            return discrete
        states = self._trials_of(discrete).run(control).run.states
        sizes = {
            name: largest_size(own.space.comm, n)
            for name, n in zip(own.system.species, states, strict=True)
        }
        found = replace(
            given,
            depths={n: depths[n] or self.undershoot * self.accuracy * sizes[n] for n in depths},
        )
        if has_jumps:
            # With fewer steps, the widths would be as large as the species.
            steps = given.steps.divided(math.ceil(self.fewest_for_jumps / given.steps.count))
            found = replace(
                found, steps=steps, sizes={n: sizes[n] for n in sizes if sizes[n]} | {**given.sizes}
            )
        return discrete if found == given else self.made(found, discrete)

    def _level_of(self, discrete: Discrete, control: ndarray, horizon: Horizon | None) -> Level:
        """The first with a control is always estimated, and the first without, whatever the clock
        says."""
        given, has_control = discrete, anywhere(discrete.space.comm, control.any())
        discrete = self._smoothed(discrete, control)
        horizon = horizon if discrete is given else None
        self.on_stage(f"estimating the error of {size_text(discrete)}")
        is_first = all(each["controlled"] != has_control for each in self.records)
        tick = (lambda: None) if is_first else self.limits.check_clock
        level = self._trials_of(discrete).run(control, horizon)
        if horizon and not self.is_named:
            horizon.states.forget()  # the trials need their room
        try:
            level = self._trials_of(discrete).estimated(level, control, tick)
        except OutOfReach as obstacle:
            level.obstacle = str(obstacle)
        seconds = (
            time.perf_counter()
            - self.limits.started
            - sum(n["seconds"] for n in self.records[self.resumed_levels :])
        )
        own = {"controlled": has_control, "seconds": seconds}
        self.records.append(level.figures | own)
        self.on_level(self.records[-1])
        return level

    def examined(
        self,
        discrete: Discrete,
        control: ndarray,
        horizon: Horizon | None = None,
        retries: Retries | None = None,
    ) -> Level:
        """Or a finer one, since a step that is far too long may have no solution. The `horizon` may
        be at the control already."""
        retries = retries or Retries()
        while True:
            try:
                return self._level_of(discrete, control, horizon)
            except SolveError as failure:
                if self.is_named:
                    raise
                try:
                    discrete, horizon = self._after_failure(discrete, failure, retries), None
                except OutOfReach:
                    raise failure from None

    def climb(
        self,
        start: Discrete | Level,
        control: ndarray,
        aim: Aim | None = None,
        *,
        runs: float = 0,
    ) -> Level:
        """The first level that meets the aim, or else the best with the obstacle. There must be
        time for so many `runs` more on a finer one."""
        aim = aim or Aim(self.accuracy, self.accuracy)
        retries = Retries()
        level = start if isinstance(start, Level) else self.examined(start, control, None, retries)
        best, mark = level, (level.excess(aim), work_of(level.discrete))
        try:
            for _ in range(self.most_levels):
                if self.is_named or level.excess(aim) <= 1:
                    return level
                self.limits.check_clock()
                retries = Retries() if level.estimate else retries
                self.make_room(level.discrete)
                finer = self._following(level, aim, retries)
                if work_of(finer) > self.patience * mark[1]:
                    break
                seconds = level.seconds * work_of(finer) / work_of(level.discrete)
                self.limits.check_time(size_text(finer), (runs + self.runs_in_trials) * seconds)
                level = self.examined(finer, control, None, retries)
                best = level if level.excess(aim) <= best.excess(aim) else best
                if level.excess(aim) < mark[0] / 2:
                    mark = level.excess(aim), work_of(level.discrete)
            raise OutOfReach("finer cells and steps no longer lower the error")
        except (OutOfReach, SolveError) as obstacle:
            return replace(best, obstacle=str(obstacle))

    def without_control(
        self, discrete: Discrete, aim: Aim | None = None, runs: float = 0
    ) -> Level | None:
        """As `climb`, unless the last such level will do. None if a control is all that keeps the
        state finite."""
        aim, last = aim or Aim(self.accuracy, self.accuracy), self._uncontrolled
        start: Discrete | Level = discrete
        if last and last.discrete.problem is discrete.problem:
            start = last if last.discrete is discrete or last.excess(aim) <= 1 else discrete
        with suppress(SolveError):
            self._uncontrolled = self.climb(start, discrete.zero_control(), aim, runs=runs)
            return self._uncontrolled
        return None

    def with_and_without(
        self, start: Discrete | Level, control: ndarray, aim: Aim | None = None
    ) -> tuple[Level, Level | None]:
        """The levels of a result. One that has met an obstacle stays."""
        is_last = isinstance(start, Level) and start.obstacle
        level = cast(Level, start) if is_last else self.climb(start, control, aim)
        if anywhere(level.discrete.space.comm, control.any()):
            return level, self.without_control(level.discrete)
        return level, level
