"""The misfits' Hessian as a form in the tangent w = S v, summed over the stages of all steps:

    tau sum (w, c w) + the final terms' Hessian in w

c is a symmetric matrix at each quadrature point, of the domain and of the walls: the running terms'
second derivatives times the stage's weight, less the multipliers times those of the reaction.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy import ndarray

from ..fem.quadrature import Support, Values
from ..linear.pointwise import dense_groups
from ..parallel import check_interrupt, largest
from .adjoint import Source
from .horizon import Horizon, Step
from .transposed import Derivatives


def negative_part(c: ndarray) -> ndarray:
    """The matrices with the eigenvectors of c, and max(-s, 0) for each eigenvalue s."""
    if c.shape[-1] == 1:
        return np.maximum(-c, 0)
    values, vectors = np.linalg.eigh(c)
    return (vectors * np.maximum(-values, 0)[..., None, :]) @ vectors.swapaxes(-1, -2)


class Curvature:
    """At the horizon's last control, where the `derivatives` must have solved the adjoint."""

    def __init__(self, horizon: Horizon, derivatives: Derivatives) -> None:
        self._horizon, self._derivatives, self._space = horizon, derivatives, horizon.space

    def _matrices(
        self, step: Step, stage: int, multipliers: ndarray
    ) -> Iterator[tuple[Support, Values]]:
        discrete, at = self._horizon.discrete, step.moments[stage]
        for rates in discrete.system.rates:
            support, weight, upper = rates.support, discrete.steps.tableau.quadrature[stage], {}
            if stage < len(multipliers):
                found = rates.second_derivatives(at.time, at.state, multipliers[stage])
                upper = {place: -values for place, values in found.items()}
            zeros = np.zeros((support.cells, len(support.rule.weights)))
            for term in discrete.cost.running if weight and support is self._space else ():
                for place, values in term.second_derivatives(at).items():
                    upper[place] = upper.get(place, zeros) + weight * values
            yield support, upper | {(j, i): values for (i, j), values in upper.items()}

    def _times(
        self, step: Step, stage: int, tangent: ndarray, multipliers: ndarray, is_negative: bool
    ) -> ndarray:
        """c, or its negative part, times the tangent."""
        product = np.zeros_like(tangent[stage])
        for support, c in self._matrices(step, stage, multipliers):
            given = support.rule.at_points(support.restricted(tangent[stage]))
            found = np.zeros_like(given)
            for rows, some, block in dense_groups(c):
                block = negative_part(block) if is_negative else block
                found[rows, some] = np.einsum("cqij,jcq->icq", block, given[rows, some])
            product += support.lifted(support.rule.projected(found))
        return product

    def least(self) -> float:
        """The least eigenvalue of any c, over its stage's weight; -inf if some c is not finite."""
        least, rows = math.inf, len(self._horizon.window.state)
        tableau = self._horizon.discrete.steps.tableau
        weights = [
            weight or 1 / tableau.stages for weight in tableau.quadrature[: tableau.stages + 1]
        ]
        for step, multipliers in self._derivatives.multipliers():
            check_interrupt(self._space.comm)
            for stage, weight in enumerate(weights):
                for support, c in self._matrices(step, stage, multipliers):
                    if support is self._space and len({row for row, _ in c}) < rows:
                        least = min(least, 0.0)
                    for *_, block in dense_groups(c):
                        values = np.linalg.eigvalsh(block) if np.isfinite(block).all() else -np.inf
                        least = min(least, np.min(values) / weight)
        return 0.0 - largest(self._space.comm, -least)

    def along(self, direction: ndarray) -> float:
        """The form's value, for one tangent solve."""
        horizon, inner, value = self._horizon, self._space.inner_products, 0.0
        self._derivatives.tangent(direction)
        for (step, tangent), multipliers in self._derivatives.linearised():
            if step.n == horizon.numbers[-1]:
                value += inner(self._derivatives.final_hessian(), tangent[-1]).sum()
            for stage, own in enumerate(tangent):
                product = self._times(step, stage, tangent, multipliers, is_negative=False)
                value += horizon.length(step.n) * inner(product, own).sum()
        return float(value)

    def compact_action(self, direction: ndarray) -> ndarray:
        """S^T c_- S, with c_- the negative part. It costs as much as a Hessian action."""
        horizon, derivatives = self._horizon, self._derivatives

        def source(step: Step, tangent: ndarray, multipliers: ndarray) -> Source:
            def add(stage: int, rhs: ndarray) -> None:
                rhs += self._times(step, stage, tangent, multipliers, is_negative=True)

            return step, add

        derivatives.tangent(direction)
        sources = (source(*both, multipliers) for both, multipliers in derivatives.linearised())
        adjoints = derivatives.pulled_back(sources, np.zeros_like(horizon.end.state))
        return horizon.add_gradient(adjoints, np.zeros_like(direction))
