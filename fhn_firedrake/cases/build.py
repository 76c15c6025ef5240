"""Builds a case's mesh and problem."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import firedrake as fd
from firedrake.mesh import plex_from_cell_list

from ..errors import InputError
from ..parallel import on_all
from ..problem import checks
from ..problem.definition import ControlProblem, Model
from ..problem.fields import Series
from ..problem.memory import check_memory
from ..problem.time import TimeGrid
from ..runs.storage import read_solution
from .case import Case
from .gmsh import read_gmsh
from .problems import (
    RECTANGLE_SIDES,
    Geometry,
    model_from,
    plant_data,
    problem_from,
    rectangle_cells,
)

_STORED_FIELDS = {"y": "y", "z": "z", "u": "control"}


@dataclass
class _BuiltGeometry(Geometry):
    is_known: bool = True
    runs: dict[str, Any] = field(default_factory=dict)

    def from_run(self, key: str, reference: dict[str, Any]) -> Series:
        folder, name = reference["run"], reference.get("field", key.rpartition(".")[2])
        checks.choice(f"{key}.field", name, _STORED_FIELDS)
        try:
            if folder not in self.runs:
                self.runs[folder] = read_solution(Path(folder), self.mesh.comm)
        except InputError as error:
            raise InputError(f"{key}.run: {error}") from None
        times, functions = self.runs[folder].times, getattr(self.runs[folder], _STORED_FIELDS[name])
        if "at" not in reference and not key.startswith(("initial", "terminal")):
            return Series(times, functions)
        index = TimeGrid(times[-1], times[1]).index(f"{key}.at", reference.get("at", times[-1]))
        return Series([0.0], [functions[index]])


@dataclass(frozen=True)
class Origin:
    """What a problem built from a case knows beyond its own fields."""

    case: Case
    side_names: dict[int, str]
    plant: Model | None

    def with_section(self, name: str, section: dict[str, Any]) -> "Origin":
        return replace(self, case=Case(self.case.name, self.case.data | {name: section}))


def _from_file(path: Path, time: TimeGrid, comm: Any) -> Geometry:
    def read() -> Any:
        contents = read_gmsh(path)
        check_memory(len(contents.cells), contents.points.shape[1], time)
        return contents

    file = on_all(comm, lambda: read() if comm.rank == 0 else None)
    dimension, sides, regions = comm.bcast(
        file and (file.points.shape[1], file.side_names, file.region_names)
    )
    plex = plex_from_cell_list(dimension, file and file.cells, file and file.points, comm)
    plex.createLabel("Face Sets")
    plex.createLabel("Cell Sets")
    if file:
        first_vertex = plex.getDepthStratum(0)[0]
        for number, facets in file.sides.items():
            for vertices in (facets + first_vertex).tolist():
                plex.setLabelValue("Face Sets", plex.getFullJoin(vertices)[0], number)
        for number, cells in file.regions.items():
            for cell in cells.tolist():
                plex.setLabelValue("Cell Sets", cell, number)
    return _BuiltGeometry(fd.Mesh(plex, comm=comm), sides, regions)


def build_problem(case: Case, comm: Any = fd.COMM_WORLD) -> ControlProblem:
    data, domain, time = case.data, case.data["domain"], TimeGrid(**case.data["time"])
    if "mesh" in domain:
        geometry = _from_file(Path(domain["mesh"]), time, comm)
    else:
        along, across = on_all(comm, lambda: rectangle_cells(domain, time))
        mesh = fd.RectangleMesh(along, across, domain["length"], domain["height"], comm=comm)
        geometry = _BuiltGeometry(mesh, RECTANGLE_SIDES)
    problem, plant = problem_from(data, geometry), None
    if changed := plant_data(data):
        plant = model_from(changed, geometry)
        if changed.get("flow") == data.get("flow"):
            plant = replace(plant, velocity=problem.model.velocity)
    names = {number: name or str(number) for number, name in geometry.sides.items()}
    return problem._from(Origin(case, names, plant))
