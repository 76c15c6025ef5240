"""Projected nonlinear CG in Shanno's form (1978), with a third term in the direction.

After an exact line search the direction is Polak and Ribiere's. But it stays conjugate after a
loose one, and it comes with its own length, so that one trial is nearly always enough.
"""

from numpy import ndarray

from ..functionals.protocol import Functional
from .iterate import Iterate
from .line_search import LineSearch
from .path import search_direction
from .scaling import Scaling


class ThreeTermCG:
    def __init__(self, functional: Functional, scaling: Scaling, line_search: LineSearch) -> None:
        self._functional, self._scaling, self._line_search = functional, scaling, line_search
        self.restart()

    def restart(self) -> None:
        self.last_step = 0.0
        self.drop_direction()

    def drop_direction(self) -> None:
        self._move_and_change: tuple[ndarray, ndarray] | None = None

    def advance(self, current: Iterate, rough: bool) -> Iterate | None:
        direction, step, is_measured = self._direction(current)
        following = search_direction(
            self._functional, current, direction, self._line_search, step, rough
        )
        if following is not None:
            move = following.control - current.control
            change = following.gradient - current.gradient
            current.space.add_l1_curvature(change, following.control, move)
            self._move_and_change, self.last_step = (move, change), following.step
            if is_measured or self._scaling.weight is None:
                self._scaling.observe(min(step, following.step) if is_measured else following.step)
        return following

    def _direction(self, current: Iterate) -> tuple[ndarray, float, bool]:
        """Also the step along it, and whether that comes from a curvature."""
        space, scaling, zeta = current.space, self._scaling, current.zeta
        pair, self._move_and_change = self._move_and_change, None
        curvature = 0.0
        if pair is not None:
            move, change = pair
            move *= current.moving
            change *= current.moving
            curvature = space.inner(move, change)
            if curvature > 0 and scaling.weight:
                scaling.observe_plain(curvature / space.inner(change, change))
        if not curvature > 0:
            direction = -scaling.times(zeta)
            # No cost is negative, which bounds the minimum of a parabola with this slope.
            longest = current.cost / (-space.inner(direction, zeta) or 1.0)
            step = self.last_step or min(scaling.first_step or longest, longest)
            return direction, step, False
        step = curvature / scaling.square(space, change)
        along = space.inner(move, zeta) / curvature
        direction = along * change
        direction -= zeta
        direction = scaling.times(direction)
        move *= along / step + space.inner(change, direction) / curvature
        direction -= move
        return direction, step, True
