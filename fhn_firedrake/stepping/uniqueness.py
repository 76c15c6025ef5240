"""Whether a step has one solution only, so that no guess and no solver can choose among several."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from numpy import ndarray

from ..linear.layout import Layout
from ..parallel import anywhere
from ..system.reaction import Reaction

_SAMPLES = 17, 3  # of y and of z
_TIMES = 5
_GROWTH = 0.2  # of a species' range, after which it is sampled again


class Uniqueness:
    """The built-in kinetics are judged once, for all states. Others are watched: at each state
    that is reached, and on a grid over the range of those so far. Once lost, it stays lost."""

    def __init__(
        self, reaction: Reaction, layout: Layout, rate: float, times: Sequence[float]
    ) -> None:
        self._reaction, self._layout, self._rate = reaction, layout, rate
        self._times = times[:: -(-len(times) // _TIMES)] if not reaction.is_steady else times[:1]
        self._low, self._high = np.full(2, np.inf), np.full(2, -np.inf)
        self._is_settled = reaction.kinetics.built_in is not None
        self.may_jump = reaction.kinetics.switches
        self.is_monotone = not (self._is_settled and self._fails_on([(0.0, 0.0)]))

    @property
    def holds(self) -> bool:
        return self.is_monotone and not self.may_jump

    def _fails_on(self, values: Sequence[Sequence[float]]) -> bool:
        uniform = (np.outer(each, np.ones(self._layout.size)) for each in values)
        fails = self._reaction.has_several_roots
        found = any(fails(self._rate, time, state) for state in uniform for time in self._times)
        return anywhere(self._layout.comm, found)

    def watch(self, time: float, pair: ndarray) -> None:
        if self._is_settled or not self.is_monotone:
            return
        fails = self._reaction.has_several_roots(self._rate, time, pair)
        own = pair.min(axis=1, initial=np.inf), pair.max(axis=1, initial=-np.inf), fails
        comm = self._layout.comm
        lows, highs, failures = zip(*(comm.allgather(own) if comm.size > 1 else [own]), strict=True)
        low, high = np.min([self._low, *lows], axis=0), np.max([self._high, *highs], axis=0)
        if any(failures):
            self.is_monotone = False
        elif ((1 - _GROWTH) * (high - low) > self._high - self._low).any():
            self._low, self._high = low, high
            grids = (
                np.unique(np.linspace(*ends)) for ends in zip(low, high, _SAMPLES, strict=True)
            )
            self.is_monotone = not self._fails_on(list(product(*grids)))
