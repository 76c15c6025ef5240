"""Exports a solution for ParaView."""

import functools
from pathlib import Path

import firedrake as fd

from ..analyses.solution import Solution
from ..parallel import on_all, on_root
from .files import partial
from .replacement import carry_over, remove, replace_folder


def export(solution: Solution, folder: Path) -> Path:
    comm, target = solution.mesh.comm, folder / "paraview"
    series = {"u": solution.control, "y": solution.y, "z": solution.z}
    series |= {"p": solution.p, "q": solution.q, "y_uncontrolled": solution.y_uncontrolled}
    named = {n: fd.Function(s[0].function_space(), name=n) for n, s in series.items() if s}

    def prepare() -> None:
        remove(partial(target))
        (partial(target) / "solution").mkdir(parents=True)

    on_root(comm, prepare)
    file = on_all(comm, lambda: fd.VTKFile(str(partial(target) / "solution.pvd"), comm=comm))
    for n, time in enumerate(solution.times):
        fields = [f.assign(series[name][n]) for name, f in named.items()]
        # Each rank writes a file of its own, after the collective part.
        on_all(comm, functools.partial(file.write, *fields, time=time))
    on_root(comm, lambda: carry_over(folder, target.name))
    on_root(comm, lambda: replace_folder(target))
    return target / "solution.pvd"
