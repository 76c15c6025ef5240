"""Reads a run of format 1, which always has y and z, as one of the present format."""

from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

import firedrake as fd
import numpy as np
from numpy import ndarray

from ..aliases import Table
from ..errors import InputError
from ..fem.space import Space
from .checkpoint import Place
from .ownership import saved_case

_PLACES = {"u": ("control", "u"), "y": ("state", "y"), "z": ("state", "z")}
_PLACES |= {"p": ("adjoint", "y"), "q": ("adjoint", "z"), "y_uncontrolled": ("uncontrolled", "y")}
_SERIES_LENGTH = 8000  # later steps of y are in y_1, y_2, ...


def summary_of_format_1(summary: Table, folder: Path) -> Table:
    """The species' roles come from the case. Without one, they are those of the paper."""
    data: Table = {"flow": {"v_max": 1}, "tracking": {}}
    with suppress(InputError):  # the fields open even so
        data = case.data if (case := saved_case(folder)) else data
    misfits = [data[key] for key in ("tracking", "terminal") if key in data]
    flow = data.get("flow", {})
    species = {
        name: {
            "diffuses": data.get("model", {}).get(f"d_{name}") != 0,
            "moves": any(flow.get(key) for key in ("v_max", "velocity", "stokes")),
            "counts": any(misfit.get(f"weight_{name}") != 0 for misfit in misfits),
            "controlled": name == "y",
        }
        for name in "yz"
        if name in (data.get("kinetics") or "yz")
    }
    control = {"name": "u"} | summary.get("control", {})
    return summary | {"species": species, "units": {}, "control": control}


def histories_of_format_1(
    file: fd.CheckpointFile, space: Space, count: int, species: Collection[str]
) -> dict[Place, ndarray]:
    def row(name: str, n: int) -> ndarray:
        series, index = divmod(n, _SERIES_LENGTH)
        stored = f"{name}_{series}" if series else name
        return file.load_function(space.mesh, stored, idx=index).dat.data_ro

    return {
        _PLACES[name]: np.array([row(name, n) for n in range(count)])
        for name in file.get_attr("/", "fhn_fields").split()
        if _PLACES[name][1] in ("u", *species)
    }
