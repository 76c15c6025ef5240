"""Goes from level to level until the estimate meets the request, or a limit ends it."""

import math
import time
from collections.abc import Callable

from numpy import ndarray

from ...aliases import Table
from ...errors import InputError, SolveError
from ...meshes.arrays import MeshArrays
from ...optimizers.minimize import Status
from ...parallel import on_root
from ...problem.definition import ControlProblem
from ...problem.settings import Request
from ...stepping.discrete import Discrete
from ..optimization import Job, Optimization, Progress
from ..solution import Solution
from . import remarks
from .estimates import Estimate, from_trials, inherited
from .features import Features, data_of
from .grids import first_discrete, moved
from .level import Level
from .limits import Limits, OutOfReach
from .records import Record, accuracy_summary
from .succession import Successor, successor
from .trials import left_to_gain

OnRow = Callable[[Progress], object]
_FIRST_ERROR = 4  # times the request: what the first level is optimised for
_RETRIES, _SHORTER = 3, 4  # of a first level that cannot be solved, and of its step each time
_MOST_LEVELS = 30
_SURPRISE = 3  # times the estimate


class Refinement(Job):
    """`discrete`, `control` and the solution are those of the last level with a row of history, and
    `records` those of the levels before it.

    `on_stage` is told when a stage begins, which is a good time to save. `on_news` gets a line as
    each level begins and ends, and `on_note` what the user should know before the end.
    """

    def __init__(self, problem: ControlProblem, started: float, request: Request) -> None:
        self.request, self._first = request, problem
        self._features = Features(data_of(problem), problem.time.end)
        super().__init__(first_discrete(problem, self._features), started)
        space = self.discrete.space
        self._limits = Limits(space.comm, space.dimension, request.max_seconds, started)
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
        """On rank 0. Collective."""
        return self._level.mesh if self._level.ordered else None

    @property
    def standing(self) -> Table:
        """With `mesh`, what `take_up` needs."""
        levels = [record.as_table() for record in self.records]
        return {"asked": self.request.accuracy, "steps": self.discrete.time.steps, "levels": levels}

    def resume(self, control: ndarray, history: list[Table], work: dict[str, int]) -> None:
        super().resume(control, [row | {"level": row.get("level", 1)} for row in history], work)

    def _made(self, problem: ControlProblem, expected: float) -> Level:
        discrete = Discrete(problem)
        discrete.work = self.discrete.work
        return Level(discrete, self._started, max(expected, self.request.accuracy))

    def _stand_on(self, level: Level) -> None:
        self._level, self.discrete, self.control = level, level.discrete, level.optimization.control

    def take_up(self, mesh: MeshArrays | None, steps: int, levels: list[Table]) -> None:
        """The level with rank 0's mesh and these steps, after the other `levels`."""
        grid = self._level.comm.bcast(mesh and len(mesh.cells)), steps
        self.records = [r for r in map(Record.from_table, levels) if (r.cells, r.steps) != grid]
        if grid != (self._level.size.cells, self._level.size.time.steps):
            self._stand_on(self._made(moved(self._first, mesh, steps), 0))

    def _optimise(self, level: Level, callback: OnRow, *, is_last: bool) -> Status:
        is_new, is_polishing = level is not self._level, bool(level.optimization.outcome)
        number, optimization = len(self.records) + 1 + is_new, level.optimization
        optimization.history, optimization._started = self.history, self._started
        optimization.first_row = sum(row["level"] < number for row in self.history)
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
                self.on_stage(f"level {number}")
                self.on_news(f"level {number}: {level.size}")
            first_row_at = min(first_row_at, time.perf_counter())
            callback(row)
            if number > 1:
                self._limits.check_clock(f"level {number}")

        status = level.optimise(report, self.request.accuracy if is_last else None)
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
                return self._optimise(self._level, callback, is_last=False)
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

    def _judge(self, level: Level) -> Estimate:
        """From the level before if that is enough, and else by trials."""
        cost, accuracy, number = level.outcome.cost, self.request.accuracy, len(self.records) + 1
        record, findings = self._current_record(cost), level.findings(self._features)
        before, kept = (
            (self.records[-1].estimate, self.records[-1].kept) if self.records else (None, {})
        )
        record.notes = remarks.on_features(number, [key for each in findings for key in each.keys])
        is_surprising = bool(
            before and before.is_trusted and abs(cost - before.limit) > _SURPRISE * before.size
        )
        if self._before and level.has_jumped_from(self._before, is_surprising):
            record.notes.append(remarks.on_a_jump(number))
        self._before, is_sound = None, not record.notes
        level.collect_garbage()

        def keep(estimate: Estimate) -> Estimate:
            record.estimate = estimate if is_sound else estimate.distrusted()
            return record.estimate

        if before and before.has_trials:
            found = keep(
                inherited(cost, level.uncontrolled, left_to_gain(level.outcome), before, kept)
            )
            if found.meets(accuracy):
                return found
        trials = level.trials(
            self._features, findings, self._limits, self.on_stage, is_first=number == 1
        )
        return keep(from_trials(cost, level.uncontrolled, accuracy, trials, before, kept))

    def _advance(self, following: Successor, callback: OnRow) -> Status:
        number, before = len(self.records) + 2, self._level
        if number > _MOST_LEVELS:
            raise OutOfReach(f"{_MOST_LEVELS} levels have not shown the error to fall far enough")
        self._limits.check(f"level {number}", "level", following.size, before.size)
        self.on_stage(f"setting up level {number}")
        level = self._made(
            moved(before.problem, following.mesh, following.size.time.steps), following.expected
        )
        level.optimization.control, before.tried = level.start_from(before), {}
        level.tried = following.tried
        try:
            return self._optimise(level, callback, is_last=following.may_be_last)
        except SolveError:
            if level is self._level:
                raise
        level.optimization.control = None
        return self._optimise(level, callback, is_last=following.may_be_last)

    def _refine(self, callback: OnRow, status: Status) -> Status:
        accuracy = self.request.accuracy
        while status in (Status.CONVERGED, Status.LINE_SEARCH_FAILED):
            level = self._level
            if self._judge(level).meets(accuracy) and not level.is_polished:
                status = self._optimise(level, callback, is_last=True)
            record = self._current_record(level.outcome.cost)
            self.on_news(f"level {len(self.records) + 1}: {record}")
            assert record.estimate is not None
            if record.estimate.meets(accuracy) or status == Status.MAX_ITERATIONS:
                break
            if (
                not record.estimate.has_trials
            ):  # the last iterations have gained more than was thought left
                continue
            unit = (self.records[0] if self.records else record).steps
            following = successor(level, record.estimate, accuracy, unit, self._features)
            record.kept, record.notes = following.kept, record.notes + following.notes
            for note in remarks.news(record, self.records):
                self.on_note(note)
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
        level.tried, level.optimization.history = {}, self.history
        level.optimization.control = self.control
        solution = level.optimization.solution(status)
        records = [*self.records, self._current_record(solution.cost)]
        summary = solution.summary
        summary["accuracy"] = accuracy_summary(self.request.accuracy, records)
        summary["seconds"] |= {
            "setup": self._run_from - self._started,
            "optimize": stopped - self._run_from,
        }
        notes = remarks.lasting(records)
        if level.size.cells > records[0].cells:
            _ = level.ordered
            notes += on_root(level.comm, lambda: remarks.on_the_mesh(self._first, level.mesh))
        summary["notes"] += notes + [f"the accuracy was not reached: {self._obstacle}"] * bool(
            self._obstacle
        )
        return solution


def job_for(problem: ControlProblem, started: float, request: Request | None) -> Job:
    if request is None:
        return Optimization(Discrete(problem), started)
    return Refinement(problem, started, request)
