"""`fhn reproduce`: finds what is left to solve, shares it out, and writes the report."""

import multiprocessing
import os
import signal
import time
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path

from ..errors import InputError, SolveError
from ..paper.plan import Task, parts, with_solves
from ..paper.store import Store
from ..parallel import on_all, on_root
from ..problem import checks
from ..runs import files
from ..runs.folder import check_writable
from ..runs.ownership import holds_run
from .console import Console, Exit
from .progress import Standing
from .start import load_libraries


def _carry_out(task: Task, store: Store) -> Task:
    load_libraries()
    from ..paper.tasks import carry_out

    carry_out(task, store)
    return task


def _in_processes(tasks: list[Task], store: Store, jobs: int) -> Iterator[Task]:
    ignore_ctrl_c = signal.SIGINT, signal.SIG_IGN
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(jobs, context, signal.signal, ignore_ctrl_c) as pool:
        try:
            for future in as_completed([pool.submit(_carry_out, task, store) for task in tasks]):
                yield future.result()
        except BrokenProcessPool:
            raise SolveError("a worker was killed, perhaps for memory; try --jobs 1") from None
        except BaseException:
            for worker in multiprocessing.active_children():
                worker.kill()
            raise


def _pending(names: list[str], tasks: list[Task], folder: Path, force: bool) -> list[Task]:
    check_writable(folder)
    if holds_run(folder):
        raise InputError(f"--out {str(folder)!r} holds the run of another command")
    store = Store(folder)
    if not store.folder.is_dir():  # nothing there is ours
        written = [f"{name}.{kind}" for name in names for kind in ("csv", "png", "pdf")]
        if taken := [name for name in (files.REPORT, *written) if (folder / name).exists()]:
            raise InputError(f"--out {str(folder)!r} has your own {taken[0]}, which would be lost")
    store.folder.mkdir(parents=True, exist_ok=True)
    for task in with_solves(tasks) if force else []:
        store.path(task).unlink(missing_ok=True)
    return sorted((task for task in tasks if task not in store), key=lambda task: -task.effort)


def reproduce(options: Namespace, console: Console) -> int:
    known, comm = parts(quick=options.quick, full=options.full), console.comm
    if options.list:
        console.say("rough minutes on one core, for each part alone; parts share their solves")
        for name, part in known.items():
            console.say(f"{name:<9} {part.minutes:>5g}   {part.title}")
        return Exit.DONE
    names = [name.lower() for name in options.names]
    for name in names:
        checks.choice("the part", name, known)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    jobs = (cores or 1) if options.jobs is None else options.jobs
    checks.count("--jobs", jobs, least=1)

    chosen = {name: part for name, part in known.items() if name in names or not names}
    folder = options.out or Path("results/paper-quick" if options.quick else "results/paper")
    tasks = list(dict.fromkeys(task for part in chosen.values() for task in part.tasks))
    pending = on_root(comm, lambda: _pending(list(chosen), tasks, folder, options.force))
    console.say(f"{len(pending)} of {len(tasks)} tasks to do, in {folder}")
    store, started = Store(folder), time.perf_counter()

    console.show("setting up")
    if comm.size > 1:
        load_libraries()  # collective, so also on a rank that gets no task

    def work() -> None:
        mine = pending[comm.rank :: comm.size]
        if comm.size == 1 and min(jobs, len(mine)) > 1:
            finished = _in_processes(mine, store, jobs)
        else:
            finished = (_carry_out(task, store) for task in mine)
        done, total = 0.0, sum(task.effort for task in mine)
        console.show(Standing(f"0/{len(mine)} tasks", fraction=0))
        for count, task in enumerate(finished, start=1):
            done, seconds = done + task.effort, time.perf_counter() - started
            # Efforts are rough, and the first tasks to end have had others running beside them.
            left = seconds * (total - done) / done if count > max(jobs, 2) else None
            console.show(Standing(f"{count}/{len(mine)} tasks", (), done / total, left))
            console.progress(f"{count}/{len(mine)} at {seconds:.0f} s: {task.key}", every=0)
        if comm.size > 1:
            console.show("waiting for the other ranks")

    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        on_all(comm, work)
    finally:
        signal.signal(signal.SIGTERM, before)
    console.show("writing the report")
    from ..paper.report import write_report

    # The report also shows the parts that earlier calls finished.
    def write() -> None:
        done = {n: part for n, part in known.items() if all(task in store for task in part.tasks)}
        write_report(folder, done, store, options.quick)

    on_root(comm, write)
    console.say(f"wrote {folder / 'report.html'} after {time.perf_counter() - started:.0f} s")
    return Exit.DONE
