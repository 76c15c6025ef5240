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
from ..parallel import largest_size
from ..stepping.curvature import Curvature
from ..stepping.discrete import Discrete
from .eigenvalues import LANCZOS, Eigenvalue, agreed, lanczos, random_start, smallest_eigenvalue


def oscillating_direction(
    discrete: Discrete, nodes: ndarray, random: ndarray, passes: int = 40
) -> ndarray:
    """A change on the marked nodes that the state hardly feels, so that its curvature is near
    omega_u. The `passes` of the power method, from a `random` row, cost less than one solve."""
    direction = np.outer((-1) ** np.arange(len(nodes)), random) * nodes
    operators = filter(None, map(discrete.case_transports.of.get, discrete.unknowns.rows))
    if discrete.problem.actuators or not (operator := next(operators, None)):
        return direction
    # What the transport amplifies most, its inverse damps most.
    space, transport = discrete.case_space, operator.matrices[-1]
    given, image = transport.createVecs()
    for _ in range(passes):
        for row in direction:
            given.array_w[:] = row
            transport.mult(given, image)
            row /= discrete.time.step
            row += image.array_r / space.vertex_weights
        direction *= nodes
        direction /= largest_size(space.comm, direction)
    return direction


def _is_settled(found: Eigenvalue) -> bool:
    return found.residual <= Delta.tolerance * abs(found.value)


def _enclosed(lower: float, upper: float, test: str) -> Eigenvalue:
    lower = min(lower, upper)  # rounding can cross them
    gap = upper - lower
    return Eigenvalue(upper, gap, bool(gap <= Delta.tolerance * upper), 0, lower, test)


@dataclass(frozen=True)
class Delta:
    """On the marked `nodes`, at the `point` that the functional has last evaluated."""

    functional: DoFunctional
    point: Iterate
    nodes: ndarray
    on_step: Callable[[], object]
    # Of Lanczos on the compact part, and on the whole Hessian from that part's top eigenvector.
    kept_vectors: int = 8  # each is a whole control, and a top that stands clear needs few
    saddle_actions: int = 16  # from so good a start, a saddle shows by then
    most_actions: int = 40  # of either run: if it takes more, the top does not stand clear
    tolerance: float = 0.02  # of a value: a closer limit would hardly change the bound

    @cached_property
    def _curvature(self) -> Curvature:
        return Curvature(self.functional.horizon, self.functional.derivatives)

    @cached_property
    def _random(self) -> ndarray:
        return self.functional.horizon.discrete.unknowns.random(len(self.point.control))

    @property
    def _tikhonov(self) -> float:
        return self.functional.horizon.discrete.cost.omega

    def _hessian(self, direction: ndarray) -> ndarray:
        self.on_step()
        smooth = self.functional.hessian_action(direction)
        return self.point.space.add_l1_curvature(smooth, self.point.control, direction)

    def by_lanczos(self, limit: int, risk: float = LANCZOS.risk) -> Eigenvalue:
        """On the whole Hessian."""
        space = self.point.space
        return smallest_eigenvalue(self._hessian, space, self.nodes, self._random, limit, risk)

    def by_curvature(self, limit: int, least: float) -> Eigenvalue:
        """`least` is that of c. Actions of the compact part count towards the `limit` too."""
        if least >= 0 and self._tikhonov > 0:
            self.on_step()
            return _enclosed(self._tikhonov, self._oscillating_quotient(), "curvature")
        if -math.inf < least < 0 and limit >= 3 * self.kept_vectors:
            return self._by_compact_part(limit)
        return self.by_lanczos(limit)

    def _oscillating_quotient(self) -> float:
        """A Rayleigh quotient, which delta cannot exceed."""
        space, control, nodes = self.point.space, self.point.control, self.nodes
        wave = oscillating_direction(self.functional.horizon.discrete, nodes, self._random[0])
        quotient = self._quotient(wave)
        if isinstance(space, SiteSpace):
            # A site's norm can bend sharply, but not along the site's own history.
            scaled = control * nodes * (wave[::2].sum(axis=0) - wave[1::2].sum(axis=0))
            if agreed(space, space.norm(scaled)):
                quotient = min(quotient, self._quotient(scaled))
        return quotient

    def _quotient(self, direction: ndarray) -> float:
        space = self.point.space
        vector = direction / space.norm(direction)
        bending = space.add_l1_curvature(np.zeros_like(vector), self.point.control, vector)
        return self._tikhonov + self._curvature.along(vector) + space.inner(bending, vector)

    def _by_compact_part(self, limit: int) -> Eigenvalue:
        # Up to three runs share the limit. Two could miss an eigenvalue, so they share the risk.
        space, risk = self.point.space, LANCZOS.risk / 2
        lower, top, used = self._compact_run(limit // 3, risk)
        near = self._saddle_near(top, (limit - used) // 2)
        if agreed(space, near.value <= 0):
            found = replace(near, lower_limit=min(lower, near.value), test="compact_part")
        elif agreed(space, lower > 0):
            found = _enclosed(lower, min(near.value, self._oscillating_quotient()), "compact_part")
            found = replace(found, hessian_actions=near.hessian_actions)
        else:
            found = self.by_lanczos(limit - used - near.hessian_actions, risk)
            found = replace(found, hessian_actions=found.hessian_actions + near.hessian_actions)
        return replace(found, compact_actions=used)

    def _compact_run(self, limit: int, risk: float) -> tuple[float, ndarray, int]:
        """A lower limit on delta, about the top eigenvector, and the actions that they took."""
        space, nodes, kept = self.point.space, self.nodes, []

        def action(direction: ndarray) -> ndarray:
            self.on_step()
            return -self._curvature.compact_action(direction)

        start, share = random_start(space, nodes, self._random, risk)
        most = min(limit, self.most_actions)
        for vector, matrix, _ in lanczos(action, space, nodes, start, most):
            found = matrix.lowest(share)
            if (actions := found.hessian_actions) <= self.kept_vectors:
                kept.append(vector)
                weights = matrix.lowest_ritz_vector()
            # However long the run, the limit will not rise above `best`.
            lower, best = self._tikhonov + found.lower_limit, self._tikhonov + found.value
            if best > 0:
                is_done = lower >= (1 - self.tolerance) * best
            else:  # only the eigenvector is of use
                is_done = actions >= self.kept_vectors or _is_settled(found)
            if agreed(space, is_done):
                break
        terms = (weight * each for weight, each in zip(weights, kept, strict=False))
        top = sum(terms, next(terms))
        return lower, top / space.norm(top), actions

    def _saddle_near(self, start: ndarray, limit: int) -> Eigenvalue:
        """The start is not random, so this gives no valid lower limit."""
        space, most = self.point.space, min(limit, self.most_actions)
        for _, matrix, _ in lanczos(self._hessian, space, self.nodes, start, most):
            found = matrix.lowest(share=1.0)
            has_none = found.hessian_actions >= self.saddle_actions or _is_settled(found)
            if agreed(space, has_none if found.value > 0 else found.converged):
                break
        return found
