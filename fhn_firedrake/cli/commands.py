"""The commands. Each checks what it can before it imports Firedrake, which takes seconds."""

import time
from argparse import Namespace
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path

from ..cases.case import Case, bundled_cases, parse_setting, read_case
from ..cases.problems import windows_from
from ..cases.unread import refuse_unread_settings
from ..errors import InputError, suggestion
from ..formulas.expressions import parse
from ..parallel import deferred_interrupts, on_root
from ..problem.settings import Request
from ..problem.time import TimeGrid
from ..runs import files
from ..runs.folder import check_writable
from .console import Console, Exit
from .destination import Destination
from .progress import Stages
from .start import set_up


def _checked(options: Namespace, console: Console, check: Callable[[Case], object]) -> Destination:
    def on_rank_0() -> Destination:
        case = read_case(options.case, dict(map(parse_setting, options.set)))
        asks_plant = getattr(options, "plant", True) or case.data.get("simulate", {}).get("plant")
        try:
            refuse_unread_settings(case, runs_plant=bool(asks_plant))
        except InputError as error:
            raise InputError(f"{options.case}: {error}") from None
        check(case)
        return Destination.checked(options, case)

    return on_root(console.comm, on_rank_0)


def _request(options: Namespace, destination: Destination) -> Request:
    """A run that is resumed keeps its accuracy, unless another is given."""
    if options.command == "mpc":
        return Request()
    accuracy = destination.saved_accuracy() if options.accuracy is None else options.accuracy
    data = destination.case.data
    stopping = data.get("optimizer", {}).get("stopping") if options.command == "solve" else ""
    return Request.of(accuracy, options.max_seconds, TimeGrid(**data["time"]).scheme, stopping)


def _optimize(options: Namespace, console: Console, check: Callable[[Case], object]) -> int:
    started, destination = time.perf_counter(), _checked(options, console, check)
    request = on_root(console.comm, lambda: _request(options, destination))
    if on_root(console.comm, lambda: destination.is_converged(request)):
        console.say(f"{destination.path} has converged already")
        return Exit.DONE
    set_up(console)
    from .running import run_job

    return run_job(options, console, destination, started, request)


def _check_control(path: Path | None, case: Case) -> None:
    if path is None:
        return
    from ..runs.doses import is_table, read_doses

    if is_table(path):
        table = read_doses(path, list(case.data.get("actuators", {})))
        table.on_steps(TimeGrid(**case.data["time"]))
    else:
        files.read_summary(path)


def solve(options: Namespace, console: Console) -> int:
    return _optimize(options, console, lambda case: _check_control(options.start, case))


def mpc(options: Namespace, console: Console) -> int:
    return _optimize(options, console, lambda case: windows_from(case.data))


def simulate(options: Namespace, console: Console) -> int:
    def check(case: Case) -> None:
        _check_control(options.control, case)
        if options.plant and not case.data.get("mpc", {}).get("plant"):
            raise InputError("--plant needs an [mpc.plant] section in the case")

    started, destination = time.perf_counter(), _checked(options, console, check)
    request = on_root(console.comm, lambda: _request(options, destination))
    set_up(console)
    from .running import run_simulation

    return run_simulation(options, console, destination, started, request)


def gradients(options: Namespace, console: Console) -> int:
    destination = _checked(options, console, lambda _: None)
    set_up(console)
    from ..api import _compare_gradients
    from ..runs.loading import load_problem
    from ..runs.saving import claimed, replacing

    problem, stages = load_problem(destination.case), Stages(console)
    console.say("the witness is Firedrake's own stock tape, which is slow; it runs only once")
    with deferred_interrupts():
        report = _compare_gradients(problem, stages.step, stages.advance)
    console.show("writing the report")
    comm, origin = console.comm, problem._origin
    with claimed(comm, destination.claim) as folder, replacing(comm, folder, origin) as stage:
        report._write(stage)
    console.close()
    console.say(f"{report}\nwrote {folder / files.REPORT}")
    return Exit.DONE


def _check_run(options: Namespace, console: Console) -> None:
    on_root(console.comm, lambda: files.read_summary(options.run))
    on_root(console.comm, lambda: check_writable(options.out or options.run))


def certify(options: Namespace, console: Console) -> int:
    _check_run(options, console)
    set_up(console)
    from .. import api
    from ..analyses.certificate import CertificateOptions

    wanted = {each.name: getattr(options, each.name) for each in fields(CertificateOptions)}
    with deferred_interrupts():
        certificate = api.certify(options.run, callback=Stages(console).step, **wanted)
    console.say(f"\n{certificate}\n\nwrote {certificate.save(options.out or options.run)}")
    if certificate.figures["verdict"] == "eigensolver_not_converged":
        return console.fail(Exit.NOT_CONVERGED, "the eigensolver did not converge")
    return Exit.DONE


def plot(options: Namespace, console: Console) -> int:
    _check_run(options, console)
    words = [word for text in options.times or [] for word in text.split(",") if word.strip()]
    times = [parse("--times", word).tree for word in words]
    if not all(isinstance(each, float) for each in times):
        raise InputError(f"--times must be numbers, not {' '.join(words)}")
    set_up(console)
    console.show("drawing")
    from ..results import Result
    from ..runs.loading import read_solution

    result, folder = Result.of(read_solution(options.run)), options.out or options.run
    wanted = {name: getattr(options, name) for name in ("animate", "paraview", "species")}
    result.plot(folder, times=times or None, **wanted)
    console.say(f"wrote pictures to {folder}")
    return Exit.DONE


def mesh(options: Namespace, console: Console) -> int:
    from .mesh import show_mesh

    on_root(console.comm, lambda: show_mesh(options, console))
    return Exit.DONE


def reproduce(options: Namespace, console: Console) -> int:
    from .reproduce import reproduce as run

    return run(options, console)


def example(options: Namespace, console: Console) -> int:
    texts = {name: path.read_text(encoding="utf-8") for name, path in bundled_cases().items()}
    if options.name is None:
        for name, text in texts.items():
            console.say(f"{name:<12} {text.splitlines()[0].lstrip('# ')}")
    elif options.name.lower() in texts:
        console.say(texts[options.name.lower()].rstrip())
    else:
        hint = suggestion(options.name, texts)
        raise InputError(f"there is no bundled case {options.name!r}; {hint}")
    return Exit.DONE
