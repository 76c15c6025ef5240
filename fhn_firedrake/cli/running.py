"""Runs a solve, MPC or a simulation into its folder, so that nothing is lost if it stops."""

import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..analyses.advice import advice
from ..analyses.controls import control_rows
from ..analyses.optimization import Job, Optimization, Progress
from ..analyses.receding import RecedingHorizon
from ..analyses.simulation import Simulation
from ..analyses.solution import Solution
from ..cases.build import build_problem
from ..cases.problems import windows_from
from ..errors import SolveError
from ..optimizers.minimize import Status
from ..parallel import deferred_interrupts, on_root
from ..runs import files
from ..runs.iterates import IterateSaver, resume
from ..runs.storage import read_solution, versions, write_solution
from ..stepping.discrete import Discrete
from .console import Console, Exit
from .destination import Destination

_ADVICE = {
    Status.MAX_ITERATIONS: "it reached the iteration limit; --resume goes on",
    Status.LINE_SEARCH_FAILED: "no step lowers the cost: the tolerance may be too tight",
    Status.INEXACT_GRADIENT: 'the gradient is inexact here; use optimizer.gradient = "do"',
    Status.SOLVE_FAILED: "a solve failed",
}


def _announce(discrete: Discrete, console: Console) -> None:
    origin, space = discrete.problem._origin, discrete.space
    cells = space.functions.dim() // space.corners
    console.say(
        f"{origin.case.name}: {cells} cells, {discrete.time.steps} steps of {discrete.time.scheme}"
    )
    for note in advice(discrete, origin.side_names):
        console.say(f"note: {note}")


@contextmanager
def _marking_failure(folder: Path, console: Console) -> Iterator[None]:
    """For a failure that leaves no fields to save."""
    try:
        yield
    except SolveError as error:
        summary = {"status": Status.SOLVE_FAILED, "message": str(error), "versions": versions()}
        if not on_root(console.comm, (folder / files.SOLUTION).exists):
            on_root(
                console.comm,
                lambda: files.write_text(folder / files.SUMMARY, files.json_text(summary)),
            )
        raise


def _save(solution: Solution, folder: Path, options: Namespace) -> None:
    write_solution(folder, solution)
    if not options.no_plots:
        from ..plots.run import draw_run  # matplotlib is slow to import

        draw_run(solution, folder)


def _costs(solution: Solution) -> str:
    uncontrolled = solution.summary["uncontrolled_cost"]
    return f"cost {solution.cost:.6e}" + (
        f" (uncontrolled {uncontrolled:.6e})" if uncontrolled else ""
    )


def _job(options: Namespace, destination: Destination, started: float) -> Job:
    problem = build_problem(destination.case)
    if options.command == "mpc":
        windows = windows_from(destination.case.data)
        return RecedingHorizon(
            Discrete(problem, windows.horizon), started, windows, problem._origin.plant
        )
    discrete = Discrete(problem)
    start = options.start and control_rows("--start", read_solution(options.start), discrete)
    return Optimization(discrete, started, start)


def _run_saving(job: Job, folder: Path, console: Console) -> Status:
    saver, has_warned = IterateSaver(job, folder), False

    def report(row: Progress) -> None:
        nonlocal has_warned
        console.progress(row)
        try:
            saver.save_if_due()
        except OSError as error:  # there may be room again by the end
            if not has_warned:
                console.warn(console.write_failure(error))
            has_warned = True

    try:
        return job.run(report)
    except (KeyboardInterrupt, SolveError) as error:
        if not job.history:
            raise
        saver.save()  # first, as a kill may follow
        if isinstance(error, KeyboardInterrupt):
            return Status.INTERRUPTED
        if isinstance(job, RecedingHorizon):
            raise
        console.warn(str(error))
        return Status.SOLVE_FAILED


def run_job(options: Namespace, console: Console, destination: Destination, started: float) -> int:
    job = _job(options, destination, started)
    if destination.is_resumed:
        resume(job, destination.path)
    _announce(job.discrete, console)
    folder = on_root(console.comm, destination.open)
    with _marking_failure(folder, console), deferred_interrupts():
        status = _run_saving(job, folder, console)
        solution = job.solution(status)
        _save(solution, folder, options)
    rule = " by the paper's rule" if solution.summary["stopping"] == "paper" else ""
    outcome = (
        f"after {solution.iterations} iterations and {time.perf_counter() - started:.1f} s:"
        f" {_costs(solution)}, stationarity {solution.stationarity:.1e}"
    )
    if status == Status.INTERRUPTED:
        return console.fail(
            Exit.INTERRUPTED, f"interrupted {outcome}; saved in {folder}, and --resume goes on"
        )
    if status != Status.CONVERGED:
        return console.fail(
            Exit.NOT_CONVERGED, f"NOT converged {outcome}; saved in {folder}; {_ADVICE[status]}"
        )
    console.say(f"converged{rule} {outcome}\nwrote {folder}")
    return Exit.DONE


def run_simulation(
    options: Namespace, console: Console, destination: Destination, started: float
) -> int:
    problem = build_problem(destination.case)
    discrete, control = Discrete(problem), options.control and read_solution(options.control)
    simulation = Simulation(
        discrete, started, control, problem._origin.plant if options.plant else None
    )
    _announce(discrete, console)
    if control and control.times[-1] < problem.time.end * (1 - 1e-9):
        console.say(f"note: the control ends at t = {control.times[-1]:g}, and is 0 after that")
    folder = on_root(console.comm, destination.open)
    with _marking_failure(folder, console), deferred_interrupts():
        solution = simulation.run()
        _save(solution, folder, options)
    console.say(f"{_costs(solution)}\nwrote {folder}")
    return Exit.DONE
