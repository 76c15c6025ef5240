"""An approximate inverse of the reduced Hessian, for actuators.

The linearised equation of each species is projected on the span of the actuators' shapes (a
Galerkin model). The Hessian of that small problem is factored by its Riccati recursion: F v is the
control of the optimal loop, when it is fed v.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from firedrake.petsc import PETSc
from numpy import ndarray
from scipy.linalg import expm

from ..fem.space import Space
from ..objective.misfit import MisfitTerm
from ..objective.weights import Uniform, Varying
from ..unknowns.actuators import Actuators
from .horizon import Horizon


def _product(matrix: PETSc.Mat, field: ndarray) -> ndarray:
    given, product = matrix.createVecs()
    given.array_w[:] = field
    matrix.mult(given, product)
    return product.array_r.copy()


def _mean_load(space: Space, weight: Uniform | Varying, times: list[float], y: ndarray) -> ndarray:
    return space.times_mass(np.mean([weight.weigh(time, y) for time in times], axis=0))


class ActuatorMetric:
    """At the horizon's last state."""

    is_cautious = False  # the model has no coupling of species, nor what spreads beyond the shapes
    most_actuators: int = 64  # with more, the projection takes longer than a solve
    sampled_times: int = 8  # of a weight that changes, of which only the mean counts
    decays = -3.0, 1e6  # e-folds in a step; a medium that is more unstable soon saturates
    dependent: float = 1e-8  # of a squared norm: what is left of a shape that the others make up

    def __init__(self, horizon: Horizon, actuators: Actuators) -> None:
        self._horizon, self._space, self._actuators = horizon, horizon.space, actuators
        self._system, self._step = horizon.discrete.system, horizon.time.step
        self._times = horizon.time.times[horizon.window.first + 1 : horizon.window.last + 1]
        self._rows = [row for row in actuators.rows if row < len(self._system.species)]
        self._weight, self._solves = 0.0, -1

    @cached_property
    def _bases(self) -> tuple[dict[int, ndarray], ndarray]:
        """The orthonormal fields by species, and each actuator's shape in them."""
        shapes = np.array([self._actuators.sources(row).toarray() for row in self._rows])
        gram = self._space.total((self._space.times_mass(shapes) @ shapes.mT).sum(axis=0))
        norms = np.sqrt(gram.diagonal()) + np.finfo(float).tiny ** 0.25
        values, vectors = np.linalg.eigh(gram / norms / norms[:, None])
        is_kept = values > self.dependent
        mixing = (vectors[:, is_kept] / np.sqrt(values[is_kept])).T / norms
        return dict(zip(self._rows, mixing @ shapes, strict=True)), mixing @ gram

    def _projected(self, row: int, load: Callable[[ndarray], ndarray]) -> ndarray:
        """This rank's part of an operator."""
        basis = self._bases[0][row]
        return basis @ np.reshape(list(map(load, basis)), basis.shape).T

    def _hessian(self, misfit: MisfitTerm | None, times: list[float]) -> ndarray:
        found, weights = np.zeros((len(self._bases[1]),) * 2), misfit.weights if misfit else {}
        for row in sorted(weights.keys() & self._rows):
            sampled = times[:1] if weights[row].is_steady else times
            mean = partial(_mean_load, self._space, weights[row], sampled)
            found += self._projected(row, mean)
        return self._space.total(found)

    @cached_property
    def _misfits(self) -> tuple[ndarray, ndarray]:
        """Their Hessians in a step and at the end, over the step."""
        cost, times = self._horizon.discrete.cost, self._times
        running = self._hessian(cost.tracking, times[:: -(-len(times) // self.sampled_times)])
        return running, self._hessian(cost.terminal, [self._horizon.time.end]) / self._step

    @cached_property
    def can_help(self) -> bool:
        is_cheap = self._actuators.size <= self.most_actuators
        return bool(self._rows) and is_cheap and any(each.any() for each in self._misfits)

    @cached_property
    def _transport(self) -> ndarray:
        """This rank's part, under a middling pulse."""
        found = np.zeros((len(self._bases[1]),) * 2)
        for row in self._rows:
            for matrix in (
                matrices := getattr(self._system.transports.of.get(row), "matrices", [])
            ):
                found += self._projected(row, partial(_product, matrix)) / len(matrices)
        return found

    def _propagators(self) -> tuple[ndarray, ndarray]:
        """For each step, from the model's state and from the amplitudes to its next state."""
        horizon, (bases, shapes) = self._horizon, self._bases
        loads = {row: self._space.times_mass(basis) for row, basis in bases.items()}
        rates, size = np.tile(self._step * self._transport, (len(self._times), 1, 1)), len(shapes)
        for n, record in zip(horizon.numbers, horizon.states.forward(), strict=True):
            state, i = record.mean(axis=0), horizon.row_of(n)
            for row, basis in bases.items():
                slope = self._system.rates[0].own_slope(row, self._times[i], state)
                slope = np.nan_to_num(slope).clip(*np.divide(self.decays, self._step))
                rates[i] += horizon.length(n) * (loads[row] @ (slope * basis).T)
        joint = np.zeros((len(rates), 2 * size, 2 * size))  # after Van Loan (1978)
        joint[:, :size, :size], joint[:, :size, size:] = -self._space.total(rates), np.eye(size)
        kept, fed = np.split(expm(joint)[:, :size], 2, axis=2)
        return kept, self._step * fed @ shapes

    def _prepare(self, weight: float) -> None:
        if self._solves != self._horizon.solves:
            self._kept, self._fed = self._propagators()
        elif self._weight == weight:
            return
        self._solves, self._weight = self._horizon.solves, weight
        running, final = (each / weight for each in self._misfits)
        to_go, self._roots, self._gains = running + final, list[ndarray](), list[ndarray]()
        for kept, fed in zip(self._kept[::-1], self._fed[::-1], strict=True):
            values, vectors = np.linalg.eigh(fed.T @ to_go @ fed)
            self._roots.insert(0, root := vectors / np.sqrt(1 + values.clip(0)) @ vectors.T)
            self._gains.insert(0, gain := root @ root @ (fed.T @ to_go @ kept))
            closed = kept - fed @ gain
            to_go = running + gain.T @ gain + closed.T @ to_go @ closed  # so it stays positive

    def factor(self, fed: ndarray, weight: float) -> ndarray:
        """F times `fed`."""
        self._prepare(weight)
        control, state = np.empty_like(fed), np.zeros(self._kept.shape[1])
        for i, row in enumerate(fed):
            control[i] = self._roots[i] @ row - self._gains[i] @ state
            state = self._kept[i] @ state + self._fed[i] @ control[i]
        return control

    def adjoint_factor(self, gradient: ndarray, weight: float) -> ndarray:
        """F* times `gradient`."""
        self._prepare(weight)
        result, later = np.empty_like(gradient), np.zeros(self._kept.shape[1])
        for i in reversed(range(len(gradient))):
            whole = gradient[i] + later @ self._fed[i]
            result[i] = self._roots[i] @ whole
            later = later @ self._kept[i] - whole @ self._gains[i]
        return result
