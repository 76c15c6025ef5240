"""The functions of the Python interface.

None of them records on the user's tape or prints. Under MPI all ranks call them, and a callback
is called on rank 0 alone.
"""

import os
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TypeAlias, TypeVar

import firedrake as fd
from pyadjoint import ReducedFunctional, get_working_tape, no_annotations, set_working_tape

from .aliases import Comm, OnStage, OnStep, Value
from .analyses.accuracy import Held, resolved
from .analyses.controls import GivenControl, control_rows
from .analyses.optimization import Progress
from .analyses.optimum import Optimum
from .analyses.receding import Mpc
from .analyses.simulation import Simulation
from .analyses.solution import Solution
from .cases.case import Case, read_case
from .cases.problems import windows_from
from .cases.statement import Statement, simulation_statement, statement, with_origin
from .cases.unread import refuse_unread_settings
from .errors import InputError
from .formulas.expressions import formula, parse
from .functionals.block import record_fast_tape
from .parallel import kept_on_root, on_root
from .problem import checks
from .problem.definition import ControlProblem
from .problem.model import Model
from .problem.settings import Request
from .results import Certificate, Folder, GradientReport, Result
from .runs import files
from .runs.environment import prepare_compilers
from .runs.loading import load_problem, read_control, read_solution, reading
from .runs.ownership import saved_case
from .stepping.horizon import Horizon

News = TypeVar("News")
Start: TypeAlias = GivenControl | Folder | None
OnRow = Callable[[Progress], object] | None


def _on_rank_0(
    callback: Callable[[News], object] | None, problem: ControlProblem
) -> Callable[[News], object]:
    # Collective also without a callback, since a program may give one on rank 0 alone.
    return lambda news: kept_on_root(problem.model.mesh.comm, lambda: callback and callback(news))


def _opened(control: Start, problem: ControlProblem) -> GivenControl:
    """Text is a formula if it reads as one and names no folder."""
    comm = problem.model.mesh.comm
    if isinstance(control, str) and not on_root(comm, lambda: os.path.isdir(control)):
        with suppress(InputError):
            parse("", formula(control, problem.model.scope))
            return control
    if isinstance(control, str | os.PathLike):
        return read_control(Path(control).expanduser(), problem)
    return control


def _taken(problem: ControlProblem) -> ControlProblem:
    checks.instance_of("the problem", problem, ControlProblem)
    prepare_compilers(problem.model.mesh.comm)
    return with_origin(problem)


def _result(solution: Solution, stated: Statement) -> Result:
    result = Result.of(solution)
    if isinstance(stated, dict):
        result.summary |= stated
    else:
        result._origin = stated.of_level(solution)
    return result


def _finish(job: Held, callback: OnRow, stated: Statement) -> Result:
    status = job.run(_on_rank_0(callback, job.discrete.problem))
    result = _result(job.solution(status), stated)
    if result.problem and result.problem._origin is not result._origin:
        result.problem = result.problem._from(result._origin)
    return result


@no_annotations
def load(
    case: Folder, settings: Mapping[str, Value] | None = None, *, comm: Comm | None = None
) -> ControlProblem:
    """The problem of a case file or a bundled case. `settings` is as in {"domain.h": 0.25}."""
    comm = fd.COMM_WORLD if comm is None else comm

    def read() -> Case:
        found = read_case(case, settings)
        refuse_unread_settings(found, gives_mesh=True)
        return found

    problem = load_problem(on_root(comm, read), comm)
    if problem._origin.refusal:
        raise InputError(problem._origin.refusal)
    return problem


@no_annotations
def load_result(folder: Folder, *, comm: Comm | None = None) -> Result:
    """A saved run. Its `problem` is None unless the folder has a case file."""
    path, comm = Path(folder).expanduser(), fd.COMM_WORLD if comm is None else comm
    with reading(path, comm) as held:
        result = Result.of(read_solution(path, comm))
        if case := on_root(comm, lambda: saved_case(held)):
            problem = load_problem(case, comm)
            origin = problem._origin
            # The case of a plant's simulation may not say that it was the plant's.
            is_plants = result.status == "simulated" and result.summary.get("plant")
            if is_plants and origin.plant and not origin.plant_stands_in:
                origin = origin.of_plant()
            result.problem, result._origin = problem._from(origin), origin
    return result


@no_annotations
def optimize(
    problem: ControlProblem,
    *,
    start: Start = None,
    callback: OnRow = None,
    accuracy: float | None = None,
    max_seconds: float | None = None,
) -> Result:
    """Finds the optimal control. Check the result's `status`: not converging raises nothing.

    `start` is a result or its folder, on any mesh, a field, or a list with a field for each step.
    For actuators it may be a table's file, or map each name to a number, a formula in t or a list.
    `callback` gets each row of the history.

    Unless a scheme is named, the cost is the true one of that control, to 1%. With an `accuracy`,
    it is within that share of the optimum of any control, whose mesh and step are refined for that;
    the result's `problem` has the last of them. Nothing is refined if `max_seconds` would be
    exceeded.
    """
    problem = _taken(problem)
    request = Request.of(accuracy, max_seconds, problem.time.scheme, problem.optimizer.stopping)
    job = Optimum(problem, time.perf_counter(), request)
    if start is not None:
        job.control = control_rows("the start", _opened(start, problem), job.discrete)
    return _finish(job, callback, statement(problem))


