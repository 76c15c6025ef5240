"""Reads a run of format 1, which always has y and z, as one of the present format."""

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

    def roles(name: str) -> dict[str, bool]:
        has_rate = name in data.get("kinetics", "yz")  # beside a lone y, z is stored as 0
        return {
            "diffuses": has_rate and data.get("model", {}).get(f"d_{name}") != 0,
            "moves": has_rate and any(flow.get(key) for key in ("v_max", "velocity", "stokes")),
            "counts": has_rate and any(misfit.get(f"weight_{name}") != 0 for misfit in misfits),
            "controlled": name == "y",
        }

    control = {"name": "u"} | summary.get("control", {})
    return summary | {"species": {n: roles(n) for n in "yz"}, "units": {}, "control": control}


def histories_of_format_1(
    file: fd.CheckpointFile, space: Space, count: int
) -> dict[Place, ndarray]:
    def row(name: str, n: int) -> ndarray:
        series, index = divmod(n, _SERIES_LENGTH)
        stored = f"{name}_{series}" if series else name
        return file.load_function(space.mesh, stored, idx=index).dat.data_ro

    return {
        _PLACES[name]: np.array([row(name, n) for n in range(count)])
        for name in file.get_attr("/", "fhn_fields").split()
    }
