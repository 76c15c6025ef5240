"""How finely a problem's equations are solved."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from firedrake.mesh import MeshGeometry

from ..forms.smoothing import Smoothing
from ..problem.definition import ControlProblem
from ..problem.steps import Steps


@dataclass(frozen=True)
class Resolution:
    """The state's `mesh` is the problem's, or splits its cells. If it `is_papers`, the control's
    source takes the vertex rule, and a target is its projection. The species' `sizes` are given
    where a rate has a condition on them, and `depths` for those that are never negative. If the
    reaction `is_stiff`, an additive method does not try to split it off."""

    mesh: MeshGeometry
    degree: int
    steps: Steps
    is_papers: bool = False
    is_stiff: bool = False
    sizes: Mapping[str, float] = field(default_factory=dict)
    depths: Mapping[str, float] = field(default_factory=dict)

    steps_in_a_jump = 3.0  # of a species that takes the whole time to reach its size

    @property
    def smoothing(self) -> Smoothing:
        """The jumps' widths shrink with the steps, so a trial sees their error."""
        share = self.steps_in_a_jump * max(self.steps.lengths) / self.steps.grid.end
        return Smoothing({name: share * size for name, size in self.sizes.items()}, self.depths)

    @classmethod
    def as_stated(cls, problem: ControlProblem) -> "Resolution":
        """With the problem's own cells and steps."""
        model, time = problem.model, problem.time
        degree = model.degree if isinstance(model.degree, int) else 1
        return cls(model.mesh, degree, Steps.of(time), degree == 1 and time.scheme != "auto")
