"""Limits on delta, by the cheapest test that decides its sign.

The Hessian is omega_u + S^T c S, plus terms that are never negative. So delta >= omega_u if c is
nowhere negative, and else delta >= omega_u - lambda_max(S^T c_- S). That operator is compact: its
top stands clear of the rest, while the Hessian's own spectrum clusters at omega_u.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy import ndarray

from ..functionals.do import DoFunctional
from ..optimizers.iterate import Iterate
from ..optimizers.sites import SiteSpace
from ..stepping.curvature import Curvature
from ..stepping.dynamics import combine
from .eigenvalues import (
    CHANCE,
    Action,
    Eigenvalue,
    agreed,
    estimate,
    lowest_combination,
    random_start,
    recurrence,
    smallest_eigenvalue,
)
from .roughness import rough_direction

_KEPT = 8  # vectors of the compact run, from which its top eigenvector is made
_SEARCH_ACTIONS = 16  # on the whole Hessian from that eigenvector, unless they find a saddle
_MOST_ACTIONS = 40  # of either run
_CLOSE = 0.02  # of a value: a limit or a residual this near needs no more work


def _enclosed(lower: float, upper: float, test: str) -> Eigenvalue:
    lower = min(lower, upper)  # rounding can cross them
    gap = upper - lower
    return Eigenvalue(upper, gap, bool(gap <= _CLOSE * upper), 0, lower, test)


@dataclass(frozen=True)
class Delta:
    """On any set of nodes, at the `point` that the functional has last evaluated."""

    functional: DoFunctional
    point: Iterate

    @cached_property
    def _curvature(self) -> Curvature:
        return Curvature(self.functional.horizon, self.functional.derivatives)

    @cached_property
    def least_curvature(self) -> float:
        return self._curvature.least()

    @cached_property
    def _random(self) -> ndarray:
        return self.functional.horizon.actuation.random(len(self.point.control))

    @property
    def _tikhonov(self) -> float:
        return self.functional.horizon.objective.tikhonov

    def _hessian(self, on_step: Callable[[], object]) -> Action:
        def action(direction: ndarray) -> ndarray:
            on_step()
            smooth = self.functional.hessian_action(direction)
            return self.point.space.add_l1_curvature(smooth, self.point.control, direction)

        return action

    def sharp(
        self, nodes: ndarray, limit: int, on_step: Callable[[], object], chance: float = CHANCE
    ) -> Eigenvalue:
        """By Lanczos on the whole Hessian."""
        action = self._hessian(on_step)
        return smallest_eigenvalue(action, self.point.space, nodes, self._random, limit, chance)

    def quick(self, nodes: ndarray, limit: int, on_step: Callable[[], object]) -> Eigenvalue:
        """Actions of the compact part count towards the `limit`, as those of the Hessian do."""
        least, tikhonov = self.least_curvature, self._tikhonov
        if least >= 0 and tikhonov > 0:
            on_step()
            return _enclosed(tikhonov, self._rough_quotient(nodes), "curvature")
        if -math.inf < least < 0 and limit >= 3 * _KEPT:
            return self._by_compact_part(nodes, limit, on_step)
        return self.sharp(nodes, limit, on_step)

    def _rough_quotient(self, nodes: ndarray) -> float:
        """A Rayleigh quotient, which delta cannot exceed."""
        space, control = self.point.space, self.point.control
        rough = rough_direction(self.functional.horizon.discrete, nodes, self._random[0])
        quotient = self._quotient(rough)
        if isinstance(space, SiteSpace):
            # A site's norm can bend sharply, but not along the site's own history.
            scaled = control * nodes * (rough[::2].sum(axis=0) - rough[1::2].sum(axis=0))
            if agreed(space, space.norm(scaled)):
                quotient = min(quotient, self._quotient(scaled))
        return quotient

    def _quotient(self, direction: ndarray) -> float:
        space = self.point.space
        vector = direction / space.norm(direction)
        bending = space.add_l1_curvature(np.zeros_like(vector), self.point.control, vector)
        return self._tikhonov + self._curvature.along(vector) + space.inner(bending, vector)

    def _by_compact_part(
        self, nodes: ndarray, limit: int, on_step: Callable[[], object]
    ) -> Eigenvalue:
        space = self.point.space
        # Either of two runs could miss an eigenvalue, so they share the chance of that.
        lower, top, used = self._compact_run(nodes, limit // 3, on_step, CHANCE / 2)
        near = self._search(top, nodes, (limit - used) // 2, on_step)
        if agreed(space, near.value <= 0):
            found = replace(near, lower_limit=min(lower, near.value), test="compact_part")
        elif agreed(space, lower > 0):
            found = _enclosed(lower, min(near.value, self._rough_quotient(nodes)), "compact_part")
            found = replace(found, hessian_actions=near.hessian_actions)
        else:
            found = self.sharp(nodes, limit - used - near.hessian_actions, on_step, CHANCE / 2)
            found = replace(found, hessian_actions=found.hessian_actions + near.hessian_actions)
        return replace(found, compact_actions=used)

    def _compact_run(
        self, nodes: ndarray, limit: int, on_step: Callable[[], object], chance: float
    ) -> tuple[float, ndarray, int]:
        """A lower limit on delta, about the top eigenvector, and the actions that they took."""
        space, kept = self.point.space, []

        def action(direction: ndarray) -> ndarray:
            on_step()
            return -self._curvature.compact_action(direction)

        start, share = random_start(space, nodes, self._random, chance)
        for vector, diagonal, beside in recurrence(action, space, nodes, start):
            found, actions = estimate(diagonal, beside, share, True), len(diagonal)
            if actions <= _KEPT:
                kept.append(vector)
                weights = lowest_combination(diagonal, beside)
            # However long the run, the limit will not rise above `best`.
            lower, best = self._tikhonov + found.lower_limit, self._tikhonov + found.value
            if best > 0:
                is_done = lower >= (1 - _CLOSE) * best
            else:  # only the eigenvector is of use
                is_done = actions >= _KEPT or found.residual <= -_CLOSE * found.value
            if agreed(space, is_done or actions >= min(limit, _MOST_ACTIONS) or not beside[-1]):
                break
        top = combine(weights.tolist(), kept)
        return lower, top / space.norm(top), actions

    def _search(
        self, start: ndarray, nodes: ndarray, limit: int, on_step: Callable[[], object]
    ) -> Eigenvalue:
        """For a saddle near `start`. That is not random, so this gives no valid lower limit."""
        space = self.point.space
        for _, diagonal, beside in recurrence(self._hessian(on_step), space, nodes, start):
            found, actions = estimate(diagonal, beside, 1.0, True), len(diagonal)
            if found.value > 0:
                is_done = actions >= _SEARCH_ACTIONS or found.residual <= _CLOSE * found.value
            else:
                is_done = found.converged
            if agreed(space, is_done or actions >= min(limit, _MOST_ACTIONS) or not beside[-1]):
                break
        return found
