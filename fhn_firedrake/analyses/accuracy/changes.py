"""How far the state of a trial is from that of its level."""

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...stepping.horizon import Horizon

Carried = Callable[[ndarray], ndarray]  # from the level's nodes to the trial's
# Both the mesh and the step damp a wave number k like exp(-c k^4), and halving divides c by 8. For
# a jump, whose spectrum is 1/k, this is what that takes of a misfit, over the misfit of the change.
_LOSS_AT_A_JUMP = 2**0.25 / (2 * (9 / 8) ** 0.25 - 2**0.25 - 4**-0.25)


def _as_it_is(field: ndarray) -> ndarray:
    return field


def state_change(coarse: Horizon, fine: Horizon, carried: Carried = _as_it_is) -> float:
    """Of y, relative, and over all the times that the two have in common."""
    common, sums = math.gcd(coarse.steps, fine.steps), np.zeros(2)

    def records(horizon: Horizon) -> Iterator[ndarray]:
        parts = horizon.steps // common
        return islice(horizon.states.forward(), parts - 1, None, parts)

    for own, other in zip(records(coarse), records(fine), strict=True):
        fields = np.array([carried(own[-1, 0]) - other[-1, 0], other[-1, 0]])
        sums += fine.space.inner_products(fields, fields)
    return math.sqrt(sums[0] / sums.max()) if sums[0] else 0.0


class Misfits(NamedTuple):
    """Those of the change in the state, and of the change in its distance to the targets."""

    of_state: float
    of_distance: float

    @property
    def damping(self) -> float:
        """The error of the cost, if the change is that of a jump which the flow carries.

        A natural target moves with the state, and a given one may have jumps that nothing carries.
        """
        return _LOSS_AT_A_JUMP * min(self)


def misfits_of_change(coarse: Horizon, fine: Horizon, carried: Carried = _as_it_is) -> Misfits:
    """At the coarse times."""

    def at_end(own: ndarray, other: ndarray) -> float:
        change = carried(own) - other
        return float(fine.space.inner_products(fine.terminal_source(change), change).sum())

    def in_step(now: float, own: ndarray | None, other: ndarray | None) -> float:
        assert own is not None and other is not None
        change = carried(own[-1:]) - other[-1:]
        return coarse.time.step * float(fine.tracking_weights.products([now], change, change).sum())

    ends = ((each.final_state, each.final_difference) for each in (coarse, fine))
    totals = np.array([at_end(*pair) for pair in zip(*ends, strict=True)])
    others = islice(fine.differences(), 0, None, fine.steps // coarse.steps)
    steps = zip(coarse.time.times[:0:-1], coarse.differences(), others, strict=True)
    for now, own, other in steps if coarse.is_tracking else ():
        totals += [in_step(now, *pair) for pair in zip(own, other, strict=True)]
    return Misfits(*(totals / 2).tolist())
