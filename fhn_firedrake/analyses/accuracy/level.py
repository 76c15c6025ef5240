"""One mesh and step, optimised as far as its error warrants."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

from firedrake.petsc import garbage_cleanup
from numpy import ndarray

from ...errors import SolveError
from ...fem.space import Space
from ...meshes.arrays import MeshArrays
from ...optimizers.iterate import Iterate
from ...optimizers.minimize import Outcome, Status
from ...optimizers.stopping import Goal
from ...parallel import on_root
from ...stepping.discrete import Discrete
from ...stepping.horizon import Horizon
from ..optimization import Optimization, Progress
from ..search import Search
from .estimates import Trial, scale_of
from .features import Features, Findings
from .grids import on_steps, ordered_mesh
from .limits import Size

_LEFT, _LEFT_AT_LAST = 0.03, 0.06  # for the optimiser to leave: of an error, and of the request
_LOOSE_STATIONARITY = 1e-2
_FAR = 0.5  # of a control's norm
_WORTH_COLLECTING = 1e6  # of work


def left_to_gain(outcome: Outcome) -> float:
    return outcome.remaining_decrease or 0.0


@dataclass(frozen=True)
class Loose(Goal):
    """Leaves little beside an error of the `share`, or beside the distance to a `rival` cost."""

    uncontrolled: float | None = None
    rival: float | None = None

    def allowed(self, point: Iterate) -> float:
        return self.at_cost(point.cost)

    def overlooked(self, point: Iterate) -> float:
        return self.allowed(point) / 2

    def at_cost(self, cost: float) -> float:
        distance = 0.0 if self.rival is None else abs(cost - self.rival)
        return _LEFT * max(self.share * scale_of(cost, self.uncontrolled), distance)


@dataclass(frozen=True, eq=False)
class Tried:
    """A trial, with what it added to the control and the space of that, unless it is an earlier
    level's. One in space has the errors of the level's cells, and says if it split all alike."""

    trial: Trial
    correction: tuple[ndarray, Space] | None
    cells: ndarray | None = None
    is_uniform: bool = False


class Level:
    """`expected` is the relative error that it is likely to have."""

    def __init__(self, discrete: Discrete, started: float, expected: float) -> None:
        self.discrete, self.problem, self.comm = discrete, discrete.problem, discrete.space.comm
        self.optimization, self.expected = Optimization(discrete, started), expected
        self.size = Size(discrete.space.all_cells, discrete.time)
        self.ordered = ordered_mesh(discrete.system.topology)
        self.tried: dict[str, Tried] = {}
        self.is_polished = False
        self.tail: float | None = None  # of the last search that was long enough to show one

    @property
    def outcome(self) -> Outcome:
        assert self.optimization.outcome is not None
        return self.optimization.outcome

    @property
    def mesh(self) -> MeshArrays:
        """On rank 0."""
        assert self.ordered is not None
        return self.ordered[0]

    @cached_property
    def uncontrolled(self) -> float | None:
        horizon = self.optimization.search.horizon
        with suppress(SolveError):  # a control may be all that keeps the state finite
            horizon.solve(self.discrete.zero_control())
            return horizon.misfit
        return None

    def loose(self, goal: Goal) -> Loose:
        least = _LOOSE_STATIONARITY * self.optimization.search.reference
        return Loose(max(goal.zeta_norm, least), self.expected, uncontrolled=self.uncontrolled)

    def optimise(self, callback: Callable[[Progress], object], accuracy: float | None) -> Status:
        """As far as its error warrants; or with an `accuracy`, to the case's tolerance too."""
        _ = self.uncontrolled  # first, since it moves the state

        def strict(goal: Goal) -> Goal:
            return replace(goal, share=min(goal.share, _LEFT_AT_LAST * (accuracy or 1)))

        self.optimization.search.aim = strict if accuracy else self.loose
        self.is_polished = bool(accuracy)
        status = self.optimization.run(callback)
        if self.outcome.tail is not None:
            self.tail = self.outcome.tail
        return status

    def findings(self, features: Features, *, is_first: bool) -> dict[str, Findings]:
        grid = self.problem.time
        return on_root(
            self.comm,
            lambda: {
                "space": features.in_space(self.mesh, settles=True),
                "time": features.in_time(self.mesh, grid, settles=is_first),
            },
        )

    def collect_garbage(self) -> None:
        """A solve's arrays lie in cycles, and the next must not begin on top of them."""
        if self.size.work > _WORTH_COLLECTING:
            garbage_cleanup(self.comm)  # begins with Python's own collection

    def drop_states(self) -> None:
        """To make room for the next level. They are computed again if this one is needed."""
        search = Search(Horizon(self.discrete))
        search.reference = self.optimization.search.reference
        self.optimization.search = search
        self.collect_garbage()

    def _carried(self, rows: ndarray, space: Space) -> ndarray:
        return on_steps(self.discrete.unknowns.carried(rows, space), self.size.time.steps)

    def _control_of(self, other: "Level") -> ndarray:
        return self._carried(other.outcome.control, other.discrete.space)

    def learn_from(self, before: "Level") -> None:
        self.optimization.search.warm_start = before.optimization.search.warm_start
        self.tail = before.tail

    def start_from(self, before: "Level") -> ndarray:
        """Its control, with what its trials added in the directions that are refined."""
        start = self._control_of(before)
        for name in self.size.refined_from(before.size):
            if correction := before.tried[name].correction:
                start += self._carried(*correction)
        return start

    def distance(self, control: ndarray) -> float:
        space, own = self.optimization.search.space, self.outcome.control
        return space.norm(own - control) / (max(space.norm(own), space.norm(control)) or 1.0)

    def has_jumped_from(
        self, before: "Level", is_surprising: bool, tick: Callable[[], None]
    ) -> bool:
        """Whether the control has moved far, and either the cost `is_surprising` too, or the level
        before has a second minimum near the new control."""
        if self.distance(self._control_of(before)) < _FAR:
            return False
        if is_surprising:
            return True
        search = Search(before.optimization.search.horizon)
        search.reference, search.aim = before.optimization.search.reference, before.loose
        try:
            back = search.run(before._control_of(self), lambda *_: tick())
        except SolveError:
            return False
        noise = left_to_gain(back) + left_to_gain(before.outcome)
        is_other = abs(back.cost - before.outcome.cost) > 3 * noise
        return (
            back.status == Status.CONVERGED
            and is_other
            and before.distance(back.control) > _FAR / 2
        )
