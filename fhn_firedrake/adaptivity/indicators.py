"""Where a run's errors arise, from how smooth its states are. Each species counts by its size."""

import math

import numpy as np
from numpy import ndarray

from ..fem.lagrange import basis_at, lattice
from ..fem.quadrature import Rule
from ..meshes.bisection import corner_pairs
from ..stepping.discrete import Discrete
from ..stepping.horizon import Step


def _highest_differences(rule: Rule) -> ndarray:
    """From a cell's nodal values to the difference of the highest order along each of its edges."""
    degree, corners = rule.degree, rule.nodes.shape[1]
    ends = np.eye(corners)[corner_pairs(corners)]
    signs = [(-1) ** k * math.comb(degree, k) for k in range(degree + 1)]
    return np.column_stack(
        [basis_at(rule.nodes, degree, lattice(2, degree) @ n) @ signs for n in ends]
    )


def _modes(rule: Rule, degree: int) -> ndarray:
    """From a cell's nodal values to those of its orthonormal polynomials of just this degree."""
    corners, root = rule.nodes.shape[1], np.sqrt(rule.weights)[:, None]

    def projector(degree: int) -> ndarray:
        span = basis_at(lattice(corners, degree), degree, rule.points).T * root if degree else root
        return span @ np.linalg.pinv(span)

    values, vectors = np.linalg.eigh(projector(degree) - projector(degree - 1))
    return rule.basis * root.T @ vectors[:, values > 0.5]


class Spectrum:
    """Watches the run at the raised degree. Its highest terms are what the degree below lacks.

    `edges` has their squares along each cell's edges.
    """

    def __init__(self, discrete: Discrete, scales: ndarray) -> None:
        self._space, self._lengths, rule = (
            discrete.space,
            discrete.steps.lengths,
            discrete.space.rule,
        )
        parts = [_highest_differences(rule), *(_modes(rule, rule.degree - k) for k in (1, 0))]
        self._matrix, self._ends = np.hstack(parts), np.cumsum([n.shape[1] for n in parts])[:-1]
        self._scales, self._squares = scales, np.zeros((self._space.cells, self._matrix.shape[1]))

    def __call__(self, step: Step) -> None:
        self._squares *= step.n > 1
        for scale, field in zip(self._scales, step.record[-1], strict=False):
            terms = self._space.by_cell(field) @ (scale * self._matrix)
            self._squares += self._lengths[step.n - 1] * terms * terms

    def _integrals(self) -> list[ndarray]:
        return np.split(self._space.volumes[:, None] * self._squares, self._ends, axis=1)

    @property
    def edges(self) -> ndarray:
        return self._integrals()[0]

    @property
    def decay(self) -> float:
        """Of the norm, from one degree to the next (Mavriplis 1994)."""
        before, last = (self._space.total(float(each.sum())) for each in self._integrals()[1:])
        return math.sqrt(last / before) if before else 0.0


class Bends:
    """Watches the run with halved steps. `by_step` has the square of the second difference within
    each, which falls with the step as the error of a fourth-order method does."""

    def __init__(self, discrete: Discrete, scales: ndarray) -> None:
        self._space, self._lengths, self._scales = discrete.space, discrete.steps.lengths, scales
        self._squares = np.zeros(discrete.steps.count)

    def __call__(self, step: Step) -> None:
        start, middle, end = (step.record[i, : len(self._scales)] for i in (0, -2, -1))
        bends = (start + end - 2 * middle) * self._scales[:, None]
        square = np.vdot(self._space.times_mass(bends), bends)
        self._squares[step.n - 1] = self._lengths[step.n - 1] * square

    @property
    def by_step(self) -> ndarray:
        return self._space.total(self._squares)
