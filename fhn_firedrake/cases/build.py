"""Builds a case's mesh and problem."""

from dataclasses import replace
from pathlib import Path

from ..aliases import Comm, Table
from ..fem.gathering import arrays_of
from ..meshes.arrays import MeshArrays
from ..meshes.checking import MeshFile
from ..meshes.plex import build_mesh, regular_mesh
from ..parallel import kept_on_root, on_all
from ..problem.definition import ControlProblem
from ..problem.memory import Footprint
from ..problem.time import TimeGrid
from .case import Case
from .domain import file_domain, named_sides
from .geometry import regular_cells, regular_sides, side_numbers
from .origin import Origin, RunReader, fingerprint
from .problems import can_stand_in, plant_data, plant_from, problem_from
from .refined import read_refined


def _read_mesh(origin: Origin, data: Table, time: TimeGrid, comm: Comm) -> None:
    path = Path(data["domain"]["mesh"])

    def read() -> MeshFile:
        contents = file_domain(data)
        Footprint(len(contents.cells), contents.points.shape[1], time).check()
        origin.inputs[path] = contents.content
        return contents

    file = kept_on_root(comm, read)
    origin.sides, origin.regions, origin.faults, origin.no_groups, origin.notes = comm.bcast(
        file and (file.side_names, file.region_names, file.faults, file.no_groups, file.notes)
    )
    if flaw := comm.bcast(file and file.flaw):
        origin.refusal = origin.flaw = f"domain.mesh {path.name!r} {flaw}"
    origin.mesh = build_mesh(file, comm)


def _make_mesh(origin: Origin, data: Table, time: TimeGrid, comm: Comm) -> None:
    domain = data["domain"]
    counts = on_all(comm, lambda: regular_cells(domain, time))
    sizes = [float(domain[key]) for key in ("length", "height") if key in domain]
    origin.mesh = regular_mesh(counts, sizes, domain.get("periodic", ()), comm)
    origin.sides, origin.is_regular = regular_sides(domain), True
    if named := side_numbers(data, origin.sides):
        plain = arrays_of(origin.mesh)

        def with_sides() -> MeshArrays | None:
            return plain and replace(plain, sides=plain.sides | named_sides(plain, named, data))

        origin.mesh = build_mesh(kept_on_root(comm, with_sides), comm)
        origin.sides |= named


def build_problem(case: Case, comm: Comm, read_run: RunReader) -> ControlProblem:
    domain, time = case.data["domain"], TimeGrid(**case.data["time"])
    origin = Origin(case=case, read_run=read_run)
    (_read_mesh if "mesh" in domain else _make_mesh)(origin, case.data, time, comm)
    origin.unrefined = origin.mesh
    if "refined" in domain:
        path = Path(domain["refined"])
        origin.mesh, origin.inputs[path] = read_refined(path, origin.unrefined, time)
    origin.mark_mesh()
    return problem_of(origin)


def problem_of(origin: Origin) -> ControlProblem:
    """That of its case, on the mesh that it has already. It gets the plant too."""
    data = origin.case.data
    problem, plant = problem_from(data, origin), plant_from(data, origin)
    if plant and plant_data(data, origin).get("flow") == data.get("flow"):
        plant = replace(plant, velocity=problem.model.velocity)
    origin.plant, origin.plant_stands_in = plant, bool(plant and can_stand_in(plant, problem))
    origin.fingerprint = fingerprint(problem)
    return problem._from(origin)
