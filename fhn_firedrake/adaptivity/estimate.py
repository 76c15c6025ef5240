"""The error of a run, from the change in it when the same control's equations are solved better.

One trial raises the degree, and one halves the steps. Each change is the first term of a series,
whose sum is the error. docs/accuracy.md has the reasons.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from numpy import ndarray

from ..aliases import Table
from ..fem.space import Space
from .runs import Run

DIRECTIONS = "space", "time"


class Aim(NamedTuple):
    """The relative errors that are allowed."""

    cost: float
    species: float


def species_sizes(run: Run, space: Space) -> ndarray:
    """The greatest norm of each. One that is lost in the rounding of another counts as that."""
    sizes = np.sqrt(space.inner_products(run.states, run.states).max(axis=1))
    return np.maximum(sizes, Estimate.rounding * sizes.max()) + np.finfo(float).tiny ** 0.25


@dataclass(frozen=True)
class Change:
    """What a trial adds to the cost, and how far it moves each species at each time, over its
    greatest size, and `at_end` over its size then. An error is at most `safety` times these. Other
    signs may show that the cost's is `at_least` so much."""

    cost: float
    species: ndarray
    at_end: ndarray
    safety: float
    at_least: float = 0.0

    @classmethod
    def between(cls, run: Run, trial: Run, space: Space, safety: float) -> "Change":
        moves = trial.states - run.states
        norms, ends = np.sqrt(space.inner_products(moves, moves)), trial.states[:, -1]
        sizes = np.sqrt(space.inner_products(ends, ends))
        at_end = norms[:, -1] / np.where(sizes, sizes, np.inf)
        return cls(
            trial.cost - run.cost, norms / species_sizes(trial, space)[:, None], at_end, safety
        )


@dataclass(frozen=True)
class Estimate:
    """`changes` has those in space and in time. Errors are relative.

    If the result `is_extrapolated`, its species lack only the later terms of each series. Its cost
    is given the whole sum still, since one number's first term may be small by chance. Its error is
    said to be no less than the `least`, to which the data are fitted and which no trial sees.
    """

    cost: float
    cost_of_state: float
    changes: dict[str, Change]
    is_extrapolated: bool
    least: float = 0.0

    rounding: ClassVar[float] = 1e-12
    # A true cost of 0 has no share. Below this one of the state's own, a misfit is of 1e-5 in size.
    nought: ClassVar[float] = 1e-10
    # Halving leaves at most half of an error, even where data or a solution jump.
    halving: ClassVar[float] = 2.0
    slowest_decay: ClassVar[float] = 0.7  # that of a jump, whose error goes as 1 / (degree + 1)

    @classmethod
    def for_degree(cls, decay: float) -> float:
        """The safety of a raised degree: the sum of a geometric series, twice, for one that
        slows."""
        return cls.halving / (1 - min(decay, cls.slowest_decay))

    @property
    def _best_cost(self) -> float:
        return abs(self.cost + sum(change.cost for change in self.changes.values()))

    @property
    def scale(self) -> float:
        return max(self._best_cost, self.nought * self.cost_of_state) or self.cost or 1.0

    def of_cost(self, direction: str) -> float:
        change = self.changes[direction]
        return max(change.safety * abs(change.cost), change.at_least) / self.scale

    def _by_time(self, direction: str) -> ndarray:
        change = self.changes[direction]
        return (change.safety - self.is_extrapolated) * change.species

    def of_species(self, *directions: str) -> float:
        """Of the worst one, at the worst time."""
        return float(np.max(sum(map(self._by_time, directions))))

    @property
    def cost_error(self) -> float:
        return max(sum(map(self.of_cost, DIRECTIONS)), self.least * bool(self.cost))

    def intervals_in_error(self, aim: Aim, share: float) -> int:
        """The first so many lead up to all errors in time that are above this share of the aim."""
        is_above = self._by_time("time").max(axis=0) > share * aim.species
        is_above[-1] |= self.of_cost("time") > share * aim.cost
        return int(np.flatnonzero(is_above).max(initial=1))

    def unmet(self, aim: Aim) -> Aim:
        """With no limit on what is within it already."""
        cost, species = sum(map(self.of_cost, DIRECTIONS)), self.of_species(*DIRECTIONS)
        pairs = zip((cost, species), aim, strict=True)
        return Aim(*(limit if error > limit else math.inf for error, limit in pairs))

    def excess(self, aim: Aim, *directions: str) -> float:
        """How many times the aim the errors are, in these directions or in both."""
        directions = directions or DIRECTIONS
        return max(
            sum(map(self.of_cost, directions)) / aim.cost,
            self.of_species(*directions) / aim.species,
        )


def figures(estimate: Estimate | None) -> Table:
    """As a summary has them."""
    if estimate is None:
        return dict.fromkeys(("cost_error", *DIRECTIONS, "state_error")) | {
            "relative_to": "cost",
            "trusted": False,
        }
    return {
        "cost_error": estimate.cost_error,
        **{direction: estimate.of_cost(direction) for direction in DIRECTIONS},
        "state_error": estimate.of_species(*DIRECTIONS),
        "trusted": True,
        "relative_to": "state"
        if estimate._best_cost < estimate.nought * estimate.cost_of_state
        else "cost",
    }
