"""Goes from level to level until the estimate meets the request, or a limit ends it."""

import math
import time
from collections.abc import Callable
from functools import partial

from numpy import ndarray

from ...aliases import Table
from ...errors import InputError, SolveError
from ...meshes.arrays import MeshArrays
from ...optimizers.minimize import Status
from ...problem.definition import ControlProblem
from ...problem.settings import Request
from ...stepping.discrete import Discrete
from ..optimization import Job, Optimization, Progress
from ..solution import Solution
from . import remarks
from .data import data_of
from .estimates import Estimate, from_trials, inherited, measured_again, with_time_shown
from .features import Features, Findings
from .grids import first_discrete, moved
from .level import Level, left_to_gain
from .limits import Limits, OutOfReach
from .planning import steps_for_trial
from .records import Record, accuracy_summary
from .succession import Successor, successor
from .trials import Trials

OnRow = Callable[[Progress], object]
_FIRST_ERROR = 4  # times the request: what the first level is optimised for
_RETRIES, _SHORTER = 3, 4  # of a first level that cannot be solved, and of its step each time
_FINISHED = Status.CONVERGED, Status.LINE_SEARCH_FAILED
_MOST_LEVELS = 30
_CAUTIONS = 1, 0.8, 0.6, 0.4, 0.2, 0  # where memory is short, a last level may risk a miss
_SHARPER = 4  # times less is left to gain after a near miss


