"""The misfits' Hessian as a form in the tangent w = S v, summed over the stages of all steps:

    tau sum (w, c w) + the terminal misfit of w

c is a symmetric 2x2 matrix at each quadrature point: the tracking weights times the stage's weight,
less the multipliers times the reaction's second derivatives. Its entries are kept as yy, yz, zz.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy import ndarray

from ..parallel import check_interrupt, largest
from .horizon import Horizon
from .transposed import Derivatives


def _eigenvalues(c: ndarray) -> tuple[ndarray, ndarray]:
    """The lower and the upper. Those of a diagonal matrix are exact, so that a 0 stays 0."""
    yy, yz, zz = c
    half_gap = np.abs(yy - zz) / 2
    spread = half_gap + np.hypot(half_gap, yz)
    shift = yz * (yz / np.where(spread > 0, spread, 1))
    return np.minimum(yy, zz) - shift, np.maximum(yy, zz) + shift


def negative_part(c: ndarray) -> ndarray:
    """The matrices with the eigenvectors of c, and max(-s, 0) for each eigenvalue s."""
    if not c[1].any():
        return np.maximum(-c, 0)
    lower, upper = _eigenvalues(c)
    at_lower, at_upper = np.maximum(-lower, 0), np.maximum(-upper, 0)
    # On two eigenvalues, any function is a straight line.
    slope = (at_upper - at_lower) / np.where(upper > lower, upper - lower, 1)
    part = slope * c
    part[::2] += at_upper - slope * upper
    return part


class Curvature:
    """At the horizon's last control, where the `derivatives` must have solved the adjoint."""

    def __init__(self, horizon: Horizon, derivatives: Derivatives) -> None:
        self._horizon, self._derivatives, self._space = horizon, derivatives, horizon.space

    def _matrices(self, n: int, state: ndarray, multipliers: ndarray) -> Iterator[ndarray]:
        """c at each stage of step n."""
        horizon = self._horizon
        for stage, time in enumerate(horizon.time.stage_times(n)):
            c = -horizon.reaction.second_derivatives(time, state[stage], multipliers[stage])
            for entry, weight in zip(c[::2], horizon.tracking_weights.at_points(time), strict=True):
                entry += horizon.stage_weights[stage] * weight
            yield c

    def _times(self, c: ndarray, pair: ndarray) -> ndarray:
        """The projection of c times a pair."""
        space = self._space
        y, z = (space.by_cell(field) @ space.basis for field in pair)
        products = np.array([c[0] * y + c[1] * z, c[1] * y + c[2] * z])
        return (products @ space.projection).reshape(pair.shape)

    def least(self) -> float:
        """The least eigenvalue of any c, over its stage's weight; -inf if some c is not finite."""
        horizon, least = self._horizon, math.inf
        for step in self._derivatives.multipliers():
            check_interrupt(self._space.comm)
            for c, weight in zip(self._matrices(*step), horizon.stage_weights, strict=True):
                if not np.isfinite(c).all():
                    least = -math.inf
                    continue
                values = c[0] if horizon.reaction.species == 1 else _eigenvalues(c)[0]
                least = min(least, values.min(initial=math.inf) / weight)
        return 0.0 - largest(self._space.comm, -least)

    def along(self, direction: ndarray) -> float:
        """The form's value, for one tangent solve."""
        horizon, inner, value = self._horizon, self._space.inner_products, 0.0
        self._derivatives.tangent(direction)
        for n, (state, tangent), multipliers in self._derivatives.linearised():
            if n == horizon.window.last:
                value += inner(horizon.terminal_source(tangent[-1]), tangent[-1]).sum()
            for c, pair in zip(self._matrices(n, state, multipliers), tangent, strict=True):
                value += horizon.time.step * inner(self._times(c, pair), pair).sum()
        return float(value)

    def compact_action(self, direction: ndarray) -> ndarray:
        """S^T c_- S, with c_- the negative part. It costs as much as a Hessian action."""
        horizon, derivatives = self._horizon, self._derivatives

        def sources() -> Iterator[tuple[ndarray, ndarray]]:
            for n, (state, tangent), multipliers in derivatives.linearised():
                parts = map(negative_part, self._matrices(n, state, multipliers))
                yield state, np.array(list(map(self._times, parts, tangent)))

        derivatives.tangent(direction)
        adjoints = derivatives.pulled_back(sources(), np.zeros_like(horizon.final_state))
        return horizon.add_gradient(adjoints, np.zeros_like(direction))
