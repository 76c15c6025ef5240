"""The case behind a problem, with the mesh and the files that it has led to."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from pathlib import Path

from firedrake.mesh import MeshGeometry

from ..aliases import Comm, Table
from ..analyses.solution import Solution
from ..errors import InputError
from ..formulas.expressions import formula
from ..formulas.names import Names
from ..meshes.packing import packed_flow
from ..meshes.reading import read_flow, scaled_flow
from ..parallel import anywhere, on_root
from ..problem.definition import ControlProblem
from ..problem.fields import SampledFlow, Series
from ..problem.model import Model
from ..problem.settings import Windows
from ..problem.species import with_spare
from ..problem.time import TimeGrid
from .case import Case, flow_input
from .geometry import Geometry
from .parameters import scope_of
from .problems import plant_data
from .refined import refined_content

_REFINED = Path("the refined mesh")  # its name among the inputs, until it is saved
AT_ONE_TIME = "initial", "terminal"  # these take a run's final state, and cannot follow it
# From a run's folder to its solution and, on rank 0, the contents of its files.
RunReader = Callable[[Path, Comm], tuple[Solution, dict[Path, bytes]]]


def fingerprint(problem: ControlProblem) -> bytes:
    """Of the tables that can be changed in place, though the classes are frozen."""
    values = (getattr(problem.model, each.name) for each in fields(Model))
    tables = [value for value in values if isinstance(value, dict | list)]
    tables += [dict(problem.optimizer.petsc), dict(problem.actuators)]
    return hashlib.sha256(repr(tables).encode()).digest()


def _shape_of(mesh: MeshGeometry) -> bytes:
    return hashlib.sha256(mesh.coordinates.dat.data_ro.tobytes()).digest()


@dataclass(kw_only=True, eq=False, repr=False)
class Origin(Geometry):
    """What a problem built from a case knows beyond its own fields."""

    case: Case
    read_run: RunReader
    unrefined: MeshGeometry = None  # the domain's mesh without its `refined`
    flaw: str | None = None  # the refusal that the mesh gets in any case
    notes: list[str] = field(default_factory=list)  # on how the files were read
    # On rank 0, the files that the case names, as they were when they were read.
    inputs: dict[Path, bytes] = field(default_factory=dict)
    runs: dict[str, Solution] = field(default_factory=dict)
    flows: dict[Path, SampledFlow] = field(default_factory=dict)
    # How a case names each field that was read.
    references: dict[Series | SampledFlow, Table] = field(default_factory=dict)
    plant: Model | None = None
    plant_stands_in: bool = False  # whether the goal stays with the plant in the model's place
    # They tell whether the problem or its mesh has been changed since.
    fingerprint: bytes = b""
    shape: bytes = b""

    def from_flow_file(self, reference: Table) -> SampledFlow:
        """Its coordinates are scaled as the mesh's are."""
        if (key := flow_input(reference)) not in self.flows:
            domain = self.case.data["domain"]
            mesh_file = Path(domain["mesh"]) if "mesh" in domain else None
            flow = on_root(self.mesh.comm, lambda: read_flow(reference, mesh_file))
            self.inputs[key] = packed_flow(flow, reference)
            self.flows[key] = scaled_flow(flow, reference, domain.get("scale", 1.0))
        self.references[self.flows[key]] = reference
        return self.flows[key]

    def from_run(self, key: str, reference: Table) -> Series:
        if (folder := reference["run"]) not in self.runs:
            try:
                self.runs[folder], contents = self.read_run(Path(folder), self.mesh.comm)
            except InputError as error:
                raise InputError(f"{key}.run: {error}") from None
            self.inputs |= contents
        run, word = self.runs[folder], reference.get("field", key.rpartition(".")[2])
        controls, times = ("u", run.summary["control"].get("name", "u")), run.times
        name = Names([*with_spare(run.state), *controls]).resolve(f"{key}.field is", word)
        stored = run.state.get(name) or (run.control if name in controls else run.z)
        series, named = Series(times, stored), {"run": folder, "field": name}
        if "at" in reference or key.startswith(AT_ONE_TIME):
            n = TimeGrid(times[-1], times[1]).index(f"{key}.at", reference.get("at", times[-1]))
            series, named["at"] = Series([0.0], [stored[n]]), times[n]
        self.references[series] = named
        return series

    @property
    def side_names(self) -> dict[int, str]:
        return {number: name or str(number) for number, name in self.sides.items()}

    @property
    def side_conditions(self) -> dict[int, str]:
        """The formulas of [sides], by their markers."""
        data = self.case.data
        scope, given = scope_of(data), data.get("sides", {}).items()
        return {self.side("sides", name): formula(text, scope) for name, text in given}

    @property
    def simulates_plant(self) -> bool:
        return self.case.data.get("simulate", {}).get("plant", False)

    def has_mesh(self, mesh: MeshGeometry) -> bool:
        """Whether the case's domain gives this mesh, as it is now."""
        return mesh is self.mesh and not anywhere(mesh.comm, _shape_of(mesh) != self.shape)

    def mark_mesh(self) -> None:
        """The mesh is all that a changed copy of the problem keeps for certain."""
        self.shape, self.mesh._fhn_origin = _shape_of(self.mesh), self

    def with_sections(self, sections: Table) -> "Origin":
        return replace(self, case=Case(self.case.name, self.case.data | sections))

    def of_plant(self) -> "Origin":
        """With a case whose plain simulation is this one's plant's."""
        in_its_place = self.plant_stands_in and plant_data(self.case.data, self)
        return self.with_sections(in_its_place or {"simulate": {"plant": True}})

    def of_level(self, solution: Solution) -> "Origin":
        """With the mesh, the step and the scheme that a request for an accuracy has led to."""
        if (problem := solution.problem) is None or not solution.summary["accuracy"]["is_asked"]:
            return self
        data, mesh, step = self.case.data, problem.model.mesh, problem.time.step
        time = {key: item for key, item in data["time"].items() if key != "scheme"} | {"step": step}
        sections, inputs = {"time": time}, dict(self.inputs)
        if "horizon" in data.get("mpc", {}):  # the windows keep their length in time
            given, parts = {"apply": Windows.apply} | data["mpc"], data["time"]["step"] / step
            sections["mpc"] = given | {n: round(parts * given[n]) for n in ("horizon", "apply")}
        if mesh is not self.unrefined:
            sections["domain"] = data["domain"] | {"refined": str(_REFINED)}
            inputs[_REFINED] = refined_content(mesh, self.unrefined)
        origin = replace(
            self.with_sections(sections),
            mesh=mesh,
            plant=self.plant and replace(self.plant, mesh=mesh),
            inputs=inputs,
            fingerprint=fingerprint(problem),
        )
        if mesh is not self.mesh:
            origin.mark_mesh()
        return origin


def origin_of(mesh: MeshGeometry) -> Origin | None:
    """That of the problem which the mesh was built for."""
    return getattr(mesh, "_fhn_origin", None)
