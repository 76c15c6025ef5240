"""The actuators' part of a run's file of fields. Not collective.

The table of doses is the user's to edit, so a run is not read from it.
"""

from pathlib import Path

import h5py
import numpy as np
from numpy import ndarray

from ..analyses.solution import Solution
from ..unknowns.actuators import Site

_GROUP = "fhn_actuators"


def stored_bytes(solution: Solution) -> int:
    sizes = (site.simplices.nbytes + 3 * site.lower.nbytes for site in solution._sites.values())
    return sum(size + 5000 for size in sizes)


def add_actuators(path: Path, solution: Solution) -> None:
    with h5py.File(path, "r+") as file:
        for index, (name, site) in enumerate(solution._sites.items()):
            group = file.create_group(f"{_GROUP}/{index}")
            group.attrs["name"] = name
            group.update(vars(site) | {"amplitudes": solution.actuators[name]})


def read_actuators(path: Path) -> tuple[dict[str, ndarray], dict[str, Site]]:
    amplitudes, sites = {}, {}
    with h5py.File(path, "r") as file:
        for index in range(len(file.get(_GROUP, ()))):
            group = file[f"{_GROUP}/{index}"]
            name, arrays = group.attrs["name"], {key: np.array(group[key]) for key in group}
            amplitudes[name] = arrays.pop("amplitudes")
            sites[name] = Site(**arrays)
    return amplitudes, sites
