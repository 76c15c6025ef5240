"""Projected nonlinear CG in Shanno's form (1978), which is memoryless BFGS.

After an exact line search the direction is Polak and Ribiere's. But its third term keeps it
conjugate after an inexact one, and it comes with its own length, so that one trial is nearly always
enough.
"""

from numpy import ndarray

from .iterate import Iterate
from .methods import ProjectedCG


class ShannoCG(ProjectedCG):
    def advance(self, current: Iterate, tolerance: float) -> Iterate | None:
        direction, step, has_curvature = self._direction(current)
        if following := self._search(current, direction, step, tolerance):
            move = following.control - current.control
            change = following.gradient - current.gradient
            self._memory = move, current.space.add_l1_curvature(change, following.control, move)
            if has_curvature:
                self._scaling.observe(min(step, following.step))
            elif self._scaling.weight is None:
                self._scaling.observe(following.step)
        return following

    def _direction(self, current: Iterate) -> tuple[ndarray, float, bool]:
        """Also the step along it, and whether that comes from a secant pair's curvature."""
        space, scaling, zeta = current.space, self._scaling, current.zeta
        secant_pair, self._memory, curvature = self._memory, (), 0.0
        if secant_pair:
            move, change = secant_pair
            move *= current.nonbinding
            change *= current.nonbinding
            curvature = space.inner(move, change)
        if not curvature > 0:
            direction = -scaling.times(zeta)
            return direction, self._usual_step(current, -space.inner(direction, zeta)), False
        if scaling.weight:
            scaling.observe_unscaled(curvature / space.inner(change, change))
        step = curvature / scaling.square(space, change)  # Oren and Luenberger's scaling
        along = space.inner(move, zeta) / curvature
        direction = along * change
        direction -= zeta
        direction = scaling.times(direction)
        move *= along / step + space.inner(change, direction) / curvature
        direction -= move
        return direction, step, True
