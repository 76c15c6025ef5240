"""The hand-written adjoint equation (N2), on the state's own stages."""

import numpy as np
from numpy import ndarray

from ..linear.anderson import Accuracy
from .adjoint import Adjoint, Source
from .horizon import Horizon
from .implicit import Equations
from .trajectory import Change


class OdAdjoint(Adjoint):
    """p_{n-1} goes with u_n."""

    def __init__(self, horizon: Horizon) -> None:
        super().__init__(horizon, "od", horizon.discrete.system.od)


class SameIndexAdjoint(OdAdjoint):
    """p_n goes with u_n. Its shares come first in a record."""

    def _blank(self) -> ndarray:
        blank = super()._blank()
        return np.concatenate([blank[: self._stages], blank])

    def _step(
        self, source: Source, later: ndarray, record: ndarray, accuracy: Accuracy, change: Change
    ) -> ndarray:
        dynamics, terms = self._dynamics, self._operators[1]
        for weight, at, share in zip(dynamics.tableau.b, source[0].moments, record, strict=False):
            share[dynamics.species] = weight * later
            dynamics.set_inputs(Equations(terms, at.time, np.zeros_like(share), at.state), share)
        return super()._step(source, later, record[self._stages :], accuracy, change)
