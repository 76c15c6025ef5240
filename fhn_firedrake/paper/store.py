"""Keeps each finished task, so that an interrupted run goes on and no solve is done twice."""

import json
from pathlib import Path

import numpy as np

from ..aliases import Table
from ..runs.files import atomically, check_format, json_text
from .plan import Task


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder / "solves"

    def path(self, task: Task) -> Path:
        return self.folder / f"{task.key}.npz"

    def __contains__(self, task: Task) -> bool:
        return self.path(task).is_file()

    def put(self, task: Task, figures: Table, arrays: Table) -> None:
        with atomically(self.path(task)) as path, path.open("wb") as file:
            np.savez_compressed(file, figures=json_text(figures), **arrays)

    def figures(self, task: Task) -> Table:
        figures = json.loads(str(self.array(task, "figures")))
        check_format(figures, self.path(task))
        return figures

    def array(self, task: Task, name: str) -> np.ndarray:
        with np.load(self.path(task), allow_pickle=False) as saved:
            return saved[name]