@no_annotations
def simulate(
    problem: ControlProblem,
    control: Start = None,
    *,
    plant: Model | None = None,
    accuracy: float | None = None,
    max_seconds: float | None = None,
) -> Result:
    """The state and the cost for a control, given as `start` is to `optimize`, or for none.

    With `plant`, the state follows that model, and the targets stay the problem's. Unless a scheme
    is named, the cost and each species are right to 1%, or to another `accuracy`.
    """
    started, problem = time.perf_counter(), _taken(problem)
    if plant is None and problem._origin and problem._origin.simulates_plant:
        plant = problem._origin.plant
    simulation = Simulation(
        problem,
        started,
        _opened(control, problem),
        plant,
        Request.of(accuracy, max_seconds, problem.time.scheme),
    )
    stated = simulation_statement(problem, plant)
    return _result(simulation.run(), stated)


@no_annotations
def mpc(
    problem: ControlProblem,
    *,
    horizon: int | None = None,
    apply: int | None = None,
    plant: Model | None = None,
    callback: OnRow = None,
) -> Result:
    """Plans `horizon` steps ahead, applies `apply` of them to `plant`, and plans again.

    What is not given comes from the case's [mpc] section. `callback` gets a row per window.
    """
    problem = _taken(problem)
    started, origin = time.perf_counter(), problem._origin
    given = checks.builtin({"horizon": horizon, "apply": apply})
    section = origin.case.data.get("mpc", {}) if origin else {}
    section = section | {key: value for key, value in given.items() if value is not None}
    windows = windows_from({"mpc": section})
    plant = plant or (origin and origin.plant)
    job = Mpc(problem, started, windows, plant, Request())
    return _finish(job, callback, statement(problem, plant, mpc=section))


@no_annotations
def reduced_functional(problem: ControlProblem, control: Start = None) -> ReducedFunctional:
    """The cost without its L1 term, as a pyadjoint ReducedFunctional on a tape of its own.

    Its controls are the N Functions u_1 to u_N, and it is recorded at `control`, by default 0.
    With actuators, each holds their amplitudes in one step, in the order of `problem.actuators`.
    Unless a scheme is named, it keeps the resolution at which that control's cost is right to 1%.
    """
    problem = _taken(problem)
    if get_working_tape() is None:  # pyadjoint's optimisers expect one, though they use ours
        set_working_tape()
    given = 0.0 if control is None else _opened(control, problem)
    rows = partial(control_rows, "the control", given)
    discrete = resolved(problem, rows)
    return record_fast_tape(Horizon(discrete), rows(discrete))


@no_annotations
def compare_gradients(
    problem: ControlProblem, *, callback: OnStage | None = None
) -> GradientReport:
    """Compares the hand-written gradient with pyadjoint's. `callback` gets each stage's name."""
    return _compare_gradients(_taken(problem), callback, lambda *_: None)


def _compare_gradients(
    problem: ControlProblem, callback: OnStage | None, on_step: OnStep
) -> GradientReport:
    from .analyses.gradient_comparison import gradient_figures
    from .reports.gradients import answer

    figures, fields = gradient_figures(problem, _on_rank_0(callback, problem), on_step)
    name = problem._origin.case.name if problem._origin else "a problem built in Python"
    return GradientReport({"answer": answer(figures)} | figures, name, fields, problem.model.units)


@no_annotations
def certify(
    result: Result | Folder,
    *,
    refine: int = 0,
    bfgs: bool = False,
    max_hessian_actions: int = 2000,
    callback: OnStage | None = None,
    sharp: bool = False,
) -> Certificate:
    """The second-order check of a result's control, and estimates of its errors.

    `refine` halves the mesh that many times first. `bfgs` adds the paper's estimate of delta.
    `callback` gets the name of the stage, at each of its steps. `sharp` finds delta itself by
    Lanczos on the whole Hessian, where the curvature test would only enclose it.
    """
    from .analyses.certificate import CertificateOptions, certificate_figures
    from .reports.certificate import statement

    options = CertificateOptions(refine, bfgs, max_hessian_actions, sharp)
    run = result if isinstance(result, Result) else load_result(result)
    if run.problem is None:
        raise InputError(
            f"the run has no {files.CASE}, as its problem has parts that only Python can state;"
            " there, call certify(simulate(problem, folder))"
        )
    figures = certificate_figures(run.problem, run, options, _on_rank_0(callback, run.problem))
    figures |= {"run_status": run.status, "statement": statement(figures)}
    return Certificate(figures, run.mesh.comm)
