"""The weighted distance of the species to their targets."""

from collections.abc import Iterator, Sequence
from numbers import Real

import numpy as np
import ufl
from numpy import ndarray
from ufl.algorithms.analysis import extract_type
from ufl.classes import Expr, Form

from ..fem.data import Data, projected
from ..fem.space import Space
from ..forms.fields import as_ufl
from ..forms.integrals import misfit
from ..forms.measures import dx
from ..forms.nodes import Number
from ..problem.fields import Field, Series, Strip
from ..problem.misfit import Misfit
from ..system.system import System
from .protocol import Moment
from .weights import weight_of


def _square_of_rough(key: str, target: Field, space: Space) -> Field:
    """None unless it has a condition."""
    if isinstance(target, Real | Series | Strip):
        return None
    clock = Number(0.0)
    expression = as_ufl(key, target, space.mesh, clock)
    if not extract_type(expression, ufl.classes.Conditional):
        return None
    return lambda t: ufl.replace(expression, {clock: t}) ** 2


class MisfitTerm:
    """Its data are checked at the `times`, and remembered at `kept` of them. Only the first
    `natural_species` have a natural target: a plant may have more than the model that gives it.

    Unless a target `is_projected`, what its projection misses of a jump counts too. That of a
    smooth target is below the discretisation's error.
    """

    def __init__(
        self,
        name: str,
        given: Misfit,
        system: System,
        natural_species: int,
        times: list[float],
        kept: int = 0,
        is_projected: bool = True,
    ) -> None:
        self._space = space = system.space
        self.name, self._natural_species = name, natural_species
        self._squares: dict[int, Data] = {}
        self.weights, self._targets, self.stiffness = {}, {}, np.zeros(system.shape[0])
        for row, species in enumerate(system.species):
            key, field = f"{name}.weight_{species}", given.weight(species, system.model)
            weight = weight_of(key, field, space, times, kept)
            if (target := given.targets.get(species)) is not None:
                key = f"{name}.{species}"
                self._targets[row] = projected(key, target, space, times, kept)
                if not is_projected and (square := _square_of_rough(key, target, space)):
                    self._squares[row] = projected(key, square, space, times, kept)
            if weight.largest:
                self.weights[row], self.stiffness[row] = weight, weight.largest

    def difference(self, at: Moment, row: int) -> ndarray:
        if at.natural is not None and row < self._natural_species:
            return at.state[row] - at.natural[row]
        target = self._targets.get(row)
        return at.state[row] - target(at.time) if target else at.state[row]

    def differences(self, at: Moment) -> ndarray:
        """As a state, with 0 for what does not count."""
        found = np.zeros_like(at.state)
        for row in self.weights:
            found[row] = self.difference(at, row)
        return found

    def _missed(self, time: float) -> float:
        """On this rank, twice the cost of what the projections miss."""
        missed, space = 0.0, self._space
        for row in self._squares.keys() & self.weights.keys():
            weigh, target = self.weights[row].weigh, self._targets[row](time)
            missed += space.integrals @ weigh(time, self._squares[row](time))
            missed -= space.times_mass(target) @ weigh(time, target)
        return max(missed, 0.0)

    def value(self, at: Moment) -> float:
        local = self._missed(at.time)
        for row, weight in self.weights.items():
            difference = self.difference(at, row)
            local += self._space.times_mass(difference) @ weight.weigh(at.time, difference)
        return self._space.total(float(local)) / 2

    def add_derivative(self, source: ndarray, at: Moment, factor: float) -> None:
        for row, weight in self.weights.items():
            source[row] += factor * weight.weigh(at.time, self.difference(at, row))

    def add_hessian(self, source: ndarray, at: Moment, tangent: ndarray, factor: float) -> None:
        for row, weight in self.weights.items():
            source[row] += factor * weight.weigh(at.time, tangent[row])

    def second_derivatives(self, at: Moment) -> dict[tuple[int, int], ndarray | float]:
        return {(row, row): weight.at_points(at.time) for row, weight in self.weights.items()}

    def forms(
        self, time: float, state: Sequence[Expr], natural: Sequence[Expr] | None
    ) -> Iterator[Form]:
        space, zero = self._space, np.zeros(self._space.size)
        for row, weight in self.weights.items():
            given = self._targets[row](time).copy() if row in self._targets else zero
            target = space.function(given) if natural is None else natural[row]
            yield misfit(space.mesh, weight.expression(time), state[row], target)
        if self._squares:
            mean = space.total(self._missed(time)) / space.total(space.volumes.sum())
            yield Number(mean / 2) * dx(space.mesh)
