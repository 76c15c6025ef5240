"""The case behind a problem."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from firedrake import Function
from firedrake.mesh import MeshGeometry

from ..aliases import Table
from ..analyses.solution import Solution
from ..parallel import anywhere
from ..problem.definition import ControlProblem
from ..problem.model import Model
from ..problem.settings import Windows
from ..problem.species import are_default
from .case import Case
from .refined import refined_content

if TYPE_CHECKING:
    from .build import _BuiltGeometry

_REFINED = Path("the refined mesh")  # its name among the inputs, until it is saved


def fingerprint(problem: ControlProblem) -> bytes:
    """Of the tables that can be changed in place, though the classes are frozen."""
    values = (getattr(problem.model, each.name) for each in fields(Model))
    tables = [value for value in values if isinstance(value, dict | list)]
    tables += [dict(problem.optimizer.petsc), dict(problem.actuators)]
    return hashlib.sha256(repr(tables).encode()).digest()


def stored_fields(run: Solution) -> dict[str, Callable[[], list[Function]]]:
    """By the names that a case may give them. Functions take time to make, so each is a call."""
    control = dict.fromkeys(("u", run.summary["control"].get("name", "u")), lambda: run.control)
    spare = {"z": lambda: run.z} if are_default(run.state) else {}
    return spare | control | {name: partial(run.state.__getitem__, name) for name in run.state}


def shape_of(mesh: MeshGeometry) -> bytes:
    return hashlib.sha256(mesh.coordinates.dat.data_ro.tobytes()).digest()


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
    `fingerprint` and `shape` tell whether the problem or its mesh has been changed since.
    """

    case: Case
    geometry: "_BuiltGeometry" = field(repr=False)
    plant: Model | None
    plant_case: Case | None
    refusal: str | None
    inputs: dict[Path, bytes] = field(repr=False)
    fingerprint: bytes = field(repr=False)
    shape: bytes = field(repr=False)
    unrefined: MeshGeometry = field(repr=False)

    @property
    def side_names(self) -> dict[int, str]:
        return {number: name or str(number) for number, name in self.geometry.sides.items()}

    @property
    def notes(self) -> list[str]:
        return self.geometry.notes

    @property
    def simulates_plant(self) -> bool:
        return self.case.data.get("simulate", {}).get("plant", False)

    def has_mesh(self, mesh: MeshGeometry) -> bool:
        """Whether the case's domain gives this mesh, as it is now."""
        return mesh is self.geometry.mesh and not anywhere(mesh.comm, shape_of(mesh) != self.shape)

    def mark_mesh(self) -> None:
        """The mesh is all that a changed copy of the problem keeps for certain."""
        self.geometry.mesh._fhn_origin = self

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

        origin = replace(
            self,
            case=on_level(self.case),
            geometry=replace(self.geometry, mesh=mesh),
            plant=self.plant and replace(self.plant, mesh=mesh),
            plant_case=self.plant_case and on_level(self.plant_case),
            inputs=self.inputs | ({_REFINED: content} if content else {}),
            fingerprint=fingerprint(problem),
            shape=shape_of(mesh),
        )
        if mesh is not self.geometry.mesh:
            origin.mark_mesh()
        return origin

    def with_section(self, name: str, section: Table) -> "Origin":
        return replace(self, case=Case(self.case.name, self.case.data | {name: section}))

    def of_plant(self) -> "Origin":
        """With a case whose plain simulation is this one's plant's."""
        if self.plant_case:
            return replace(self, case=self.plant_case)
        return self.with_section("simulate", {"plant": True})


def origin_of(mesh: MeshGeometry) -> Origin | None:
    """That of the problem which the mesh was built for."""
    return getattr(mesh, "_fhn_origin", None)
