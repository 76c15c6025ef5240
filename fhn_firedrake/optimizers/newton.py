"""Semismooth Newton-CG on the prox equation u = prox_s(u - s G(u)).

The prox decides which nodes are free. On those, CG solves the Newton equation, and a search along
the projected path globalises the step. Where the Newton step leaves the box by much, the free set
is not yet right; first-order steps, which are cheaper, then settle it.
"""

import math

import numpy as np
from numpy import ndarray

from ..functionals.protocol import Functional
from .iterate import Iterate, evaluate
from .line_search import NEAR_UNIT_STEP
from .methods import FirstOrder
from .path import search_path
from .scaling import Scaling

_FORCING = 0.05  # how far CG reduces the residual
_MAX_CG_STEPS = 300
_MAX_OVERSHOOT = 0.3  # the fraction of a step that may lie outside the box
_SETTLING_STEPS = 15


class SemismoothNewton:
    def __init__(
        self, functional: Functional, scaling: Scaling, first_order: FirstOrder, goal: float
    ) -> None:
        self._functional, self._scaling, self._first_order = functional, scaling, first_order
        self._goal = goal
        self.restart()

    def restart(self) -> None:
        self._first_order.restart()
        self._is_settled = False

    def advance(self, current: Iterate, rough: bool) -> Iterate | None:
        if current.zeta_norm <= self._goal:  # and yet too much is left to gain
            self._goal = current.zeta_norm / 10
        if not self._is_settled:
            settled = self._settle(current, rough)
            if settled is None or settled.zeta_norm <= self._goal:
                return settled
            current = settled
        space, scale = current.space, self._first_order.last_step
        proximal = space.prox(current.control - scale * current.gradient, scale)
        free = space.free(proximal)
        step = self._newton_step(current, proximal, free, scale)
        # The prox takes the L1 term's gradient at the step's end off the free nodes again.
        end = np.where(free, space.clip(current.control + step), proximal)
        end = np.where(space.agrees(end, proximal), end, proximal)
        step /= scale
        velocity = np.where(free, step + space.l1_gradient(end), -current.gradient)
        step *= space.free(current.control) | (step * current.zeta < 0)
        slope = space.inner(current.zeta, np.where(free, step, -current.zeta))
        following = None
        if slope < 0:
            following = search_path(
                self._functional,
                current,
                velocity,
                slope,
                line_search=NEAR_UNIT_STEP,
                step=scale,
                rough=rough,
            )
        if following is None or following.step < scale / 2:
            self._is_settled = False
        return following or self._settle(current, rough)

    def _settle(self, current: Iterate, rough: bool) -> Iterate | None:
        self._first_order.drop_direction()
        for taken in range(_SETTLING_STEPS):
            following = self._first_order.advance(current, rough)
            if following is None and taken:  # back from the failed trials to the last good control
                return evaluate(self._functional, current.space, current.control, rough)
            if following is None or following.zeta_norm <= self._goal:
                return following
            current = following
        return current

    def _newton_step(
        self, current: Iterate, proximal: ndarray, free: ndarray, scale: float
    ) -> ndarray:
        """CG, which stops at negative curvature with the descent direction found so far.

        The L1 term is expanded about `proximal`, where it is smooth on the free nodes.
        """
        space = current.space
        slope = current.gradient + space.l1_gradient(proximal)
        space.add_l1_curvature(slope, proximal, (current.control - proximal) * free)
        residual = -slope * free
        step, direction = np.zeros_like(residual), np.zeros_like(residual)
        self._is_settled, first, squared = True, 0.0, math.inf
        for _ in range(_MAX_CG_STEPS):
            scaled = self._scaling.times(residual)
            previous, squared = squared, space.inner(residual, scaled)
            first = first or squared
            if squared <= _FORCING**2 * first or space.norm(residual) <= self._goal / 3:
                break
            direction *= squared / previous
            direction += scaled * free
            action = self._functional.hessian_action(direction)
            space.add_l1_curvature(action, proximal, direction)
            action *= free
            curvature = space.inner(direction, action)
            if curvature <= 0:
                self._is_settled = False
                break
            step += squared / curvature * direction
            residual -= squared / curvature * action
            target = current.control + step
            inside = space.clip(target * space.agrees(target, proximal))
            if space.norm(inside - target) > _MAX_OVERSHOOT * space.norm(step):
                self._is_settled = False
                break
        return step if space.norm(step) > 0 else scale * residual
