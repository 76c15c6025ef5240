"""Runs a solve, MPC or a simulation into its folder, so that nothing is lost if it stops."""

import functools
import math
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..analyses.accuracy.job import Refinement, job_for
from ..analyses.advice import advice
from ..analyses.controls import control_rows
from ..analyses.optimization import Job, Progress
from ..analyses.receding import RecedingHorizon
from ..analyses.simulation import Simulation
from ..analyses.solution import Solution
from ..cases.origin import Origin
from ..cases.problems import windows_from
from ..errors import InputError, SaveError, SolveError
from ..optimizers.minimize import Status
from ..parallel import deferred_interrupts, on_root
from ..problem.definition import ControlProblem
from ..problem.settings import Request
from ..runs import files
from ..runs.iterates import IterateSaver, resume
from ..runs.loading import load_problem
from ..runs.ownership import holds_run, record_of
from ..runs.saving import claimed, replacing
from ..runs.storage import read_control, versions, write_solution
from ..stepping.discrete import Discrete
from ..stepping.dynamics import Dynamics
from .console import Console, Exit, system_failure
from .destination import Destination, resume_flags
from .estimates import Pace, mpc_standing, solve_standing
from .verdict import costs, verdict


def _announce(problem: ControlProblem, dynamics: Dynamics, console: Console) -> None:
    cells, grid = dynamics.space.all_cells, dynamics.time
    console.say(f"{problem._origin.case.name}: {cells} cells, {grid.steps} steps of {grid.scheme}")


class _Output:
    """A claimed folder. A run that it holds stays whole until the new one replaces it."""

    def __init__(
        self, folder: Path, origin: Origin, resumed: Path | None, console: Console
    ) -> None:
        self.folder, self._origin, self._console = folder, origin, console
        self._notes: list[str] = []

        def has_nothing_to_lose() -> bool:
            is_unfinished = resumed == folder and not (folder / files.SUMMARY).exists()
            return is_unfinished or not holds_run(folder)

        self.in_place = on_root(console.comm, has_nothing_to_lose)

    def note(self, notes: list[str]) -> None:
        for note in notes:
            if note not in self._notes:
                self._notes.append(note)
                self._console.note(note)

    @contextmanager
    def marking_failure(self) -> Iterator[None]:
        """For a failure that leaves no fields to save."""
        try:
            yield
        except SolveError as error:
            summary = {"status": Status.SOLVE_FAILED, "message": str(error), "versions": versions()}

            def write(stage: Path) -> None:
                text = files.json_text(summary | {"notes": self._notes} | record_of(stage))
                files.write_text(stage / files.SUMMARY, text)

            if self.in_place:
                comm = self._console.comm
                with replacing(comm, self.folder, self._origin, keep_rest=True) as stage:
                    on_root(comm, lambda: write(stage))
            raise

    def save(self, solution: Solution) -> None:
        console = self._console
        self.note(solution.summary["notes"])
        console.show("saving")
        with replacing(console.comm, self.folder, self._origin.of_level(solution)) as stage:
            write_solution(stage, solution)
        if (self.folder / files.CASE_AS_RUN).exists():
            console.say(f"{files.CASE} there is yours, and stays; the run's is {files.CASE_AS_RUN}")

    def draw(self, solution: Solution) -> bool:
        self._console.show("drawing")
        from ..plots.run import draw_run  # matplotlib is slow to import

        try:
            draw_run(solution, self.folder)
        except OSError as error:
            self._console.warn(f"the run is saved, but not its pictures: {system_failure(error)}")
            return False
        return True


def _name_actuators(solution: Solution, console: Console) -> None:
    if off := solution.summary.get("actuators_off"):
        on = [name for name in solution.actuators if name not in off]
        console.say(f"actuators on: {', '.join(on) or 'none'}\nactuators off: {', '.join(off)}")


def _job(
    options: Namespace, destination: Destination, started: float, request: Request | None
) -> Job:
    problem = load_problem(destination.case)
    if options.command == "mpc":
        windows = windows_from(destination.case.data)
        return RecedingHorizon(
            Discrete(problem, windows.horizon), started, windows, problem._origin.plant
        )
    job = job_for(problem, started, request)
    if options.start:
        job.control = control_rows("--start", read_control(options.start, problem), job.discrete)
    return job


