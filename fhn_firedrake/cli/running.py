"""Runs a solve, MPC or a simulation into its folder, so that nothing is lost if it stops."""

import time
from argparse import Namespace

from ..adaptivity.ladder import Ladder
from ..aliases import OnStage
from ..analyses.accuracy import Held
from ..analyses.advice import first_advice
from ..analyses.controls import control_rows
from ..analyses.optimization import Progress
from ..analyses.optimum import Optimum
from ..analyses.receding import Mpc, window_lengths
from ..analyses.simulation import Simulation
from ..cases.case import Case
from ..cases.problems import windows_from
from ..errors import InputError, SaveError, SolveError
from ..optimizers.minimize import Status
from ..parallel import on_root
from ..problem.settings import Request
from ..runs.iterates import IterateSaver, resume
from ..runs.loading import load_problem, read_control, read_solution
from .console import Console, Exit, system_failure
from .destination import Destination, resume_flags
from .output import output_to
from .progress import Pace, mpc_standing, solve_standing
from .verdict import (
    announce,
    beside_the_old,
    level_text,
    name_actuators,
    simulation_verdict,
    verdict,
)

_SILENT_SOLVES, _SILENT_SECONDS = 3, 5.0


def _job(options: Namespace, case: Case, started: float, request: Request) -> Held:
    problem = load_problem(case)
    if options.command == "mpc":
        windows = windows_from(case.data)
        return Mpc(problem, started, windows, problem._origin.plant, request)
    job = Optimum(problem, started, request)
    if options.start:
        job.control = control_rows("--start", read_control(options.start, problem), job.discrete)
    return job


def _follow(ladder: Ladder, console: Console, begin: OnStage) -> None:
    ladder.on_stage = begin
    if not ladder.is_named:
        ladder.on_level = lambda level: console.say(level_text(level))


def _run_saving(job: Held, saver: IterateSaver, console: Console) -> Status:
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
        if isinstance(job, Mpc):
            console.show(
                mpc_standing(row, window_lengths(job.windows, job.discrete.time.steps), pace)
            )
        else:
            console.show(solve_standing(job.history, job.discrete.problem.optimizer, resumed_at))
        save(now=len({each.get("level") for each in job.history[-2:]}) > 1)
        console.progress(row)

    def begin(stage: str) -> None:
        console.begin(stage)
        if job.history:
            save(now=True)

    def solving() -> None:
        """A line search can take many solves, and prints no row."""
        if job.history:
            since = job.work.state_solves - job.history[-1]["state_solves"]
            if since >= _SILENT_SOLVES:
                console.show(text := f"iteration {len(job.history)}: {since} solves so far")
                console.progress(text, every=_SILENT_SECONDS)

    job.on_solve = solving
    _follow(job.ladder, console, begin)
    console.show("first window" if isinstance(job, Mpc) else "first gradient")
    try:
        return job.run(report)
    except (KeyboardInterrupt, SolveError) as error:
        console.close()  # mpiexec kills the ranks soon after an interrupt
        if not job.history:
            raise
        save(now=True)  # first, as a kill may follow
        if isinstance(error, KeyboardInterrupt):
            return Status.INTERRUPTED
        if isinstance(job, Mpc):
            raise
        console.warn(str(error))
        return Status.SOLVE_FAILED


def run_job(
    options: Namespace,
    console: Console,
    destination: Destination,
    started: float,
    request: Request,
) -> int:
    job = _job(options, destination.case, started, request)
    if destination.resumed:
        resume(job, destination.resumed)
    problem = job.discrete.problem
    announce(job.discrete, console)
    notes, was_saved = first_advice(job.discrete), bool(job.history)
    with output_to(destination, problem._origin, console) as output:
        console.note(*notes)
        folder = output.folder
        saver = IterateSaver(job, problem._origin, folder, output.in_place)
        status = _run_saving(job, saver, console)
        if status in (Status.INTERRUPTED, Status.SOLVE_FAILED) and not output.in_place:
            return beside_the_old(status, folder, saver.has_saved, console)
        console.show("final state")
        name_actuators(solution := job.solution(status), console)
        try:
            written = output.save(solution, draws=not options.no_plots)
        except SaveError as error:
            hint = f"; {resume_flags(folder)} goes on" if saver.has_saved or was_saved else ""
            return console.fail(Exit.CANNOT_WRITE, system_failure(error) + hint)
    limit, seconds = problem.optimizer.max_iterations, time.perf_counter() - started
    return verdict(solution, folder, limit, seconds, console) or written


def _would_replace_another(simulation: Simulation, destination: Destination) -> bool:
    comm, held = simulation.discrete.space.comm, destination.resumed
    if held is None or not on_root(comm, destination.holds_a_result):
        return False
    return not simulation.repeats(read_solution(held, comm))


def run_simulation(
    options: Namespace, console: Console, destination: Destination, started: float, request: Request
) -> int:
    problem = load_problem(destination.case)
    origin, control = problem._origin, options.control and read_control(options.control, problem)
    plant = origin.plant if options.plant or origin.simulates_plant else None
    simulation = Simulation(problem, started, control, plant, request)
    announce(simulation.discrete, console)
    notes = first_advice(simulation.discrete) + simulation.notes
    with output_to(destination, origin.of_plant() if plant else origin, console) as output:
        console.note(*notes)
        console.show("simulating")
        _follow(simulation.ladder, console, console.begin)
        if _would_replace_another(simulation, destination):
            raise InputError(
                f"cannot resume {str(output.folder)!r}: it holds the simulation of another control"
                " or plant; replace it with --force"
            )
        solution = simulation.run()
        written = output.save(solution, draws=not options.no_plots)
    return simulation_verdict(solution, output.folder, console) or written
