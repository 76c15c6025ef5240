"""Saves a job's control from time to time, in a form that any number of ranks can take up."""

import time
from dataclasses import asdict, fields
from pathlib import Path

import numpy as np

from ..aliases import Table
from ..analyses.accuracy.job import Refinement
from ..analyses.controls import control_rows
from ..analyses.optimization import Job
from ..cases.origin import Origin
from ..errors import InputError
from ..fem.gathering import arrays_of
from ..fem.transfer import transfer_matrix
from ..meshes.packing import packed_arrays, unpacked_arrays
from ..parallel import anywhere, kept_on_root, on_all, on_root
from ..stepping.dynamics import Work
from . import files
from .loading import read_solution
from .ownership import record_of
from .saving import replacing


class IterateSaver:
    """Unless `in_place`, the folder's run is left whole, and the iterate waits beside it."""

    # A kill loses a few seconds, unless saves are so slow that they would be felt.
    least_seconds: float = 2.0
    most_overhead: float = 0.03  # of the run's time

    def __init__(self, job: Job, origin: Origin, folder: Path, in_place: bool) -> None:
        self._job, self._origin, self._folder = job, origin, folder
        self._under = "" if in_place else files.NEXT
        self._record: Table = {}
        self.has_saved = False
        self._due = 0.0

    def save_if_due(self) -> None:
        if anywhere(self._job.discrete.space.comm, time.perf_counter() >= self._due):
            self.save()

    def save(self) -> None:
        job, space, started = self._job, self._job.discrete.space, time.perf_counter()
        assert job.control is not None
        state: Table = {"history": job.history, "work": asdict(job.discrete.work)}
        if names := list(job.discrete.problem.actuators):
            state["actuators"], control = names, job.control.T
        else:
            control = space.gather(job.control.T)
        arrays: Table = {"cells": space.gather(space.vertices), "control": control}
        if isinstance(job, Refinement):
            state["accuracy"], mesh = job.standing, job.mesh
            arrays["mesh"] = np.frombuffer(packed_arrays(mesh, {}) if mesh else b"", np.uint8)

        def write(folder: Path) -> None:
            if not self.has_saved:
                self._record = record_of(folder)
            arrays["state"] = files.json_text(state | self._record)
            with files.atomically(folder / files.ITERATE) as path, path.open("wb") as file:
                np.savez(file, **arrays)
            files.write_text(folder / files.HISTORY, files.csv_text(job.history))

        try:
            if self.has_saved:
                on_root(space.comm, lambda: write(self._folder / self._under))
            else:
                with replacing(space.comm, self._folder, self._origin, under=self._under) as stage:
                    on_root(space.comm, lambda: write(stage))
            self.has_saved = True
        finally:
            now = time.perf_counter()
            self._due = now + max(self.least_seconds, (now - started) / self.most_overhead)


def _from_iterate(job: Job, path: Path) -> None:
    comm, names = job.discrete.space.comm, list(job.discrete.problem.actuators)
    state, arrays = on_all(comm, lambda: files.read_iterate(path))
    if sorted(names) != sorted(state.get("actuators", [])):
        raise InputError(f"{str(path)!r} is for other actuators; remove it to start anew")
    if isinstance(job, Refinement) and "accuracy" in state:
        mesh = kept_on_root(comm, lambda: unpacked_arrays(arrays["mesh"].tobytes())[0])
        job.take_up(mesh, state["accuracy"]["steps"], state["accuracy"]["levels"])
    if names:
        rows = arrays["control"][[state["actuators"].index(name) for name in names]]
    else:
        transfer = transfer_matrix("the saved iterate", arrays["cells"], job.discrete.space)
        rows = transfer @ arrays["control"]
    job.resume(np.ascontiguousarray(rows.T), state["history"], state["work"])


def _from_result(job: Job, folder: Path) -> None:
    earlier = read_solution(folder, job.discrete.space.comm)
    if isinstance(job, Refinement) and "accuracy" in earlier.summary:
        levels = earlier.summary["accuracy"]["levels"]
        job.take_up(arrays_of(earlier.mesh), len(earlier.times) - 1, levels)
    work = {each.name: earlier.summary.get(each.name, 0) for each in fields(Work)}
    job.resume(control_rows("the saved control", earlier, job.discrete), earlier.history, work)


def resume(job: Job, folder: Path) -> None:
    """From the last iterate, else from the last result, else from the beginning."""
    comm = job.discrete.space.comm
    if on_root(comm, (folder / files.ITERATE).exists):
        _from_iterate(job, folder / files.ITERATE)
    elif on_root(comm, (folder / files.SOLUTION).exists):
        _from_result(job, folder)
