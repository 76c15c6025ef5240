"""Optimise, then discretise: the gradient from the hand-written adjoint."""

from collections.abc import Iterator

from numpy import ndarray

from ..stepping.horizon import Horizon
from ..stepping.od_adjoint import OdAdjoint
from .do import DoFunctional
from .smooth import smooth_cost, with_tikhonov


class OdFunctional:
    def __init__(self, horizon: Horizon, *, same_index: bool = False) -> None:
        self.horizon = horizon
        self._same_index = same_index
        self._adjoint = OdAdjoint(horizon)
        self._tape = DoFunctional(horizon)
        self._tape_is_current = False

    @property
    def noise(self) -> float:
        return self.horizon.noise

    def value(self, control: ndarray, *, tolerance: float = 0.0) -> float:
        self._tape_is_current = False
        self.horizon.solve(control, self.horizon.accuracy_for(tolerance > 0))
        return smooth_cost(self.horizon)

    def gradient(self) -> ndarray:
        assert self.horizon.control is not None
        adjoints = self.horizon.weighing_errors(self._adjoint.sweep(same_index=self._same_index))
        return with_tikhonov(self.horizon, adjoints, self.horizon.control)

    def hessian_action(self, direction: ndarray) -> ndarray:
        """From the fast tape, which shares this functional's state."""
        if not self._tape_is_current:
            assert self.horizon.control is not None
            self._tape.value(self.horizon.control, tolerance=0.01 * self.horizon.accuracy.is_rough)
            self._tape_is_current = True
        return self._tape.hessian_action(direction)

    def adjoints(self) -> Iterator[ndarray]:
        return self._adjoint.sweep()
