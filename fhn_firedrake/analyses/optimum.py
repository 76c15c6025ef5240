"""The optimal control, held to an accuracy."""

from dataclasses import replace
from functools import partial

from numpy import ndarray

from ..adaptivity.estimate import Aim
from ..adaptivity.ladder import work_of
from ..adaptivity.levels import Level, fitted
from ..adaptivity.limits import OutOfReach
from ..errors import InputError, SolveError
from ..meshes.arrays import MeshArrays
from ..optimizers.minimize import Status
from ..optimizers.ncg import ShannoCG
from ..optimizers.stopping import Goal
from ..problem.definition import ControlProblem
from ..problem.settings import Request
from ..stepping.discrete import Discrete
from .accuracy import Held, OnRow, ladder_for
from .control_gain import ControlTrials, Gain, moved, with_fitted_control
from .optimization import Optimization, Progress, Runs
from .solution import Solution

_FINISHED = Status.CONVERGED, Status.LINE_SEARCH_FAILED


def _carried(source: Discrete, target: Discrete, rows: ndarray) -> ndarray:
    fields = target.unknowns.carried(rows, source.case_space)
    return fields.repeat(target.time.steps // len(rows), axis=0)


class Optimum(Held):
    """It begins with loose iterations at a cheap resolution (nested iteration). An accuracy that is
    asked for also refines the control's own cells and steps."""

    usable = Aim(0.3, 0.3)  # of a resolution whose optimum is a good start
    slack: float = 2.5  # times an aim, within which a level serves: an optimum loses at 2nd order
    nearly_accurate: float = 10.0  # times the aim: its trials cost about what accurate ones do
    loose_stationarity: float = 2e-2
    loose_share: float = 0.02  # of the cost, which a start may leave to gain
    left_to_gain: float = 0.05  # of an accuracy that is asked for
    for_equations: float = 0.4  # of an accuracy that is asked for; the control has the rest
    most_controls: int = 16  # trials of a finer one

    def __init__(self, problem: ControlProblem, started: float, request: Request) -> None:
        if request.is_asked:
            problem = with_fitted_control(problem, request.accuracy)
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

    def _make_room(self) -> None:
        """The states are computed again if they are needed."""
        if isinstance(self.inner, Optimization):
            self.inner.search.horizon.states.forget()
            self.ladder.make_room(self.inner.discrete)

    def _optimise(
        self, discrete: Discrete, callback: OnRow, share: float | None
    ) -> tuple[Status, Optimization]:
        """Until this share of the cost is left to gain, or without one to the case's tolerance."""
        settings, before = discrete.problem.optimizer, self.inner
        left = self._last_iteration - max(len(self.history) - 1, 0)
        self._make_room()
        job = Optimization(discrete, self._started, replace(settings, max_iterations=left))
        if isinstance(before, Optimization):
            job.search.learn_from(before.search)

        def aim(goal: Goal) -> Goal:
            if share is None:
                return replace(
                    goal, share=min(goal.share, self.left_to_gain * self.request.accuracy)
                )
            zeta_norm = max(goal.zeta_norm, self.loose_stationarity * job.search.reference)
            return replace(
                goal,
                zeta_norm=zeta_norm,
                share=max(goal.share * (not self.request.is_asked), share),
            )

        def report(row: Progress) -> None:
            if not self.ladder.is_named:
                row["level"] = self._stage
            callback(row)

        self._stage += not (before and before.discrete is discrete)
        if self.request.is_asked or share:
            job.search.aim = aim
        return self._run_inner(job, report), job

    def _start(self) -> tuple[Discrete, bool]:
        """Where to begin, and whether that may be too rough to end at. The run without control
        tells what the waves need."""
        if self.ladder.is_named or self._has_resolution:
            return self.discrete, False
        level = self.ladder.without_control(self.discrete, aim=self.usable, runs=self.runs_in_a_job)
        return (level.discrete, level.excess(self.aim) > 1) if level else (self.discrete, True)

    def _serving(self, level: Level, aim: Aim) -> Level:
        # A jump gives the cost kinks, at which an optimum loses at first order.
        if level.excess(aim) <= (1 if level.discrete.resolution.sizes else self.slack):
            return level
        assert self.control is not None
        return self.ladder.climb(level, self.control, aim, runs=self.runs_in_a_job)

    def _optimum(
        self, discrete: Discrete, aim: Aim, share: float | None, callback: OnRow
    ) -> Status:
        """For the control's present cells and steps, at a resolution that meets the aim."""
        while True:
            status, job = self._optimise(discrete, callback, share)
            assert self.control is not None
            level = self._serving(
                self.ladder.examined(discrete, self.control, job.search.horizon), aim
            )
            if level.discrete is discrete:
                self._level = level
                return status
            discrete = level.discrete

    def _finer_control(self, trials: ControlTrials, gain: Gain, room: float) -> Discrete:
        """With the control carried over. The last job stays until the next has a row."""
        before = self.discrete
        self.ladder.problem = problem = trials.finer(gain, room)
        if problem.model is before.problem.model:
            resolution = before.resolution
        else:
            resolution = fitted(problem, None, self.ladder.accuracy)
            if problem.model.degree == "auto":
                resolution = replace(
                    resolution, degree=max(before.space.degree - 1, min(before.space.degree, 2))
                )
        steps = before.steps.on(replace(problem.time, snapshots=before.time.snapshots))
        return self.ladder.made(replace(resolution, steps=steps), before)

    @property
    def _room(self) -> float:
        """For what a finer control could gain."""
        return (1 - self.for_equations) * self.request.accuracy

    def _wanting(self, status: Status) -> tuple[ControlTrials, Gain] | None:
        """The trials of a finer control and what it gains, if that is too much."""
        level, control, job, accuracy = self._level, self.control, self.inner, self.request.accuracy
        if status not in _FINISHED or not (level and level.estimate) or level.obstacle:
            return None
        assert control is not None and isinstance(job, Optimization)
        self.ladder.on_stage("estimating what a finer control would gain")
        self._make_room()
        tick = self.ladder.limits.check_clock
        trials = ControlTrials(level, control, accuracy, job.search, tick)
        self._gain = trials.gain()
        self.ladder.records[-1] |= {"control_error": self._gain.total}
        self.ladder.on_level(self.ladder.records[-1])
        return (trials, self._gain) if self._gain.total > self._room else None

    def _refine_control(self, trials: ControlTrials, gain: Gain, callback: OnRow) -> Status:
        """And optimises it loosely, at a usable resolution."""
        level, control, job = trials.level, trials.control, self.inner
        assert isinstance(job, Optimization)
        before, discrete = self.discrete, self._finer_control(trials, gain, self._room)
        seconds = level.seconds * work_of(discrete) / work_of(before)
        self.ladder.limits.check_time("a finer control", self.runs_in_a_job * seconds)
        carried = partial(_carried, before, discrete)
        self.discrete, self.control, self._gain = discrete, carried(control), None
        if learnt := job.search.warm_start:
            most = ShannoCG.affordable_pairs(discrete.unknowns.total(self.control.size))
            pairs = [(carried(a), carried(b)) for a, b in learnt.pairs[-most:]]
            job.search.warm_start = replace(learnt, pairs=pairs)
        self._allow_iterations()
        try:
            return self._optimum(
                discrete, self.usable, self.left_to_gain * self.request.accuracy, callback
            )
        finally:
            if self.inner is job:  # it has not got as far as a row
                self.discrete, self.control, self._level, self._gain = before, control, level, gain

    def _accurate(self, callback: OnRow) -> Status:
        """From a usable resolution."""
        assert self._level is not None
        return self._optimum(
            self._serving(self._level, self.aim).discrete, self.aim, None, callback
        )

    def _with_finer_controls(self, status: Status, callback: OnRow) -> Status:
        """A gain at a resolution that is only usable is cheap to find, and settles most
        refinements. But a rough state hides some of it, so the last word is an accurate one's."""
        is_accurate = False
        for _ in range(self.most_controls):
            if wanting := self._wanting(status):
                status = self._refine_control(*wanting, callback)
                del wanting  # with its level
                assert self._level is not None
                if is_accurate := self._level.excess(self.aim) < self.nearly_accurate:
                    status = self._accurate(callback)
            elif is_accurate:
                return status
            else:
                rough, status, is_accurate = self.discrete, self._accurate(callback), True
                if self.discrete is rough:
                    return status
        raise OutOfReach("finer controls go on lowering the cost")

    def _allow_iterations(self) -> None:
        """The limit is for all the resolutions of one control."""
        self._last_iteration = (
            max(len(self.history) - 1, 0) + self.ladder.problem.optimizer.max_iterations
        )

    def _settle(self, callback: OnRow) -> Status:
        self._stage = self.history[-1].get("level", 0) if self.history else 0
        self._allow_iterations()
        (discrete, is_rough), request = self._start(), self.request
        if not (is_rough or request.is_asked):
            return self._optimum(discrete, self.aim, None, callback)
        share = self.left_to_gain * request.accuracy if request.is_asked else self.loose_share
        status = self._optimum(discrete, self.usable, share, callback)
        if not request.is_asked:
            return self._accurate(callback)
        try:
            return self._with_finer_controls(status, callback)
        except (InputError, SolveError) as failure:
            raise OutOfReach(f"for a finer control, {failure}") from None

    def solution(self, status: Status, runs: Runs | None = None) -> Solution:
        solution = super().solution(status)
        found, origin = solution.summary["accuracy"], self.discrete.problem._origin
        if self.request.is_asked:
            if self.discrete.space.dimension > 1 and (
                not origin or "mesh" in origin.case.data["domain"]
            ):
                solution.summary["notes"].append(
                    "refinement keeps the polygon of the first mesh, so the estimate leaves out"
                    " how far that is from a curved wall"
                )
            found["control_error"] = gain = self._gain and self._gain.total
            if gain is not None and found["cost_error"] is not None:
                found["cost_error"] += gain
                if self._gain and self._gain.is_nought:
                    found["relative_to"] = "uncontrolled_cost"
            elif solution.status == Status.CONVERGED:  # the iterations ran out before its trials
                solution.summary["status"] = str(Status.MAX_ITERATIONS)
        return solution
