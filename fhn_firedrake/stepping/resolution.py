"""How finely a problem's equations are solved."""

from dataclasses import dataclass

from firedrake.mesh import MeshGeometry

from ..problem.definition import ControlProblem
from ..problem.steps import Steps


@dataclass(frozen=True)
class Resolution:
    """The state's `mesh` is the problem's, or splits its cells. If it `is_papers`, the control's
    source takes the vertex rule, and a target is its projection."""

    mesh: MeshGeometry
    degree: int
    steps: Steps
    is_papers: bool = False

    @classmethod
    def as_stated(cls, problem: ControlProblem) -> "Resolution":
        """With the problem's own cells and steps."""
        model, time = problem.model, problem.time
        degree = model.degree if isinstance(model.degree, int) else 1
        return cls(model.mesh, degree, Steps.of(time), degree == 1 and time.scheme != "auto")