def _run_saving(job: Job, saver: IterateSaver, console: Console) -> Status:
    has_warned, pace, resumed_at = False, Pace(), max(len(job.history) - 1, 0)

    def save(now: bool) -> None:
        nonlocal has_warned
        try:
            saver.save() if now else saver.save_if_due()
        except OSError as error:  # there may be room again by the end
            if not has_warned:
                console.warn(f"could not save the iterate: {system_failure(error)}; going on")
            has_warned = True

    def report(row: Progress) -> None:
        if isinstance(job, RecedingHorizon):
            console.show(mpc_standing(row, job.window_lengths, pace))
        else:
            console.show(solve_standing(job.history, job.discrete.settings, resumed_at))
        save(now=len({each.get("level") for each in job.history[-2:]}) > 1)
        console.progress(row)

    def begin(stage: str) -> None:
        console.show(stage)
        console.progress(stage, every=0)
        save(now=True)

    if isinstance(job, Refinement):
        job.on_stage, job.on_news = begin, console.say
        job.on_note = functools.cache(lambda remark: console.say(f"so far: {remark}"))
    console.show("first window" if isinstance(job, RecedingHorizon) else "first gradient")
    try:
        return job.run(report)
    except (KeyboardInterrupt, SolveError) as error:
        console.close()  # mpiexec kills the ranks soon after an interrupt
        if not job.history:
            raise
        save(now=True)  # first, as a kill may follow
        if isinstance(error, KeyboardInterrupt):
            return Status.INTERRUPTED
        if isinstance(job, RecedingHorizon):
            raise
        console.warn(str(error))
        return Status.SOLVE_FAILED


def _beside_the_old(status: Status, folder: Path, can_resume: bool, console: Console) -> int:
    """An unfinished run replaces none."""
    is_stopped = status == Status.INTERRUPTED
    text = (
        f"{'interrupted' if is_stopped else 'NOT converged'}; the run in {folder} stays as it was"
    )
    hint = f"; the new iterate is saved, and {resume_flags(folder)} goes on" if can_resume else ""
    return console.fail(Exit.INTERRUPTED if is_stopped else Exit.NOT_CONVERGED, text + hint)


def run_job(
    options: Namespace,
    console: Console,
    destination: Destination,
    started: float,
    request: Request | None,
) -> int:
    job = _job(options, destination, started, request)
    if destination.resumed:
        resume(job, destination.resumed)
    problem = job.discrete.problem
    _announce(problem, job.discrete.dynamics, console)
    notes = advice(problem, job.discrete.dynamics)
    with claimed(console.comm, destination.claim) as folder, deferred_interrupts():
        output = _Output(folder, problem._origin, destination.resumed, console)
        if request:  # they may not hold of the last level, whose own are given at the end
            for note in notes:
                console.say(f"so far: {note}")
        else:
            output.note(notes)
        saver, was_saved = (
            IterateSaver(job, problem._origin, folder, output.in_place),
            bool(job.history),
        )
        with output.marking_failure():
            status = _run_saving(job, saver, console)
            if status in (Status.INTERRUPTED, Status.SOLVE_FAILED) and not output.in_place:
                return _beside_the_old(status, folder, saver.has_saved, console)
            console.show("final state")
            solution = job.solution(status)
        _name_actuators(solution, console)
        try:
            output.save(solution)
        except SaveError as error:
            hint = f"; {resume_flags(folder)} goes on" if saver.has_saved or was_saved else ""
            return console.fail(Exit.CANNOT_WRITE, system_failure(error) + hint)
        is_drawn = options.no_plots or output.draw(solution)
    limit, seconds = problem.optimizer.max_iterations, time.perf_counter() - started
    return verdict(solution, folder, limit, seconds, console) or (
        Exit.DONE if is_drawn else Exit.CANNOT_WRITE
    )


def run_simulation(
    options: Namespace, console: Console, destination: Destination, started: float
) -> int:
    problem = load_problem(destination.case)
    origin, control = problem._origin, options.control and read_control(options.control, problem)
    plant = origin.plant if options.plant or origin.simulates_plant else None
    simulation = Simulation(Discrete(problem), started, control, plant)
    _announce(problem, simulation.dynamics, console)
    notes = advice(problem, simulation.dynamics) + simulation.notes
    with claimed(console.comm, destination.claim) as folder, deferred_interrupts():
        saved = origin.of_plant() if plant else origin
        output = _Output(folder, saved, destination.resumed, console)
        output.note(notes)
        with output.marking_failure():
            console.show("simulating")
            solution = simulation.run()
        before = on_root(console.comm, destination.saved_cost)
        if before is not None and not math.isclose(before, solution.cost, rel_tol=1e-6):
            raise InputError(
                f"cannot resume {str(folder)!r}: it holds the simulation of another control or"
                " plant; replace it with --force"
            )
        output.save(solution)
        is_drawn = options.no_plots or output.draw(solution)
    console.say(f"{costs(solution)}\nwrote {folder}")
    return Exit.DONE if is_drawn else Exit.CANNOT_WRITE
