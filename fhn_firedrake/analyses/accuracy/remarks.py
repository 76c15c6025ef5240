"""What a user should know about a level, in words."""

from collections.abc import Sequence

from ...meshes.arrays import MeshArrays
from ...meshes.refining import can_split_locally
from ...problem.definition import ControlProblem
from ...problem.time import SCHEMES, TimeGrid
from .estimates import NEAR_ZERO, Estimate
from .records import Record

_MANY_STEPS, _MANY_TIMES = 100, 4  # and times the case's own


def on_the_mesh(problem: ControlProblem, mesh: MeshArrays) -> list[str]:
    notes, origin = [], problem._origin
    if mesh.points.shape[1] > 1 and (not origin or "mesh" in origin.case.data["domain"]):
        notes.append(
            "refinement keeps the polygon of the first mesh, so the estimate leaves out how far"
            " that is from a curved wall"
        )
    if not can_split_locally(mesh):
        notes.append("a periodic mesh cannot be refined locally, so it is refined uniformly")
    return notes


def euler_steps(
    time: TimeGrid, first_steps: int, estimate: Estimate, accuracy: float
) -> int | None:
    """Roughly how many backward Euler needs, if that is many."""
    error = estimate.relative(abs(estimate.parts["time"].error))
    needed = time.steps * error / (accuracy / 3)  # the rest is for the mesh and for doubt
    is_many = needed >= max(_MANY_STEPS, _MANY_TIMES * first_steps)
    return int(float(f"{needed:.1g}")) if is_many and SCHEMES[time.scheme].order == 1 else None


def _on_hidden_data(records: Sequence[Record]) -> list[str]:
    keys = ", ".join(records[-1].hidden)
    return [f"level {len(records)} is too coarse to see all of {keys}"] * bool(keys)


def _on_jumps(records: Sequence[Record]) -> list[str]:
    return [
        f"from level {number} to {number + 1} the optimum jumped to another local minimum; the"
        " estimate is for the minimum that the last level is in, and a lower one may exist"
        for number, record in enumerate(records)
        if record.has_jumped
    ]


def _on_the_scheme(records: Sequence[Record]) -> list[str]:
    return [
        f"backward Euler needs about {record.euler_steps} steps for this accuracy;"
        ' time.scheme = "sdirk2" is of second order, and should need far fewer'
        for record in records
        if record.euler_steps
    ]


def _on_switches(records: Sequence[Record]) -> list[str]:
    return [
        f"{key} jumps at the end of a step and has its new value there already, which makes the"
        " steps of first order; t <= T and t > T need far fewer steps than t < T and t >= T"
        for key in records[-1].switching_early
    ]


def _on_any_level(records: Sequence[Record]) -> list[str]:
    return _on_hidden_data(records) + _on_jumps(records) + _on_switches(records)


def on_the_way(records: Sequence[Record]) -> list[str]:
    return _on_any_level(records) + _on_the_scheme(records)[:1]


def at_the_end(records: Sequence[Record]) -> list[str]:
    notes = _on_any_level(records) + _on_the_scheme(records)[-1:]
    if (estimate := records[-1].estimate) and estimate.scale > estimate.cost:
        notes.append(
            f"the optimal cost is below {NEAR_ZERO:g} of the uncontrolled cost, so its error is"
            " measured against that"
        )
    return notes
