"""Optimise, then discretise: the gradient from the hand-written adjoint."""

from collections.abc import Iterator

from numpy import ndarray

from ..stepping.adjoint import Adjoint
from ..stepping.horizon import Horizon
from ..stepping.od_adjoint import OdAdjoint, SameIndexAdjoint
from .do import DoFunctional


class OdFunctional:
    def __init__(self, horizon: Horizon, *, same_index: bool = False) -> None:
        self.horizon = horizon
        self._adjoint: Adjoint = (SameIndexAdjoint if same_index else OdAdjoint)(horizon)
        self._tape = DoFunctional(horizon)
        self._tape_is_current = False

    @property
    def noise(self) -> float:
        return self.horizon.error.estimate

    def value(self, control: ndarray, *, tolerance: float = 0.0) -> float:
        self._tape_is_current = False
        self.horizon.solve(control, tolerance)
        return self.horizon.cost

    def gradient(self) -> ndarray:
        return self.horizon.gradient(self._adjoint.shares())

    def hessian_action(self, direction: ndarray) -> ndarray:
        """From the fast tape, which shares this functional's state."""
        if not self._tape_is_current:
            assert self.horizon.control is not None
            self._tape.value(self.horizon.control, tolerance=self.horizon.tolerance)
            self._tape_is_current = True
        return self._tape.hessian_action(direction)

    def adjoints(self) -> Iterator[ndarray]:
        return self._adjoint.shares()


class TransposedFunctional(OdFunctional):
    """The exact gradient with no tape, for unknowns that have no Functions."""

    def __init__(self, horizon: Horizon) -> None:
        super().__init__(horizon)
        self._adjoint = Adjoint(horizon, "transposed", horizon.discrete.system.transposed)
