"""How far the state of a trial is from that of its level."""

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...objective.misfit import MisfitTerm
from ...objective.protocol import Moment
from ...stepping.horizon import Horizon
from ..discretization_error import watched_rows

Carried = Callable[[ndarray], ndarray]  # from the level's nodes to the trial's


def _as_it_is(field: ndarray) -> ndarray:
    return field


def weighted(term: MisfitTerm, at: Moment, change: ndarray) -> ndarray:
    term.add_hessian(product := np.zeros_like(change), at, change, 1.0)
    return product


def state_change(coarse: Horizon, fine: Horizon, carried: Carried = _as_it_is) -> float:
    """Of the worst species, relative, and over all the times that the two have in common."""
    common, rows = math.gcd(coarse.steps, fine.steps), watched_rows(fine.discrete)
    sums = np.zeros((2, len(rows)))

    def records(horizon: Horizon) -> Iterator[ndarray]:
        parts = horizon.steps // common
        return islice(horizon.states.forward(), parts - 1, None, parts)

    for own, other in zip(records(coarse), records(fine), strict=True):
        fields = np.array([carried(own[-1, rows]) - other[-1, rows], other[-1, rows]])
        sums += fine.space.inner_products(fields, fields)
    return math.sqrt((sums[0] / np.where(sums[0], sums.max(axis=0), 1)).max())


class Misfits(NamedTuple):
    """Those of the change in the state and in its distance to the targets, and the Tikhonov term of
    the change in the control, as far as that can have followed the state."""

    of_state: float
    of_distance: float
    of_control: float

    def damping(self, power: int = 4, fall: float = 1 / 8) -> float:
        """The error of the cost, if the change is that of a jump which the flow carries.

        The jump's spectrum 1/k is damped by exp(-c k^power), and the trial has `fall` times that c.
        The defaults are for halving the mesh, or SDIRK's step. The smaller misfit counts, since a
        natural target moves with the state, and a given one may have jumps that nothing carries.
        A control that follows the jump is damped with it, and can make up most of the cost.
        """
        own, mixed, other = (c ** (1 / power) for c in (2, 1 + fall, 2 * fall))
        change = min(self.of_state, self.of_distance) + self.of_control
        return own / (2 * mixed - own - other) * change


def misfits_of_change(
    coarse: Horizon, fine: Horizon, correction: ndarray, carried: Carried = _as_it_is
) -> Misfits:
    """At the coarse times. The `correction` is what the fine solve added to the control."""

    def squares(terms: list[MisfitTerm], own: Moment, other: Moment) -> ndarray:
        pairs = (own.state, other.state), map(MisfitTerm.differences, terms, (own, other))
        changes = [carried(first) - second for first, second in pairs]
        weighed = [weighted(terms[1], other, change) for change in changes]
        return fine.space.inner_products(np.array(weighed), np.array(changes)).sum(axis=1)

    totals, parts = np.zeros(2), fine.steps // coarse.steps
    costs = coarse.discrete.cost, fine.discrete.cost
    if terms := [cost.terminal for cost in costs if cost.terminal]:
        totals += squares(terms, coarse.end, fine.end)
    if terms := [cost.tracking for cost in costs if cost.tracking]:
        others = islice(fine.backward(), 0, None, parts)
        for own, other in zip(coarse.backward(), others, strict=True):
            totals += coarse.time.step * squares(terms, own.stages[-1], other.stages[-1])
    # Within a coarse step, the correction is the error of a constant control, and no damping.
    means = correction.reshape(coarse.steps, parts, correction.shape[1]).mean(axis=1)
    of_state, of_distance = (totals / 2).tolist()
    of_control = fine.discrete.cost.tikhonov(means, coarse.time.step)
    # What exceeds the state's relative change has another cause, such as the edge of a region.
    if misfit := fine.misfit:
        of_control = min(of_control, fine.parts["tikhonov"] * min(of_state, of_distance) / misfit)
    return Misfits(of_state, of_distance, of_control)
