"""Projected nonlinear conjugate gradients with the L1 prox."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from numpy import ndarray

from .iterate import Iterate
from .line_search import LineSearch
from .path import search_path
from .scaling import Scaling


class ProjectedCG(ABC):
    def __init__(self, scaling: Scaling, line_search: LineSearch) -> None:
        self._scaling, self._line_search = scaling, line_search
        self.restart()

    @abstractmethod
    def advance(self, current: Iterate, tolerance: float) -> Iterate | None: ...

    def restart(self) -> None:
        self._last_step = 0.0
        self.drop_direction()

    def drop_direction(self) -> None:
        self._memory: tuple[ndarray, ...] = ()  # of the last step

    def _usual_step(self, current: Iterate, steepness: float) -> float:
        # Polyak's step: no cost is negative, which bounds the minimum of a parabola of this slope.
        longest = current.cost / (steepness or 1.0)
        return self._last_step or min(self._scaling.first_step or longest, longest)

    def _search(
        self, start: Iterate, direction: ndarray, step: float, tolerance: float
    ) -> Iterate | None:
        """A node of the active set moves only as zeta would have it. `direction` is changed to
        match, and becomes -zeta if it does not descend."""
        direction *= start.free | (direction * start.zeta < 0)
        slope = start.space.inner(start.zeta, direction)
        if not slope < 0:
            direction[:], slope = -start.zeta, -(start.zeta_norm**2)
        velocity = direction + start.zeta
        velocity -= start.gradient
        following = search_path(self._line_search, start, velocity, slope, step, tolerance)
        if following is not None:
            self._last_step = following.step
        return following


@dataclass(frozen=True)
class Turn:
    """The new and the old zeta, each also times the metric, and the slopes that they give to the
    old direction."""

    inner: Callable[[ndarray, ndarray], float]
    new: ndarray
    scaled_new: ndarray
    old: ndarray
    scaled_old: ndarray
    new_slope: float
    old_slope: float


Beta = Callable[[Turn], float]


def polak_ribiere(turn: Turn) -> float:
    return turn.inner(turn.scaled_new, turn.new - turn.old) / turn.inner(turn.scaled_old, turn.old)


def fletcher_reeves(turn: Turn) -> float:
    squared = turn.inner(turn.scaled_new, turn.new)
    # Powell's restart: without it, one short step is followed by many.
    if abs(turn.inner(turn.scaled_new, turn.old)) > NonlinearCG.orthogonality * squared:
        return 0.0
    return squared / turn.inner(turn.scaled_old, turn.old)


def hestenes_stiefel(turn: Turn) -> float:
    curvature = turn.new_slope - turn.old_slope
    return turn.inner(turn.scaled_new, turn.new - turn.old) / curvature if curvature > 0 else 0.0


def hager_zhang(turn: Turn) -> float:
    change, curvature = turn.new - turn.old, turn.new_slope - turn.old_slope
    if curvature <= 0:
        return 0.0
    squared = turn.inner(turn.scaled_new - turn.scaled_old, change)
    correction = 2 * squared * turn.new_slope / curvature
    return (turn.inner(turn.scaled_new, change) - correction) / curvature


BETAS: dict[str, Beta] = {
    "polak-ribiere": polak_ribiere,
    "fletcher-reeves": fletcher_reeves,
    "hestenes-stiefel": hestenes_stiefel,
    "hager-zhang": hager_zhang,
}


class NonlinearCG(ProjectedCG):
    orthogonality: float = 0.5  # Powell's test, with more than his 0.2 as the searches are inexact
    sufficient_descent: float = 0.01  # of the steepest slope, which a direction must keep

    def __init__(self, scaling: Scaling, line_search: LineSearch, beta: Beta) -> None:
        super().__init__(scaling, line_search)
        self._beta = beta

    def advance(self, current: Iterate, tolerance: float) -> Iterate | None:
        space, zeta = current.space, current.zeta
        scaled = self._scaling.times(zeta)
        direction, steepness = -scaled, space.inner(scaled, zeta)
        if self._memory:
            old_zeta, scaled_old, old_direction = self._memory
            old_direction *= current.free
            slopes = [space.inner(each, old_direction) for each in (zeta, old_zeta)]
            turn = Turn(space.inner, zeta, scaled, old_zeta, scaled_old, *slopes)
            beta = max(self._beta(turn), 0.0)
            if beta * slopes[0] < (1 - self.sufficient_descent) * steepness:
                direction += beta * old_direction
        step = self._usual_step(current, steepness)
        if following := self._search(current, direction, step, tolerance):
            self._memory = zeta, scaled, direction
            if self._scaling.observe(following.step):
                self.restart()
        return following


class ShannoCG(ProjectedCG):
    """Shanno's form (1978), which is memoryless BFGS. After an exact line search the direction is
    Polak and Ribiere's. But its third term keeps it conjugate after an inexact one, and it comes
    with its own length, so that one trial is nearly always enough.

    With more than one of the `pairs`, it keeps conjugate to so many steps, as L-BFGS (Nocedal
    1980).
    """

    most_pairs = 300  # a few amplitudes in an unstable medium need all that a run makes
    most_numbers = 10**7  # in all of them, beyond which a direction costs as much as a solve

    @classmethod
    def affordable_pairs(cls, size: float) -> int:
        """For a control of so many numbers."""
        return int(min(max(cls.most_numbers // (2 * size), 1), cls.most_pairs))

    def __init__(self, scaling: Scaling, line_search: LineSearch, pairs: int = 1) -> None:
        learnt, self._most = scaling.pairs[-pairs:], pairs
        super().__init__(scaling, line_search)
        scaling.pairs = learnt

    def drop_direction(self) -> None:
        self._scaling.pairs = []

    def advance(self, current: Iterate, tolerance: float) -> Iterate | None:
        direction, step, has_curvature = self._direction(current)
        oldest = max(len(self._scaling.pairs) + 1 - self._most, 0)
        pairs = self._scaling.pairs = self._scaling.pairs[oldest:]
        if following := self._search(current, direction, step, tolerance):
            if following.trials > 1 and following.step < step:
                del pairs[: (len(pairs) + 1) // 2]  # their curvature was another place's
            move = following.control - current.control
            change = following.gradient - current.gradient
            pairs.append((move, current.space.add_l1_curvature(change, following.control, move)))
            if has_curvature:
                self._scaling.observe(min(step, following.step))
            elif self._scaling.weight is None:
                self._scaling.observe(following.step)
        return following

    def _direction(self, current: Iterate) -> tuple[ndarray, float, bool]:
        """Also the step along it, and whether that comes from a secant pair's curvature."""
        space, scaling, zeta, nodes = current.space, self._scaling, current.zeta, current.nonbinding
        direction, used, step = -zeta, list[tuple[ndarray, ndarray, float, float]](), 0.0
        for move, whole in reversed(scaling.pairs):
            change = whole * nodes
            if not (curvature := space.inner(move, change)) > 0:
                break
            if not used:
                if scaling.weight:
                    scaling.observe_unscaled(curvature / space.inner(change, change))
                step = curvature / scaling.square(space, change)  # Oren and Luenberger's scaling
            along = space.inner(move, direction) / curvature
            direction -= along * change
            used.append((move, whole, curvature, along))
        direction = scaling.times(direction)
        if not used:
            return direction, self._usual_step(current, -space.inner(direction, zeta)), False
        for move, change, curvature, along in reversed(used):
            direction *= nodes
            direction += (along / step - space.inner(change, direction) / curvature) * move
        return direction * nodes, step, True
