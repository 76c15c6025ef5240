"""Exports a solution for ParaView."""

import importlib.util
import shutil
from pathlib import Path

import firedrake as fd

from ..analyses.solution import Solution
from ..errors import InputError
from ..parallel import on_root
from .files import partial


def check_vtk() -> None:
    if importlib.util.find_spec("vtkmodules") is None:
        raise InputError("the export to ParaView needs the vtk package: pip install vtk")


def export(solution: Solution, folder: Path) -> Path:
    check_vtk()
    comm, target = solution.mesh.comm, folder / "paraview"
    series = {"u": solution.control, "y": solution.y, "z": solution.z}
    series |= {"p": solution.p, "q": solution.q, "y_uncontrolled": solution.y_uncontrolled}
    named = {n: fd.Function(s[0].function_space(), name=n) for n, s in series.items() if s}
    on_root(comm, lambda: shutil.rmtree(partial(target), ignore_errors=True))
    file = fd.VTKFile(str(partial(target) / "solution.pvd"), comm=comm)
    for n, time in enumerate(solution.times):
        file.write(*(f.assign(series[name][n]) for name, f in named.items()), time=time)

    def replace() -> None:
        shutil.rmtree(target, ignore_errors=True)
        partial(target).rename(target)

    on_root(comm, replace)
    return target / "solution.pvd"
