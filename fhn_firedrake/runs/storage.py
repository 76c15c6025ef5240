"""Writes a solution to a run's folder, and reads it back. All of this is collective."""

import errno
import importlib.metadata
import platform
from pathlib import Path
from typing import Any

import firedrake as fd
from firedrake.petsc import PETSc

from .. import __version__
from ..analyses.solution import Solution
from ..errors import InputError
from ..parallel import on_all, on_root
from . import files

_FIELDS = {
    "u": "control",
    "y": "y",
    "z": "z",
    "p": "p",
    "q": "q",
    "y_uncontrolled": "y_uncontrolled",
}
_SERIES_LENGTH = 8000  # CheckpointFile lists a series in an HDF5 attribute, of at most 64 KiB


def _slot(name: str, n: int) -> dict[str, Any]:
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

    def _save_function_space(self, space: Any) -> None:
        if not self._has_space:
            super()._save_function_space(space)
            self._has_space = True

    def _save_mesh_topology(self, mesh: Any) -> None:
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


def write_solution(folder: Path, solution: Solution) -> None:
    """Each file is whole before any replaces an earlier one, and the summary comes last."""
    comm, path = solution.mesh.comm, folder / files.SOLUTION
    count = sum(len(getattr(solution, attribute)) for attribute in _FIELDS.values())
    size = (8 * solution.y[0].function_space().dim() + 200) * (count + 30) + 500_000
    texts = {folder / files.HISTORY: files.csv_text(solution.history)} if solution.history else {}
    texts[folder / files.SUMMARY] = files.json_text({"versions": versions()} | solution.summary)

    def finish() -> None:
        for target, text in texts.items():
            files.partial(target).write_text(text, encoding="utf-8")
        (folder / files.CERTIFICATE).unlink(missing_ok=True)  # it spoke of another control
        for target in (path, *texts):
            files.commit(target)
        (folder / files.ITERATE).unlink(missing_ok=True)

    try:
        on_root(comm, lambda: files.reserve(path, size))
        _write_fields(solution, files.partial(path))
        on_root(comm, finish)
    finally:
        if comm.rank == 0:
            for target in (path, *texts):
                files.partial(target).unlink(missing_ok=True)


def _check_readable(path: Path) -> None:
    """Before PETSc opens it, which would print HDF5's own errors."""
    import h5py

    try:
        with h5py.File(path, "r") as file:
            files.check_format({"format": int(file.attrs["fhn_format"])}, path)
    except (OSError, KeyError):
        raise InputError(f"{str(path)!r} is damaged, or is not a run's") from None


def read_solution(folder: Path, comm: Any = fd.COMM_WORLD) -> Solution:
    path = folder / files.SOLUTION
    summary, history = on_all(
        comm, lambda: (files.read_summary(folder), files.read_history(folder))
    )
    on_root(comm, lambda: _check_readable(path))
    with fd.CheckpointFile(str(path), "r", comm=comm) as file:
        mesh = file.load_mesh(file.get_attr("/", "fhn_mesh"))
        steps = range(int(file.get_attr("/", "fhn_steps")) + 1)
        times = [n * float(file.get_attr("/", "fhn_step")) for n in steps]
        fields: dict[str, Any] = {
            _FIELDS[name]: [file.load_function(mesh, **_slot(name, n)) for n in steps]
            for name in file.get_attr("/", "fhn_fields").split()
        }
    return Solution(summary, times, history=history, **fields)
