"""What a user should know about a level, in words."""

from collections.abc import Sequence

from ...meshes.arrays import MeshArrays
from ...meshes.refining import can_split_locally
from ...problem.definition import ControlProblem
from ...problem.time import SCHEMES
from .estimates import NEAR_ZERO, Estimate
from .records import Record

_MANY_STEPS, _MANY_TIMES = 100, 4  # and times the case's own
_SCHEME, _JUMP = "backward Euler needs", "the optimum jumped to another local minimum"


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


def on_features(level: int, keys: Sequence[str]) -> list[str]:
    listed = ", ".join(dict.fromkeys(keys))
    return [f"level {level} is too coarse to see all of {listed}"] * bool(keys)


def on_a_jump(level: int) -> str:
    return (
        f"from level {level - 1} to {level} {_JUMP}; the"
        " estimate is for the minimum that the last level is in, and a lower one may exist"
    )


def news(record: Record, earlier: Sequence[Record]) -> list[str]:
    """Its notes, with no second hint on the scheme."""
    has_hinted = any(note.startswith(_SCHEME) for each in earlier for note in each.notes)
    return [note for note in record.notes if not (has_hinted and note.startswith(_SCHEME))]


def lasting(records: Sequence[Record]) -> list[str]:
    """Those that bear on the last level: of the hints on the scheme the latest, and every jump."""
    notes = [note for record in records for note in record.notes]
    hints = [note for note in notes if note.startswith(_SCHEME)]
    kept = [n for n in notes if n not in hints and (_JUMP in n or n in records[-1].notes)]
    return kept + hints[-1:] + _on_the_scale(records[-1].estimate)


def _on_the_scale(estimate: Estimate | None) -> list[str]:
    if not (estimate and estimate.scale > estimate.cost):
        return []
    return [
        f"the optimal cost is below {NEAR_ZERO:g} of the uncontrolled cost, so its error is"
        " measured against that"
    ]


def on_the_scheme(
    problem: ControlProblem, first_steps: int, estimate: Estimate, accuracy: float
) -> list[str]:
    time, error = problem.time, estimate.relative(abs(estimate.parts["time"].error))
    needed = time.steps * error / (accuracy / 3)  # the rest is for the mesh and for doubt
    if SCHEMES[time.scheme].order > 1 or needed < max(_MANY_STEPS, _MANY_TIMES * first_steps):
        return []
    return [
        f"{_SCHEME} about {float(f'{needed:.1g}'):.0f} steps for this accuracy;"
        ' time.scheme = "sdirk2" is of second order, and should need far fewer'
    ]
