"""A run's fields and amplitudes in solution.h5, a Firedrake CheckpointFile. Collective.

Firedrake takes longer to save one Function than a small step takes to solve. So it saves only the
mesh and one Function, `_COLUMNS`. Each history goes beside that as a whole, in the layout of
Firedrake's files: an array with a row for each time. `_COLUMNS` holds each node's column in these
arrays, which any number of ranks can then read.
"""

import errno
import json
import pickle
from collections.abc import Collection
from pathlib import Path

import firedrake as fd
import h5py
import numpy as np
from firedrake.petsc import PETSc
from numpy import ndarray

from ..analyses.solution import Solution
from ..fem.space import Space
from ..parallel import on_root
from ..unknowns.actuators import Site
from . import files

_COLUMNS, _ACTUATORS = "fhn.columns", "fhn_actuators"
_RESOLUTION, _STEPS = "fhn_resolution", "firedrake_timestepping"
_ROWS = ".rows"  # ends the name of an array, which is then none of Firedrake's own
_PAPERS_NAMES = {"y.adjoint": "p", "z.adjoint": "q"}
_PAPERS_NAMES |= {f"{name}.uncontrolled": f"{name}_uncontrolled" for name in "yz"}
_READ_AT_ONCE = 2**16  # values, which stay in the cache; a rank reads the other ranks' columns too

Place = tuple[str, str]  # "control", "state", "adjoint" or "uncontrolled", and the name there


def named_fields(solution: Solution) -> dict[str, Place]:
    """The name of each history in files. No species has a dot in its name, or is called as the
    control is, so none of them can clash."""
    control = solution.summary["control"]["name"]
    is_papers = {*solution.state} <= {"y", "z"} and control not in _PAPERS_NAMES.values()
    found = {control: ("control", control)}
    for part, ending in (("state", ""), ("adjoint", ".adjoint"), ("uncontrolled", ".uncontrolled")):
        for species in getattr(solution, part):
            name = species + ending
            found[_PAPERS_NAMES.get(name, name) if is_papers else name] = part, species
    return found


def rows_of(solution: Solution, part: str, name: str) -> ndarray:
    if part == "control":
        return np.array([each.dat.data_ro for each in solution.control])
    return getattr(solution, part).rows(name)


def _arrays(file: fd.CheckpointFile) -> h5py.Group:
    """Where PETSc keeps the values of the Functions."""
    (topology,) = file.h5pyfile["topologies"].values()
    (arrays,) = (dm["vecs"] for dm in topology["dms"].values() if f"vecs/{_COLUMNS}" in dm)
    return arrays


def _list_histories(file: fd.CheckpointFile, names: Collection[str]) -> None:
    """Where `load_function` looks a name up."""
    (topology,) = file.h5pyfile["topologies"].values()
    (mesh,) = topology["firedrake_meshes"].values()
    ((space_name, space),) = mesh["firedrake_function_spaces"].items()
    functions = space["firedrake_functions"]
    for name in names:
        functions.create_group(f"{name}/{_STEPS}").parent.attrs["firedrake_vec"] = name + _ROWS
    spaces = pickle.dumps(dict.fromkeys(functions, space_name))
    mesh.attrs["firedrake_function_name_function_space_name_map"] = np.void(spaces)


def _write_histories(file: fd.CheckpointFile, solution: Solution) -> None:
    space, count, fields = solution.state.space, len(solution.times), named_fields(solution)
    own = slice(space.first_node, space.first_node + space.size)
    file.save_function(space.function(np.arange(own.start, own.stop, dtype=float), _COLUMNS))
    arrays = _arrays(file)
    steps = file.create_group(f"{arrays.name}/{_COLUMNS}/{_STEPS}")  # which all share
    steps.attrs[f"{_STEPS}_history_index"] = np.arange(count, dtype=float)
    for name, place in fields.items():
        group = arrays.create_group(name + _ROWS)
        group[_STEPS], group.attrs["blockSize"] = steps, np.int32(1)
        array = group.create_dataset(name + _ROWS, (count, space.all_nodes), float)
        array.attrs["timestepping"] = np.uint8(True)
        array[:, own] = rows_of(solution, *place)
    _list_histories(file, fields)
    file.set_attr("/", "fhn_fields", json.dumps(fields))


def _add_plain_arrays(path: Path, solution: Solution) -> None:
    """The table of doses is the user's to edit, so a run is not read from it."""
    with h5py.File(path, "r+") as file:
        file[_RESOLUTION] = np.frombuffer(solution._resolution, np.uint8)
        for index, (name, site) in enumerate(solution._sites.items()):
            group = file.create_group(f"{_ACTUATORS}/{index}")
            group.attrs["name"] = name
            group.update(vars(site) | {"amplitudes": solution.actuators[name]})


def _most_bytes(solution: Solution) -> int:
    """HDF5 does not recover from a full disk, so this much room is tried first."""
    mesh_rows, per_array, per_file = 30, 15_000, 500_000  # as measured, with a margin
    histories = 1 + len(solution.state) + len(solution.adjoint) + len(solution.uncontrolled)
    rows, sites = histories * len(solution.times) + mesh_rows, solution._sites.values()
    values = 8 * (rows * solution.state.space.all_nodes + len(solution.times))
    values += sum(site.simplices.nbytes + 3 * site.lower.nbytes for site in sites)
    return int(values) + len(solution._resolution) + (histories + len(sites)) * per_array + per_file


def write_fields(path: Path, solution: Solution) -> None:
    mesh, times = solution.mesh, solution.times
    on_root(mesh.comm, lambda: files.reserve(path, _most_bytes(solution)))
    try:
        with fd.CheckpointFile(str(path), "w", comm=mesh.comm) as file:
            _write_histories(file, solution)
            facts = {"format": files.FORMAT, "mesh": mesh.name, "steps": len(times) - 1}
            for key, value in (facts | {"step": times[1]}).items():
                file.set_attr("/", f"fhn_{key}", value)
    except (PETSc.Error, RuntimeError) as error:
        raise OSError(errno.EIO, "HDF5 could not write the fields") from error
    on_root(mesh.comm, lambda: _add_plain_arrays(path, solution))


def read_histories(file: fd.CheckpointFile, space: Space) -> dict[Place, ndarray]:
    """This rank's rows."""
    columns = file.load_function(space.mesh, _COLUMNS).dat.data_ro.astype(int)
    arrays, block = _arrays(file), _READ_AT_ONCE // space.all_nodes + 1

    def rows(array: h5py.Dataset) -> ndarray:
        own = np.empty((len(array), space.size))
        for n in range(0, len(array), block):
            own[n : n + block] = array[n : n + block][:, columns]
        return own

    fields = json.loads(file.get_attr("/", "fhn_fields"))
    return {
        tuple(place): rows(arrays[name + _ROWS][name + _ROWS]) for name, place in fields.items()
    }


def read_plain_arrays(file: fd.CheckpointFile, solution: Solution) -> None:
    solution._resolution = np.array(file.h5pyfile.get(_RESOLUTION, ()), np.uint8).tobytes()
    for index in range(len(file.h5pyfile.get(_ACTUATORS, ()))):
        group = file.h5pyfile[f"{_ACTUATORS}/{index}"]
        name, arrays = group.attrs["name"], {key: np.array(group[key]) for key in group}
        solution.actuators[name] = arrays.pop("amplitudes")
        solution._sites[name] = Site(**arrays)
