"""Saves a job's control from time to time, in a form that any number of ranks can take up."""

import json
import time
import zipfile
from dataclasses import asdict, fields
from functools import partial
from pathlib import Path

import numpy as np

from ..aliases import Table
from ..analyses.controls import control_rows
from ..analyses.optimization import Job
from ..cases.build import Origin
from ..discretization.transfer import transfer_matrix
from ..errors import InputError
from ..parallel import anywhere, on_all, on_root
from ..stepping.discrete import Work
from . import files
from .folder import write_case
from .replacement import remove, replace_folder
from .storage import read_solution

_LEAST_INTERVAL = 2.0  # seconds
_MOST_OVERHEAD = 0.03  # of the run's time


class IterateSaver:
    """Unless `in_place`, the folder's run is left whole, and the iterate waits beside it."""

    def __init__(self, job: Job, origin: Origin, folder: Path, in_place: bool) -> None:
        self._job, self._folder = job, folder if in_place else folder / files.NEXT
        self._origin, self._space = origin, job.discrete.space
        self._has_case = in_place
        self.has_saved = False
        self._due = 0.0

    def save_if_due(self) -> None:
        if anywhere(self._space.comm, time.perf_counter() >= self._due):
            self.save()

    def save(self) -> None:
        job, space, started = self._job, self._space, time.perf_counter()
        assert job.control is not None
        state: Table = {"history": job.history, "work": asdict(job.discrete.work)}
        if names := list(job.discrete.problem.actuators):
            state["actuators"], control = names, job.control.T
        else:
            control = space.gather(job.control.T)
        cells = space.gather(space.vertices)
        arrays: Table = {"cells": cells, "control": control, "state": files.json_text(state)}

        def write(folder: Path) -> None:
            with files.atomically(folder / files.ITERATE) as path, path.open("wb") as file:
                np.savez(file, **arrays)
            files.write_text(folder / files.HISTORY, files.csv_text(job.history))

        def write_with_case() -> None:
            stage, origin = files.partial(self._folder), self._origin
            try:
                remove(stage)
                stage.mkdir()
                write_case(stage, origin.case, origin.inputs)
                write(stage)
                replace_folder(self._folder)
            finally:
                remove(stage)

        try:
            on_root(space.comm, partial(write, self._folder) if self._has_case else write_with_case)
            self._has_case = self.has_saved = True
        finally:
            now = time.perf_counter()
            self._due = now + max(_LEAST_INTERVAL, (now - started) / _MOST_OVERHEAD)


def _read(path: Path) -> tuple[np.ndarray, np.ndarray, Table]:
    try:
        with np.load(path, allow_pickle=False) as saved:
            cells, control, state = (
                saved["cells"],
                saved["control"],
                json.loads(str(saved["state"])),
            )
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{str(path)!r} is damaged; remove it to go on from before") from None
    files.check_format(state, path)
    return cells, control, state


def resume(job: Job, folder: Path) -> None:
    """From the last iterate, else from the last result, else from the beginning."""
    space, path = job.discrete.space, folder / files.ITERATE
    if on_root(space.comm, path.exists):
        cells, control, state = on_all(space.comm, lambda: _read(path))
        names = list(job.discrete.problem.actuators)
        if sorted(names) != sorted(state.get("actuators", [])):
            raise InputError(f"{str(path)!r} is for other actuators; remove it to start anew")
        if names:
            rows = control[[state["actuators"].index(name) for name in names]]
        else:
            rows = transfer_matrix("the saved iterate", cells, space) @ control
        job.resume(np.ascontiguousarray(rows.T), state["history"], state["work"])
    elif on_root(space.comm, (folder / files.SOLUTION).exists):
        earlier = read_solution(folder, space.comm)
        work = {each.name: earlier.summary.get(each.name, 0) for each in fields(Work)}
        job.resume(control_rows("the saved control", earlier, job.discrete), earlier.history, work)
