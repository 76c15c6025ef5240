"""Holds a job to an accuracy, and says in its summary what was reached."""

import time
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace

from numpy import ndarray

from ..adaptivity.estimate import Aim, figures
from ..adaptivity.ladder import Ladder
from ..adaptivity.levels import Level
from ..adaptivity.limits import Limits, OutOfReach
from ..adaptivity.packing import packed, unpacked
from ..aliases import Table
from ..errors import SolveError
from ..optimizers.minimize import Status
from ..problem.definition import ControlProblem
from ..problem.model import Model
from ..problem.settings import Request
from ..stepping.discrete import Discrete
from ..stepping.dynamics import Work
from .optimization import Job, Progress, Runs
from .solution import Solution

OnRow = Callable[[Progress], object]


def as_requested(problem: ControlProblem, request: Request) -> ControlProblem:
    """An accuracy takes the place of a named scheme."""
    if problem.time.scheme == "auto" or not request.is_asked:
        return problem
    return replace(problem, time=replace(problem.time, scheme="auto"))._from(problem._origin)


def ladder_for(
    problem: ControlProblem,
    plant: Model | None,
    started: float,
    request: Request,
    *,
    is_reversed: bool,
) -> Ladder:
    limits = Limits(problem.model.mesh.comm, request.max_seconds, started)
    return Ladder(as_requested(problem, request), plant, request.accuracy, limits, is_reversed)


def resolved(problem: ControlProblem, control: Callable[[Discrete], ndarray]) -> Discrete:
    """At the resolution that the default accuracy needs for a control, or that of a named
    scheme."""
    ladder = ladder_for(problem, None, time.perf_counter(), Request(), is_reversed=True)
    discrete, ladder.keeps_bounds = ladder.first(), False
    if ladder.is_named:
        return discrete
    # The plain run's species are off by at most twice what the extrapolated ones are.
    level = ladder.climb(discrete, control(discrete), Aim(ladder.accuracy, ladder.accuracy / 2))
    if level.obstacle:
        raise SolveError(f"the accuracy of {ladder.accuracy:.0%} was not reached: {level.obstacle}")
    return level.discrete


def add_accuracy(
    solution: Solution,
    ladder: Ladder,
    request: Request,
    level: Level | None,
    uncontrolled: Level | None,
    obstacle: str | None = None,
) -> None:
    """With the status that follows from it. A level is None if it was not examined."""
    summary, asked = solution.summary, None if ladder.is_named else request.accuracy
    found = figures(level.estimate if level else None)
    if found["cost_error"] is None:  # that of an earlier iterate, if time ran out
        earlier = [each for each in ladder.records if each["controlled"] and each["trusted"]]
        found = (
            {key: earlier[-1][key] for key in found} | {"trusted": False}
            if earlier and asked
            else found
        )
    without = figures(uncontrolled.estimate if uncontrolled else None)
    summary["accuracy"] = found | {
        "asked": asked,
        "is_asked": request.is_asked,
        "uncontrolled_error": without["cost_error"],
        "levels": ladder.records,
    }
    for each, which in ((level, ""), (uncontrolled, "without control, ")):
        if each and each.obstacle and not obstacle:
            obstacle = which + each.obstacle
    if obstacle and asked is None:
        summary["notes"].append(f"the error could not be estimated: {obstacle}")
    elif obstacle:
        summary["accuracy"]["trusted"] = False
        summary["notes"].append(f"the accuracy was not reached: {obstacle}")
        if summary["status"] in (Status.CONVERGED, Status.SIMULATED):
            summary["status"] = str(Status.ACCURACY_NOT_REACHED)


class Held(Job):
    """Runs an `inner` job at one resolution after another, until its control's cost is accurate
    there. `discrete`, `control` and `history` are those of the latest. The result's states then
    come from a simulation, as fine as they need."""

    runs_in_a_job = 40.0  # that an optimisation takes, of the state and the adjoint
    rough_species = 0.1  # beyond this error, a cost is right only by chance

    def __init__(self, ladder: Ladder, started: float, request: Request) -> None:
        super().__init__(ladder.first(), started)
        self.ladder, self.request = ladder, request
        self.inner: Job | None = None
        self._first: Discrete | None = None
        self.on_solve: Callable[[], object] = lambda: None
        self._level: Level | None = None
        self._uncontrolled: Level | None = None
        self._obstacle: str | None = None
        self._has_resolution = self._is_simulated = False

    @property
    def standing(self) -> Table:
        """With the resolution, what `take_up` needs."""
        return {
            "asked": self.request.accuracy,
            "is_asked": self.request.is_asked,
            "steps": self.discrete.time.steps,
            "levels": self.ladder.records,
        }

    def take_up(self, resolution: bytes, levels: list[Table]) -> None:
        """Rank 0's resolution, if it is for this problem."""
        self.ladder.records[:] = [each for each in levels if "degree" in each]
        self.ladder.resumed_levels = len(self.ladder.records)
        if found := unpacked(resolution, self.ladder.problem):
            self.discrete, self._has_resolution = self.ladder.made(found, self.discrete), True

    @property
    def aim(self) -> Aim:
        """For the inner job."""
        return Aim(self.request.accuracy, max(self.rough_species, self.request.accuracy))

    def _simulate(self) -> None:
        """With the control, from its last level, and without."""
        assert self._level is not None and self.control is not None
        ladder, aim = self.ladder, self.aim._replace(species=self.request.accuracy)
        ladder.is_reversed, ladder.problem = False, self.discrete.problem
        self._level, self._uncontrolled = ladder.with_and_without(self._level, self.control, aim)
        ladder.make_room(self._level.discrete)
        self._is_simulated = True

    def _run_inner(self, job: Job, callback: OnRow) -> Status:
        """At the first resolution it is always finished, whatever the clock says."""
        self._first = self._first or job.discrete
        is_first = job.discrete is self._first
        job.be_part_of(self)

        def report(row: Progress) -> None:
            self.inner, self.discrete, self.control = job, job.discrete, job.control
            self._level = None
            callback(row)
            if not is_first:
                self.ladder.limits.check_clock()

        job.discrete.on_solve = self.on_solve
        try:
            status = job.run(report)
        finally:
            job.discrete.work = Work()  # estimates are no part of the job's
        self.inner, self.discrete, self.control = job, job.discrete, job.control
        return status

    @abstractmethod
    def _settle(self, callback: OnRow) -> Status: ...

    def run(self, callback: OnRow) -> Status:
        self._run_from = time.perf_counter()
        try:
            status = self._settle(callback)
        except OutOfReach as obstacle:
            self._obstacle, status = str(obstacle), Status.ACCURACY_NOT_REACHED
        if self._level:
            self._simulate()
        return status

    def solution(self, status: Status, runs: Runs | None = None) -> Solution:
        assert self.inner is not None
        self.inner.control, self.inner._run_from = self.control, self._run_from
        level, without = self._level if self._is_simulated else None, self._uncontrolled
        if level:
            runs = level.run, without.run if without else None
        solution = self.inner.solution(status, runs)
        solution._resolution = packed(self.discrete)
        add_accuracy(solution, self.ladder, self.request, level, without, self._obstacle)
        return solution