class Refinement(Job):
    """`discrete`, `control` and the solution are those of the last level with a row of history, and
    `records` those of the levels before it.

    `on_stage` is told when a trial or a set-up begins, which is a good time to save. `on_news`
    gets a line as each level begins and ends, and `on_note` what the user should know on the way.
    """

    def __init__(self, problem: ControlProblem, started: float, request: Request) -> None:
        self.request, self._first = request, problem
        super().__init__(first_discrete(problem), started)
        self._features = Features(data_of(problem), problem.time.end)
        space = self.discrete.space
        self._limits = Limits(space.comm, self.discrete.footprint, request.max_seconds, started)
        self._level = Level(self.discrete, started, _FIRST_ERROR * request.accuracy)
        self._before: Level | None = None
        self._record: Record | None = None
        self.records: list[Record] = []
        self.on_stage: Callable[[str], object] = lambda _: None
        self.on_news: Callable[[str], object] = lambda _: None
        self.on_note: Callable[[str], object] = lambda _: None
        self._obstacle: str | None = None

    @property
    def mesh(self) -> MeshArrays | None:
        """On rank 0."""
        return self._level.mesh if self._level.ordered else None

    @property
    def standing(self) -> Table:
        """With `mesh`, what `take_up` needs."""
        levels = [record.as_table() for record in self.records]
        return {"asked": self.request.accuracy, "steps": self.discrete.time.steps, "levels": levels}

    def resume(self, control: ndarray, history: list[Table], work: dict[str, int]) -> None:
        super().resume(control, [row | {"level": row.get("level", 1)} for row in history], work)

    def _made(self, problem: ControlProblem, expected: float) -> Level:
        discrete = Discrete(problem, like=self.discrete)
        discrete.work = self.discrete.work
        return Level(discrete, self._started, max(expected, self.request.accuracy))

    def _stand_on(self, level: Level) -> None:
        self._level, self.discrete, self.control = level, level.discrete, level.optimization.control

    def take_up(self, mesh: MeshArrays | None, steps: int, levels: list[Table]) -> None:
        """The level with rank 0's mesh and these steps, which follows the `levels` or ends them."""
        grid = self._level.comm.bcast(mesh and len(mesh.cells)), steps
        self.records = list(map(Record.from_table, levels))
        if self.records and (self.records[-1].cells, self.records[-1].steps) == grid:
            self._record = self.records.pop()
        if grid != (self._level.size.cells, self._level.size.time.steps):
            self._stand_on(self._made(moved(self._first, mesh, steps), 0))

    def _share_history(self, level: Level, number: int) -> None:
        level.optimization.be_part_of(self, sum(row["level"] < number for row in self.history))

    def _optimise(self, level: Level, callback: OnRow, accuracy: float | None) -> Status:
        is_new, is_polishing = level is not self._level, bool(level.optimization.outcome)
        number = len(self.records) + 1 + is_new
        self._share_history(level, number)
        started, first_row_at = time.perf_counter(), math.inf

        def report(row: Progress) -> None:
            nonlocal first_row_at
            row["level"] = number
            if level is not self._level:
                assert self._record is not None
                self.records.append(self._record)
                self._before, self._record = self._level, None
            self._stand_on(level)
            if math.isinf(first_row_at) and not is_polishing:
                self.on_news(f"level {number}: {level.size}")
            first_row_at = min(first_row_at, time.perf_counter())
            callback(row)
            if number > 1:
                self._limits.check_clock(f"the optimisation of level {number}")

        status = level.optimise(report, accuracy)
        self._stand_on(level)
        if not is_polishing:  # the first level's first row may have waited for the compiler
            since = started if number > 1 else first_row_at
            self._limits.observe("level", level.size, time.perf_counter() - since)
        return status

    def _begin(self, callback: OnRow) -> Status:
        """A step that is far too long may have no solution."""
        start = self.control
        for retry in range(_RETRIES + 1):
            self._level.optimization.control = start
            try:
                return self._optimise(self._level, callback, None)
            except SolveError:
                if self.history or retry == _RETRIES:
                    raise
            steps = _SHORTER * self.discrete.time.steps
            self._stand_on(
                self._made(moved(self.discrete.problem, None, steps), self._level.expected)
            )
            start = None if start is None else start.repeat(_SHORTER, axis=0)
        raise AssertionError

    def _current_record(self, cost: float) -> Record:
        size, record = self._level.size, self._record
        self._record = record = record or Record(size.cells, size.time.steps, cost, 0.0)
        record.cost, record.estimate = cost, record.estimate and record.estimate.moved_to(cost)
        earlier = sum(each.seconds for each in self.records)
        record.seconds = time.perf_counter() - self._started - earlier
        return record

    def _inherited(self, level: Level) -> Estimate | None:
        if not (self.records and (before := self.records[-1].estimate)):
            return None
        cost, noise, kept = level.outcome.cost, left_to_gain(level.outcome), self.records[-1].kept
        if self.records[-1].hands_on_trial_mesh:
            before = measured_again(before, cost, noise, kept)
        return inherited(cost, level.uncontrolled, noise, before, kept)

    def _is_a_near_miss(self, level: Level) -> bool:
        """By so little that more iterations may do, which cost far less than trials."""
        estimate = self._inherited(level)
        if not (estimate and estimate.is_trusted):
            return False
        excess = estimate.size - self.request.accuracy * estimate.scale
        return 0 < excess < left_to_gain(level.outcome) / 2

    def _examine(self, level: Level, record: Record) -> dict[str, Findings]:
        """Notes in the record what speaks against any estimate."""
        findings = level.findings(self._features, is_first=not self.records)
        record.hidden = list(dict.fromkeys(key for each in findings.values() for key in each.keys))
        if level.discrete.time.tableau.order > 1:
            record.switching_early = findings["time"].switching_early
        if self._before:
            before = self.records[-1].estimate
            is_surprising = bool(before and before.is_belied_by(record.cost))
            tick = partial(self._limits.check_clock, f"level {len(self.records) + 1}")
            record.has_jumped = level.has_jumped_from(self._before, is_surprising, tick)
            self._before = None
            level.collect_garbage()
        return findings

    def _judge(self, level: Level) -> Estimate:
        """From the level before if that is enough, and else by trials."""
        cost, accuracy, records = level.outcome.cost, self.request.accuracy, self.records
        record, estimate = self._current_record(cost), self._inherited(level)
        if estimate:
            record.estimate = estimate.distrusted()  # in case a limit ends what follows
        findings = self._examine(level, record)
        is_sound = not (record.hidden or record.has_jumped)
        steps = steps_for_trial(record.cells, record.steps, records)
        trials = Trials(
            level, self._limits, self._features, findings, steps, self.on_stage, not records
        )
        before, kept = (records[-1].estimate, records[-1].kept) if records else (None, {})
        if is_sound and before and estimate:
            record.estimate = estimate
            if kept["time"] < 1 and estimate.lacks_only_time(accuracy):
                trial = trials.in_direction("time")
                estimate = with_time_shown(estimate, trial, before, kept["time"])
        if not (is_sound and estimate and estimate.meets(accuracy)):
            both = trials.in_both()
            estimate = from_trials(cost, level.uncontrolled, accuracy, both, before, kept)
        record.estimate = estimate if is_sound else estimate.distrusted()
        return record.estimate

    def _following(self, record: Record, estimate: Estimate, unit: int) -> Successor:
        level, accuracy = self._level, self.request.accuracy
        order = 1 if record.switching_early else level.discrete.time.tableau.order
        plan = partial(successor, level, estimate, accuracy, unit, order, self._features)
        for caution in _CAUTIONS:
            following = plan(caution)
            if not following.may_be_last or self._limits.fits("level", following.size, level.size):
                break
        return following

    def _advance(self, following: Successor, callback: OnRow) -> Status:
        number, before, size = len(self.records) + 2, self._level, following.size
        if number > _MOST_LEVELS:
            raise OutOfReach(f"{_MOST_LEVELS} levels have not shown the error to fall far enough")
        kind = "last level" if following.may_be_last else "level"
        self._limits.check(f"level {number}", kind, size, before.size)
        problem = moved(before.problem, following.mesh, size.time.steps)
        level = self._made(problem, following.expected)
        level.optimization.control = level.start_from(before)
        level.learn_from(before)
        level.tried, before.tried = following.tried, {}
        before.drop_states()
        accuracy = self.request.accuracy if following.may_be_last else None
        try:
            return self._optimise(level, callback, accuracy)
        except SolveError:
            if level is self._level:  # it was not the start that failed
                raise
        level.optimization.control = None
        return self._optimise(level, callback, accuracy)

    def _refine(self, callback: OnRow, status: Status) -> Status:
        accuracy = self.request.accuracy
        while status in _FINISHED:
            level = self._level
            if self._is_a_near_miss(level):
                status = self._optimise(level, callback, accuracy / _SHARPER)
            if self._judge(level).meets(accuracy) and not level.is_polished:
                status = self._optimise(level, callback, accuracy)
            record = self._current_record(level.outcome.cost)
            records, estimate = [*self.records, record], record.estimate
            self.on_news(f"level {len(records)}: {record}")
            assert estimate is not None
            if estimate.meets(accuracy) or status not in _FINISHED:
                break
            if not estimate.has_trials:  # the last iterations gained more than was thought left
                continue
            unit = records[0].steps
            record.euler_steps = remarks.euler_steps(level.size.time, unit, estimate, accuracy)
            for note in remarks.on_the_way(records):
                self.on_note(note)
            self.on_stage(f"setting up level {len(records) + 1}")
            following = self._following(record, estimate, unit)
            record.kept, record.hands_on_trial_mesh = following.kept, following.has_trial_mesh
            status = self._advance(following, callback)
        return status

    def _fall_back(self) -> None:
        """To the last level that was finished."""
        if self._before and not self._record:
            self._stand_on(self._before)
            self._record = self.records.pop()
            self.history[:] = [r for r in self.history if r["level"] <= len(self.records) + 1]

    def run(self, callback: OnRow) -> Status:
        self._run_from = time.perf_counter()
        try:
            status = self._begin(callback)
            try:
                return self._refine(callback, status)
            except (InputError, SolveError) as failure:  # the data may be bad between coarse nodes
                raise OutOfReach(f"on a finer mesh or step, {failure}") from None
        except OutOfReach as obstacle:
            self._obstacle = str(obstacle)
            self._fall_back()
            return Status.ACCURACY_NOT_REACHED

    def solution(self, status: Status) -> Solution:
        level, stopped = self._level, time.perf_counter()
        level.collect_garbage()  # a level or a trial may have been given up
        self._share_history(level, len(self.records) + 1)
        level.tried, level.optimization.control = {}, self.control
        solution = level.optimization.solution(status)
        records = [*self.records, self._current_record(solution.cost)]
        summary = solution.summary
        summary["accuracy"] = accuracy_summary(self.request.accuracy, records)
        summary["seconds"] |= {
            "setup": self._run_from - self._started,
            "optimize": stopped - self._run_from,
        }
        summary["notes"] += remarks.at_the_end(records)
        if level.size.cells > records[0].cells:
            mesh = self.mesh
            notes = remarks.on_the_mesh(self._first, mesh) if mesh else None
            summary["notes"] += level.comm.bcast(notes)
        if self._obstacle:
            summary["notes"].append(f"the accuracy was not reached: {self._obstacle}")
        return solution


def job_for(problem: ControlProblem, started: float, request: Request | None) -> Job:
    if request is None:
        return Optimization(Discrete(problem), started)
    return Refinement(problem, started, request)
