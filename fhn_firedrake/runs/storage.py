"""Writes a solution to a run's folder, and reads it back. All of this is collective."""

import errno
import importlib.metadata
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.mesh import MeshGeometry
from firedrake.petsc import PETSc

from ..aliases import Comm
from ..analyses.solution import Solution
from ..errors import InputError
from ..fem.histories import Histories
from ..fem.space import Space
from ..parallel import on_root
from ..problem.definition import ControlProblem
from ..problem.doses import DoseTable
from ..version import __version__
from . import files
from .amplitudes import add_actuators, read_actuators, stored_bytes
from .doses import doses_text, is_table, read_doses
from .environment import prepare_compilers
from .inspection import check_fields_file
from .ownership import record_of

_FIELDS = {
    "u": "control",
    "y": "y",
    "z": "z",
    "p": "p",
    "q": "q",
    "y_uncontrolled": "y_uncontrolled",
}
_SERIES_LENGTH = 8000  # CheckpointFile lists a series in an HDF5 attribute, of at most 64 KiB


def _slot(name: str, n: int) -> dict[str, str | int]:
    series, index = divmod(n, _SERIES_LENGTH)
    return {"name": f"{name}_{series}" if series else name, "idx": index}


def versions() -> dict[str, str]:
    packages = ("firedrake", "pyadjoint-ad", "petsc4py", "numpy")
    own = {"fhn_firedrake": __version__, "python": platform.python_version()}
    return own | {name: importlib.metadata.version(name) for name in packages}


class _CheckpointWriter(fd.CheckpointFile):
    """For Functions of one space. Firedrake would go over the space and its mesh again for each,
    which takes longer than writing their values."""

    _has_space = _has_topology = False

    def _save_function_space(self, space: fd.FunctionSpace) -> None:
        if not self._has_space:
            super()._save_function_space(space)
            self._has_space = True

    def _save_mesh_topology(self, mesh: MeshGeometry) -> None:
        if not self._has_topology:
            super()._save_mesh_topology(mesh)
            self._has_topology = True


def _write_fields(solution: Solution, path: Path) -> None:
    mesh = solution.mesh
    try:
        with _CheckpointWriter(str(path), "w", comm=mesh.comm) as file:
            file.save_mesh(mesh)
            for name, attribute in _FIELDS.items():
                for n, function in enumerate(getattr(solution, attribute)):
                    file.save_function(function, **_slot(name, n))
            file.set_attr("/", "fhn_format", files.FORMAT)
            file.set_attr("/", "fhn_mesh", mesh.name)
            file.set_attr("/", "fhn_steps", len(solution.times) - 1)
            file.set_attr("/", "fhn_step", solution.times[1])
            stored = [name for name, attribute in _FIELDS.items() if getattr(solution, attribute)]
            file.set_attr("/", "fhn_fields", " ".join(stored))
    except (PETSc.Error, RuntimeError) as error:
        raise OSError(errno.EIO, "HDF5 could not write the fields") from error


def write_solution(stage: Path, solution: Solution) -> None:
    """Into a new folder."""
    comm, path = solution.mesh.comm, stage / files.SOLUTION
    count = sum(len(getattr(solution, attribute)) for attribute in _FIELDS.values())
    size = (8 * solution.y[0].function_space().dim() + 200) * (count + 30) + 500_000

    def write_texts() -> None:
        if solution.history:
            files.write_text(stage / files.HISTORY, files.csv_text(solution.history))
        if solution.actuators:
            files.write_text(stage / files.DOSES, doses_text(solution.times, solution.actuators))
        summary = {"versions": versions()} | solution.summary | record_of(stage)
        files.write_text(stage / files.SUMMARY, files.json_text(summary))
        files.reserve(path, size + stored_bytes(solution))

    on_root(comm, write_texts)
    _write_fields(solution, path)
    if solution.actuators:
        on_root(comm, lambda: add_actuators(path, solution))


@contextmanager
def reading(folder: Path, comm: Comm) -> Iterator[Path]:
    """Gives the place of the folder's files, and fails if a save replaces them meanwhile."""

    def state() -> tuple[Path, tuple]:
        files.read_summary(folder)
        held = files.current(folder)
        found = (held / files.SOLUTION).stat()
        return held, (found.st_ino, found.st_size, found.st_mtime_ns)

    before = on_root(comm, state)
    yield before[0]
    if on_root(comm, state) != before:
        raise InputError(f"{str(folder)!r} was replaced while it was read; try again")


def _read_fields(path: Path, comm: Comm) -> tuple[list[float], dict[str, list[fd.Function]]]:
    with fd.CheckpointFile(str(path), "r", comm=comm) as file:
        mesh = file.load_mesh(file.get_attr("/", "fhn_mesh"))
        steps = range(int(file.get_attr("/", "fhn_steps")) + 1)
        fields = {
            _FIELDS[name]: [file.load_function(mesh, **_slot(name, n)) for n in steps]
            for name in file.get_attr("/", "fhn_fields").split()
        }
        return [n * float(file.get_attr("/", "fhn_step")) for n in steps], fields


def read_solution(folder: Path, comm: Comm = fd.COMM_WORLD) -> Solution:
    prepare_compilers(comm)
    with reading(folder, comm) as held:
        path = held / files.SOLUTION
        summary, history = on_root(
            comm, lambda: (files.read_summary(held), files.read_history(held))
        )
        on_root(comm, lambda: check_fields_file(path))
        try:
            times, fields = _read_fields(path, comm)
            actuators, sites = on_root(comm, lambda: read_actuators(path))
        except (KeyError, RuntimeError, TypeError, ValueError) as error:
            raise InputError(f"{str(path)!r} is damaged: its fields cannot be read") from error
    space = Space(fields["y"][0].function_space().mesh())

    def histories(**stored: str) -> Histories:
        found = {name: fields[key] for name, key in stored.items() if key in fields}
        return Histories(space, ((n, np.array([f.dat.data_ro for f in found[n]])) for n in found))

    parts = histories(y="y", z="z"), histories(y="p", z="q"), histories(y="y_uncontrolled")
    solution = Solution(summary, times, fields["control"], *parts, history=history)
    solution.actuators, solution._sites = actuators, sites
    return solution


def read_control(path: Path, problem: ControlProblem) -> Solution | DoseTable:
    """From a run's folder, or from a table of doses."""
    comm = problem.model.mesh.comm
    if on_root(comm, lambda: is_table(path)):
        return on_root(comm, lambda: read_doses(path, list(problem.actuators)))
    return read_solution(path, comm)
