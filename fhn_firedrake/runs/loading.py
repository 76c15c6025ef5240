"""Reads a run's folder, and a case's problem with the runs that it names. Collective."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import firedrake as fd

from ..aliases import Comm, Table
from ..analyses.solution import Solution
from ..cases.build import build_problem
from ..cases.case import Case
from ..errors import InputError
from ..fem.histories import Histories
from ..fem.space import Space
from ..parallel import kept_on_root, on_root
from ..problem.definition import ControlProblem
from ..problem.doses import DoseTable
from . import files
from .checkpoint import read_histories, read_plain_arrays
from .doses import is_table, read_doses
from .environment import prepare_compilers
from .files import SOLUTION, SUMMARY
from .inspection import check_fields_file
from .migration import histories_of_format_1, summary_of_format_1


@contextmanager
def reading(folder: Path, comm: Comm) -> Iterator[Path]:
    """Gives the place of the folder's files, and fails if a save replaces them meanwhile."""

    def state() -> tuple[Path, tuple]:
        files.read_summary(folder)
        held = files.current(folder)
        found = (held / SOLUTION).stat()
        return held, (found.st_ino, found.st_size, found.st_mtime_ns)

    before = on_root(comm, state)
    yield before[0]
    if on_root(comm, state) != before:
        raise InputError(f"{str(folder)!r} was replaced while it was read; try again")


def _read_texts(folder: Path) -> tuple[Table, list[Table]]:
    summary = files.read_summary(folder)
    check_fields_file(folder / SOLUTION)
    if summary["format"] == 1:
        summary = summary_of_format_1(summary, folder)
    return summary, files.read_history(folder)


def _read_fields(file: fd.CheckpointFile, summary: Table, history: list[Table]) -> Solution:
    space = Space(file.load_mesh(file.get_attr("/", "fhn_mesh")))
    step, count = float(file.get_attr("/", "fhn_step")), int(file.get_attr("/", "fhn_steps")) + 1
    if file.get_attr("/", "fhn_format") == 1:
        rows = histories_of_format_1(file, space, count)
    else:
        rows = read_histories(file, space)
    controls, *parts = (
        Histories(space, ((name, rows[of, name]) for of, name in rows if of == part))
        for part in ("control", "state", "adjoint", "uncontrolled")
    )
    times, (control,) = [n * step for n in range(count)], controls.values()
    solution = Solution(summary, times, control, parts[0], parts[1], parts[2], history)
    read_plain_arrays(file, solution)
    return solution


def read_solution(folder: Path, comm: Comm = fd.COMM_WORLD) -> Solution:
    prepare_compilers(comm)
    with reading(folder, comm) as held:
        path, texts = str(held / SOLUTION), on_root(comm, lambda: _read_texts(held))
        try:
            with fd.CheckpointFile(path, "r", comm=comm) as file:
                return _read_fields(file, *texts)
        except (LookupError, RuntimeError, TypeError, ValueError) as error:
            raise InputError(f"{path!r} is damaged: its fields cannot be read") from error


def read_control(path: Path, problem: ControlProblem) -> Solution | DoseTable:
    """From a run's folder, or from a table of doses."""
    comm = problem.model.mesh.comm
    if on_root(comm, lambda: is_table(path)):
        return on_root(comm, lambda: read_doses(path, list(problem.actuators)))
    return read_solution(path, comm)


def _read_run(folder: Path, comm: Comm) -> tuple[Solution, dict[Path, bytes]]:
    with reading(folder, comm) as held:
        solution = read_solution(folder, comm)
        contents = kept_on_root(
            comm, lambda: {folder / n: (held / n).read_bytes() for n in (SOLUTION, SUMMARY)}
        )
    return solution, contents or {}


def load_problem(case: Case, comm: Comm = fd.COMM_WORLD) -> ControlProblem:
    prepare_compilers(comm)
    return build_problem(case, comm, _read_run)
