"""The weighted distance of the species to their targets."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy import ndarray
from ufl.classes import Expr, Form

from ..fem.data import projected
from ..forms.integrals import misfit
from ..problem.misfit import Misfit
from ..system.system import System
from .protocol import Moment
from .weights import weight_of


class MisfitTerm:
    """Its data are checked at the `times`, and remembered at `kept` of them. Only the first
    `natural_species` have a natural target: a plant may have more than the model that gives it."""

    def __init__(
        self,
        name: str,
        given: Misfit,
        system: System,
        natural_species: int,
        times: list[float],
        kept: int = 0,
    ) -> None:
        self._space = space = system.space
        self.name, self._natural_species = name, natural_species
        self.weights, self._targets, self.stiffness = {}, {}, np.zeros(system.shape[0])
        for row, species in enumerate(system.species):
            key, field = f"{name}.weight_{species}", given.weight(species, system.model)
            weight = weight_of(key, field, space, times, kept)
            if (target := given.targets.get(species)) is not None:
                self._targets[row] = projected(f"{name}.{species}", target, space, times, kept)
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

    def value(self, at: Moment) -> float:
        local = 0.0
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
