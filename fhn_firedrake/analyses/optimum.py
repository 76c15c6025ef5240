"""The optimal control, held to an accuracy."""

from dataclasses import replace

from ..adaptivity.estimate import Aim
from ..adaptivity.ladder import work_of
from ..adaptivity.levels import Level, fitted
from ..adaptivity.limits import OutOfReach
from ..errors import InputError, SolveError
from ..meshes.arrays import MeshArrays
from ..optimizers.minimize import Status
from ..problem.definition import ControlProblem
from ..problem.settings import Request
from ..stepping.discrete import Discrete
from .accuracy import Held, OnRow, ladder_for
from .control_gain import ControlTrials, Gain, moved
from .optimization import Optimization, Progress, Runs
from .solution import Solution

_FINISHED = Status.CONVERGED, Status.LINE_SEARCH_FAILED


class Optimum(Held):
    """It begins with loose iterations at a cheap resolution (nested iteration). An accuracy that is
    asked for also refines the control's own cells and steps."""

    usable = Aim(0.3, 0.6)  # of a resolution whose optimum is a good start
    loose_tolerance: float = 1e-2
    for_equations: float = 0.5  # of an accuracy that is asked for; the control has the rest
    most_controls: int = 8  # refinements of it

    def __init__(self, problem: ControlProblem, started: float, request: Request) -> None:
        super().__init__(
            ladder_for(problem, None, started, request, is_reversed=True), started, request
        )
        self._gain: Gain | None = None
        self._stage, self._last_iteration = 0, 0

    @property
    def aim(self) -> Aim:
        share = self.for_equations if self.request.is_asked else 1
        return super().aim._replace(cost=share * self.request.accuracy)

    def move_to(self, mesh: MeshArrays | None, steps: int) -> None:
        """The control's cells, which are rank 0's, and its steps."""
        space = self.discrete.case_space
        if space.comm.bcast(mesh and len(mesh.cells)) in (None, space.all_cells):
            mesh = None
        if space.comm.bcast(mesh is not None) or steps != self.discrete.time.steps:
            self.ladder.problem = moved(self.ladder.problem, mesh, steps)
            self.discrete = self.ladder.first()

    def _optimise(
        self, discrete: Discrete, callback: OnRow, is_loose: bool
    ) -> tuple[Status, Optimization]:
        settings, before = discrete.problem.optimizer, self.inner
        left = self._last_iteration - max(len(self.history) - 1, 0)
        tolerance = max(settings.tolerance, self.loose_tolerance * is_loose)
        job = Optimization(
            discrete, self._started, replace(settings, tolerance=tolerance, max_iterations=left)
        )
        if isinstance(before, Optimization):
            job.search.warm_start = before.search.warm_start
        self._stage += 1

        def report(row: Progress) -> None:
            if not self.ladder.is_named:
                row["level"] = self._stage
            callback(row)

        return self._run_inner(job, report), job

    def _start(self) -> tuple[Discrete, bool]:
        """Where to begin, and whether loosely. The run without control tells what the waves
        need."""
        if self.ladder.is_named or self._has_resolution:
            return self.discrete, False
        usable: list[Discrete] = []

        def watch(level: Level) -> None:
            usable.extend([level.discrete] * (level.excess(self.usable) <= 1 and not usable))

        level = self.ladder.without_control(
            self.discrete, aim=self.aim, runs=self.runs_in_a_job, watch=watch
        )
        first = (usable or [level.discrete if level else self.discrete])[0]
        return first, not (level and first is level.discrete)

    def _optimum(self, discrete: Discrete, is_loose: bool, callback: OnRow) -> Status:
        """For the control's present cells and steps."""
        ladder = self.ladder
        self._last_iteration = (
            max(len(self.history) - 1, 0) + ladder.problem.optimizer.max_iterations
        )
        while True:
            status, job = self._optimise(discrete, callback, is_loose)
            assert self.control is not None
            horizon = job.search.horizon
            level = ladder.climb(
                discrete, self.control, self.aim, runs=self.runs_in_a_job, horizon=horizon
            )
            if level.discrete is discrete:
                self._level = level
                if not is_loose:
                    return status
            discrete, is_loose = level.discrete, False

    def _finer_control(self, trials: ControlTrials, gain: Gain, room: float) -> Discrete:
        """With the control carried over. The last job stays until the next has a row."""
        before = self.discrete
        self.ladder.problem = problem = trials.finer(gain, room)
        if problem.model is before.problem.model:
            resolution = before.resolution
        else:
            resolution = fitted(problem, None, self.ladder.accuracy)
            if problem.model.degree == "auto":
                resolution = replace(resolution, degree=max(before.space.degree - 1, 1))
        steps = before.steps.on(replace(problem.time, snapshots=before.time.snapshots))
        return self.ladder.made(replace(resolution, steps=steps), before)

    def _refine_control(self, status: Status, callback: OnRow) -> Status:
        for _ in range(self.most_controls):
            level, control, accuracy = self._level, self.control, self.request.accuracy
            if status not in _FINISHED or not (level and level.estimate) or level.obstacle:
                return status
            assert control is not None
            self.ladder.on_stage("estimating what a finer control would gain")
            trials = ControlTrials(level, control, accuracy, self.ladder.limits.check_clock)
            self._gain = gain = trials.gain()
            self.ladder.records[-1] |= {"control_error": gain.total}
            self.ladder.on_level(self.ladder.records[-1])
            if gain.total <= (room := accuracy - level.estimate.cost_error):
                return status
            before, discrete = self.discrete, self._finer_control(trials, gain, room)
            seconds = level.seconds * work_of(discrete) / work_of(before)
            self.ladder.limits.check_time("a finer control", self.runs_in_a_job * seconds)
            rows = discrete.unknowns.carried(control, before.case_space)
            self.control, self._gain = rows.repeat(discrete.time.steps // len(rows), axis=0), None
            self.discrete = discrete
            try:
                status = self._optimum(discrete, False, callback)
            finally:
                if self.inner and self.inner.discrete is before:  # it has not got as far as a row
                    self.discrete, self.control, self._level, self._gain = (
                        before,
                        control,
                        level,
                        gain,
                    )
        raise OutOfReach("finer controls go on lowering the cost")

    def _settle(self, callback: OnRow) -> Status:
        self._stage = self.history[-1].get("level", 0) if self.history else 0
        status = self._optimum(*self._start(), callback)
        try:
            return self._refine_control(status, callback) if self.request.is_asked else status
        except (InputError, SolveError) as failure:
            raise OutOfReach(f"for a finer control, {failure}") from None

    def solution(self, status: Status, runs: Runs | None = None) -> Solution:
        solution = super().solution(status)
        found = solution.summary["accuracy"]
        if self.request.is_asked:
            found["control_error"] = gain = self._gain and self._gain.total
            if gain is not None and found["cost_error"] is not None:
                found["cost_error"] += gain
        return solution
