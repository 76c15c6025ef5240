"""A case's problem, with the earlier runs that it takes fields from."""

from pathlib import Path

import firedrake as fd

from ..aliases import Comm
from ..analyses.solution import Solution
from ..cases.build import build_problem
from ..cases.case import Case
from ..parallel import kept_on_root
from ..problem.definition import ControlProblem
from .environment import prepare_compilers
from .files import SOLUTION, SUMMARY
from .storage import read_solution, reading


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
