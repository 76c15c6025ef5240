"""Saves a job's control from time to time, in a form that any number of ranks can take up."""

import time
from dataclasses import asdict, fields
from pathlib import Path

import numpy as np

from ..adaptivity.levels import splittable
from ..adaptivity.packing import packed
from ..aliases import Table
from ..analyses.accuracy import Held
from ..analyses.controls import control_rows
from ..analyses.optimum import Optimum
from ..cases.origin import Origin
from ..errors import InputError
from ..fem.gathering import arrays_of
from ..fem.topology import Topology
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

    def __init__(self, job: Held, origin: Origin, folder: Path, in_place: bool) -> None:
        self._job, self._origin, self._folder = job, origin, folder
        self._under = "" if in_place else files.NEXT
        self._record: Table = {}
        self.has_saved = False
        self._due = 0.0

    def save_if_due(self) -> None:
        if anywhere(self._job.discrete.case_space.comm, time.perf_counter() >= self._due):
            self.save()

    def save(self) -> None:
        job, space, started = self._job, self._job.discrete.case_space, time.perf_counter()
        assert job.control is not None
        state: Table = {"history": job.history, "work": asdict(job.work)}
        if names := list(job.discrete.problem.actuators):
            state["actuators"], control = names, job.control.T
        else:
            control = space.gather(job.control.T)
        arrays: Table = {"cells": space.gather(space.vertices), "control": control}
        state["accuracy"], is_refined = (
            job.standing,
            job.discrete.case_space.mesh is not self._origin.mesh,
        )
        mesh = arrays_of(space.mesh) if is_refined else None
        for name, content in (
            ("mesh", mesh and packed_arrays(mesh, {})),
            ("resolution", packed(job.discrete)),
        ):
            arrays[name] = np.frombuffer(content or b"", np.uint8)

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


def _from_iterate(job: Held, path: Path) -> None:
    comm, names = job.discrete.case_space.comm, list(job.discrete.problem.actuators)
    state, arrays = on_all(comm, lambda: files.read_iterate(path))
    if sorted(names) != sorted(state.get("actuators", [])):
        raise InputError(f"{str(path)!r} is for other actuators; remove it to start anew")
    if isinstance(job, Optimum) and files.asked_accuracy(state):
        content = arrays["mesh"].tobytes()
        mesh = kept_on_root(comm, lambda: unpacked_arrays(content)[0] if content else None)
        job.move_to(mesh, state["accuracy"]["steps"])
    job.take_up(bytes(arrays.get("resolution", b"")), state.get("accuracy", {}).get("levels", []))
    if names:
        rows = arrays["control"][[state["actuators"].index(name) for name in names]]
    else:
        transfer = transfer_matrix("the saved iterate", arrays["cells"], job.discrete.case_space)
        rows = transfer @ arrays["control"]
    job.resume(np.ascontiguousarray(rows.T), state["history"], state["work"])


def _from_result(job: Held, folder: Path) -> None:
    earlier = read_solution(folder, job.discrete.case_space.comm)
    if isinstance(job, Optimum) and files.asked_accuracy(earlier.summary):
        job.move_to(splittable(Topology(earlier.state.space)), len(earlier.times) - 1)
    job.take_up(earlier._resolution, earlier.summary.get("accuracy", {}).get("levels", []))
    work = {each.name: earlier.summary.get(each.name, 0) for each in fields(Work)}
    job.resume(control_rows("the saved control", earlier, job.discrete), earlier.history, work)


def resume(job: Held, folder: Path) -> None:
    """From the last iterate, else from the last result, else from the beginning."""
    comm = job.discrete.case_space.comm
    if on_root(comm, (folder / files.ITERATE).exists):
        _from_iterate(job, folder / files.ITERATE)
    elif on_root(comm, (folder / files.SOLUTION).exists):
        _from_result(job, folder)
