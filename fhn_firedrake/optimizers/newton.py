"""Semismooth Newton-CG on the prox equation u = prox_s(u - s G(u)).

The prox predicts the active set. Off that, truncated CG solves the Newton equation, and a search
along the projected path globalises the step. Where the Newton step leaves the box by much, the
active set is not yet right. As in Moré and Toraldo's GPCG, first-order steps then identify it.
"""

import math

import numpy as np
from numpy import ndarray

from .iterate import FirstOrder, Iterate
from .line_search import FOR_NEWTON
from .path import search_path
from .scaling import Scaling


class SemismoothNewton:
    forcing: float = 0.05  # of the residual: more digits are lost when the active set changes
    max_cg_steps: int = 300  # then a fresh Hessian is worth more than further steps
    max_overshoot: float = 0.3  # of a step: with more outside the box, the active set is wrong
    identifying_steps: int = 15  # first-order ones, which cost about as much as a short CG solve
    safety: float = 3  # CG aims so far below the goal, to leave room for the nonlinearity
    tightening: float = 10  # of a goal that is met while too much is left to gain

    def __init__(self, scaling: Scaling, first_order: FirstOrder, goal: float) -> None:
        """`goal` is the norm of zeta beyond which no work is spent."""
        self._scaling, self._first_order, self._goal = scaling, first_order, goal
        self.restart()

    def restart(self) -> None:
        self._first_order.restart()
        self._knows_active_set, self._scale = False, 0.0  # the last first-order step

    def advance(self, current: Iterate, tolerance: float) -> Iterate | None:
        if current.zeta_norm <= self._goal:
            self._goal = current.zeta_norm / self.tightening
        if not self._knows_active_set:
            reached = self._identify_active_set(current, tolerance)
            if reached is None or reached.zeta_norm <= self._goal:
                return reached
            current = reached
        space, scale = current.space, self._scale
        proximal = space.prox(current.control - scale * current.gradient, scale)
        free = space.free(proximal)
        step = self._truncated_cg(current, proximal, free, scale)
        # The prox takes the L1 term's gradient at the step's end off the free nodes again.
        end = np.where(free, space.clip(current.control + step), proximal)
        end = np.where(space.passes_no_kink(end, proximal), end, proximal)
        step /= scale
        velocity = np.where(free, step + space.l1_gradient(end), -current.gradient)
        step *= current.free | (step * current.zeta < 0)
        slope = space.inner(current.zeta, np.where(free, step, -current.zeta))
        following = None
        if slope < 0:
            following = search_path(FOR_NEWTON, current, velocity, slope, scale, tolerance)
        if following is None or following.step < scale / 2:
            self._knows_active_set = False
        return following or self._identify_active_set(current, tolerance)

    def _identify_active_set(self, current: Iterate, tolerance: float) -> Iterate | None:
        self._first_order.drop_direction()
        for taken in range(self.identifying_steps):
            following = self._first_order.advance(current, tolerance)
            if following is None:  # back from the failed trials to the last good control
                return current.moved_to(current.control, tolerance) if taken else None
            current, self._scale = following, following.step
            if current.zeta_norm <= self._goal:
                break
        return current

    def _truncated_cg(
        self, current: Iterate, proximal: ndarray, free: ndarray, scale: float
    ) -> ndarray:
        """At negative curvature it stops, with the descent direction found so far.

        The L1 term is expanded about `proximal`, where it is smooth on the free nodes.
        """
        space, enough = current.space, self._goal / self.safety
        slope = current.gradient + space.l1_gradient(proximal)
        space.add_l1_curvature(slope, proximal, (current.control - proximal) * free)
        residual = -slope * free
        step, direction = np.zeros_like(residual), np.zeros_like(residual)
        self._knows_active_set, first, squared = True, 0.0, math.inf
        for _ in range(self.max_cg_steps):
            scaled = self._scaling.times(residual)
            previous, squared = squared, space.inner(residual, scaled)
            first = first or squared
            if squared <= self.forcing**2 * first or space.norm(residual) <= enough:
                break
            direction *= squared / previous
            direction += scaled * free
            action = current.functional.hessian_action(direction)
            space.add_l1_curvature(action, proximal, direction)
            action *= free
            curvature = space.inner(direction, action)
            if not curvature > 0:
                self._knows_active_set = False
                break
            step += squared / curvature * direction
            residual -= squared / curvature * action
            target = current.control + step
            inside = space.clip(target * space.passes_no_kink(target, proximal))
            if space.norm(inside - target) > self.max_overshoot * space.norm(step):
                self._knows_active_set = False
                break
        return step if space.norm(step) > 0 else scale * residual
