"""Builds a case's mesh and problem."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

from firedrake.mesh import MeshGeometry

from ..aliases import Comm, Table
from ..analyses.solution import Solution
from ..discretization.gathering import arrays_of
from ..errors import InputError
from ..meshes.arrays import MeshArrays
from ..meshes.checking import MeshFile
from ..meshes.packing import packed_flow
from ..meshes.plex import build_mesh
from ..meshes.reading import read_flow, scaled_flow
from ..meshes.regular import regular_mesh
from ..parallel import anywhere, kept_on_root, on_all, on_root
from ..problem import checks
from ..problem.definition import ControlProblem
from ..problem.fields import SampledFlow, Series
from ..problem.memory import check_memory
from ..problem.model import Model
from ..problem.settings import Windows
from ..problem.time import TimeGrid
from .case import Case, flow_input
from .domain import file_domain, named_sides
from .geometry import Geometry, regular_cells, regular_sides, side_numbers
from .problems import plant_data, plant_from, problem_from
from .refined import read_refined, refined_content

_STORED_FIELDS = {"y": "y", "z": "z", "u": "control"}
_REFINED = Path("the refined mesh")  # its name among the inputs, until it is saved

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
            self.flows[key] = on_root(self.mesh.comm, lambda: read_flow(reference, self.mesh_file))
            self.inputs[key] = packed_flow(self.flows[key])
        return scaled_flow(self.flows[key], reference, self.scale)

    def _read_run(self, folder: Path) -> Solution:
        assert self.read_run is not None
        solution, contents = self.read_run(folder, self.mesh.comm)
        self.inputs |= contents
        return solution

    def from_run(self, key: str, reference: Table) -> Series:
        folder, name = reference["run"], reference.get("field", key.rpartition(".")[2])
        checks.choice(f"{key}.field", name, _STORED_FIELDS)
        try:
            if folder not in self.runs:
                self.runs[folder] = self._read_run(Path(folder))
        except InputError as error:
            raise InputError(f"{key}.run: {error}") from None
        times, functions = self.runs[folder].times, getattr(self.runs[folder], _STORED_FIELDS[name])
        if "at" not in reference and not key.startswith(("initial", "terminal")):
            return Series(times, functions)
        index = TimeGrid(times[-1], times[1]).index(f"{key}.at", reference.get("at", times[-1]))
        return Series([0.0], [functions[index]])


def _fingerprint(problem: ControlProblem) -> bytes:
    """Of what can be changed in place, though the classes are frozen."""
    model = problem.model
    tables = [value for value in vars(model).values() if isinstance(value, dict | list)]
    tables += [dict(problem.optimizer.petsc), dict(problem.actuators)]
    return hashlib.sha256(
        repr(tables).encode() + model.mesh.coordinates.dat.data_ro.tobytes()
    ).digest()


def _with_step(data: Table, step: float) -> Table:
    """The windows of `[mpc]` count steps, and keep their length in time."""
    changed, parts = {"time": data["time"] | {"step": step}}, data["time"]["step"] / step
    if "horizon" in data.get("mpc", {}):
        given = {"apply": Windows.apply} | data["mpc"]
        counts = {key: round(parts * given[key]) for key in ("horizon", "apply")}
        changed["mpc"] = data["mpc"] | counts
    return data | changed


@dataclass(frozen=True)
class Origin:
    """What a problem built from a case knows beyond its own fields.

    On rank 0, `inputs` holds the files that the case names, as they were when they were read.
    `plant_case` is the case with the plant in the model's place, if that keeps its targets.
    `refusal` says why the problem cannot be solved. It waits until then, so a stored run opens.
    `notes` tell how the files were read. `unrefined` is the domain's mesh without its `refined`.
    """

    case: Case
    side_names: dict[int, str]
    plant: Model | None
    plant_case: Case | None
    refusal: str | None
    inputs: dict[Path, bytes] = field(repr=False)
    fingerprint: bytes = field(repr=False)
    notes: list[str]
    unrefined: MeshGeometry = field(repr=False)

    def of_level(self, solution: Solution) -> "Origin":
        """With the mesh and the step that a request for an accuracy has led to."""
        problem, content, refined = solution.problem, None, {}
        if problem is None or "accuracy" not in solution.summary:
            return self
        mesh = problem.model.mesh
        if mesh is not self.unrefined:
            content, refined = refined_content(mesh, self.unrefined), {"refined": str(_REFINED)}

        def on_level(case: Case) -> Case:
            data = _with_step(case.data, problem.time.step)
            return Case(case.name, data | {"domain": data["domain"] | refined})

        return replace(
            self,
            case=on_level(self.case),
            plant=self.plant and replace(self.plant, mesh=mesh),
            plant_case=self.plant_case and on_level(self.plant_case),
            inputs=self.inputs | ({_REFINED: content} if content else {}),
            fingerprint=_fingerprint(problem),
        )

    def with_section(self, name: str, section: Table) -> "Origin":
        return replace(self, case=Case(self.case.name, self.case.data | {name: section}))


def true_origin(problem: ControlProblem | None) -> Origin | None:
    """None also if the problem has been changed since it was built, as by moving its mesh."""
    if problem is None or problem._origin is None:
        return None
    has_changed = _fingerprint(problem) != problem._origin.fingerprint
    return None if anywhere(problem.model.mesh.comm, has_changed) else problem._origin


def _from_file(data: Table, time: TimeGrid, comm: Comm) -> _BuiltGeometry:
    path = Path(data["domain"]["mesh"])

    def read() -> MeshFile:
        contents = file_domain(data)
        check_memory(len(contents.cells), contents.points.shape[1], time)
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
    problem, plant, plant_case = problem_from(data, geometry), plant_from(data, geometry), None
    if plant and (changed := plant_data(data, geometry)):
        if changed.get("flow") == data.get("flow"):
            plant = replace(plant, velocity=problem.model.velocity)
        misfit_keys = {*data.get("tracking", {}), *data.get("terminal", {})}
        is_natural = misfit_keys & {"natural_until", "natural_at"}
        if not is_natural and plant.parameters == problem.model.parameters:
            plant_case = Case(case.name, changed)
    names = {number: name or str(number) for number, name in geometry.sides.items()}
    origin = Origin(
        case,
        names,
        plant,
        plant_case,
        geometry.refusal,
        geometry.inputs,
        _fingerprint(problem),
        geometry.notes,
        first,
    )
    return problem._from(origin)
