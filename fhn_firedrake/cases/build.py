"""Builds a case's mesh and problem."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

from firedrake.mesh import MeshGeometry

from ..aliases import Comm, Table
from ..analyses.solution import Solution
from ..errors import InputError
from ..fem.gathering import arrays_of
from ..formulas.names import Names
from ..meshes.arrays import MeshArrays
from ..meshes.checking import MeshFile
from ..meshes.packing import packed_flow
from ..meshes.plex import build_mesh
from ..meshes.reading import read_flow, scaled_flow
from ..meshes.regular import regular_mesh
from ..parallel import kept_on_root, on_all, on_root
from ..problem.definition import ControlProblem
from ..problem.fields import SampledFlow, Series
from ..problem.memory import LEAST, check_memory
from ..problem.time import TimeGrid
from .case import Case, flow_input
from .domain import file_domain, named_sides
from .geometry import Geometry, regular_cells, regular_sides, side_numbers
from .origin import Origin, fingerprint, shape_of, stored_fields
from .problems import can_stand_in, plant_data, plant_from, problem_from
from .refined import read_refined

# From a run's folder to its solution and, on rank 0, the contents of its files.
RunReader = Callable[[Path, Comm], tuple[Solution, dict[Path, bytes]]]


@dataclass
class _BuiltGeometry(Geometry):
    is_known: bool = True
    read_run: RunReader | None = None
    runs: dict[str, Solution] = field(default_factory=dict)
    inputs: dict[Path, bytes] = field(default_factory=dict)
    flows: dict[Path, SampledFlow] = field(default_factory=dict)
    scale: float = 1.0
    mesh_file: Path | None = None

    def from_flow_file(self, reference: Table) -> SampledFlow:
        """Its coordinates are scaled as the mesh's are."""
        if (key := flow_input(reference)) not in self.flows:
            flow = on_root(self.mesh.comm, lambda: read_flow(reference, self.mesh_file))
            self.inputs[key] = packed_flow(flow, reference)
            self.flows[key] = scaled_flow(flow, reference, self.scale)
        return self.flows[key]

    def _read_run(self, folder: Path) -> Solution:
        assert self.read_run is not None
        solution, contents = self.read_run(folder, self.mesh.comm)
        self.inputs |= contents
        return solution

    def from_run(self, key: str, reference: Table) -> Series:
        folder, name = reference["run"], reference.get("field", key.rpartition(".")[2])
        try:
            if folder not in self.runs:
                self.runs[folder] = self._read_run(Path(folder))
        except InputError as error:
            raise InputError(f"{key}.run: {error}") from None
        times, stored = self.runs[folder].times, stored_fields(self.runs[folder])
        functions = stored[Names(stored).resolve(f"{key}.field is", name)]()
        if "at" not in reference and not key.startswith(("initial", "terminal")):
            return Series(times, functions)
        index = TimeGrid(times[-1], times[1]).index(f"{key}.at", reference.get("at", times[-1]))
        return Series([0.0], [functions[index]])


def _from_file(data: Table, time: TimeGrid, comm: Comm) -> _BuiltGeometry:
    path = Path(data["domain"]["mesh"])

    def read() -> MeshFile:
        contents = file_domain(data)
        check_memory(len(contents.cells), contents.points.shape[1], time, species=LEAST)
        return contents

    file = kept_on_root(comm, read)
    sides, regions, faults, no_groups, notes = comm.bcast(
        file and (file.side_names, file.region_names, file.faults, file.no_groups, file.notes)
    )
    flaw = comm.bcast(file and file.flaw)
    return _BuiltGeometry(
        build_mesh(file, comm),
        sides,
        regions,
        faults=faults,
        no_groups=no_groups,
        refusal=flaw and f"domain.mesh {path.name!r} {flaw}",
        notes=notes,
        inputs={path: file.content} if file else {},
        scale=data["domain"].get("scale", 1.0),
        mesh_file=path,
    )


def _regular(data: Table, time: TimeGrid, comm: Comm) -> _BuiltGeometry:
    domain = data["domain"]
    counts = on_all(comm, lambda: regular_cells(domain, time))
    sizes = [float(domain[key]) for key in ("length", "height") if key in domain]
    mesh = regular_mesh(counts, sizes, domain.get("periodic", ()), comm)
    sides = regular_sides(domain)
    if numbers := side_numbers(data, sides):
        plain = arrays_of(mesh)

        def with_sides() -> MeshArrays | None:
            return plain and replace(plain, sides=plain.sides | named_sides(plain, numbers, data))

        mesh = build_mesh(kept_on_root(comm, with_sides), comm)
        sides |= {number: name for name, number in numbers.items()}
    return _BuiltGeometry(mesh, sides, is_regular=True)


def build_problem(case: Case, comm: Comm, read_run: RunReader) -> ControlProblem:
    data = case.data
    geometry = (_from_file if "mesh" in data["domain"] else _regular)(
        data, TimeGrid(**data["time"]), comm
    )
    geometry.read_run, first = read_run, geometry.mesh
    if "refined" in data["domain"]:
        path, time = Path(data["domain"]["refined"]), TimeGrid(**data["time"])
        geometry.mesh, content = read_refined(path, first, time)
        geometry.inputs |= {path: content} if content else {}
    problem = problem_on(case, geometry, first)
    problem._origin.mark_mesh()
    return problem


def problem_on(case: Case, geometry: _BuiltGeometry, unrefined: MeshGeometry) -> ControlProblem:
    """On a geometry that the case's domain has given already."""
    data = case.data
    problem, plant, plant_case = problem_from(data, geometry), plant_from(data, geometry), None
    if plant and (changed := plant_data(data, geometry)):
        if changed.get("flow") == data.get("flow"):
            plant = replace(plant, velocity=problem.model.velocity)
        if can_stand_in(plant, problem):
            plant_case = Case(case.name, changed)
    origin = Origin(
        case,
        geometry,
        plant,
        plant_case,
        geometry.refusal,
        geometry.inputs,
        fingerprint(problem),
        shape_of(geometry.mesh),
        unrefined,
    )
    return problem._from(origin)
