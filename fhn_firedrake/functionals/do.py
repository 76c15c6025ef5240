"""Discretise, then optimise: derivatives from a pyadjoint tape."""

from collections.abc import Callable, Iterator

from firedrake import Cofunction, Function
from numpy import ndarray
from pyadjoint import ReducedFunctional

from ..stepping.horizon import Horizon
from ..stepping.transposed import Derivatives
from .block import TimeStepperBlock, as_rows, record_fast_tape


class TapedFunctional:
    """Any ReducedFunctional of the controls, on arrays.

    `functions` gives the Functions of one row, and `weights` are those of the inner product.
    """

    def __init__(self, reduced: ReducedFunctional, functions: Callable, weights: ndarray) -> None:
        self.reduced, self._of_row, self._weights = reduced, functions, weights

    @property
    def noise(self) -> float:
        return 0.0

    def _functions(self, rows: ndarray) -> list[Function]:
        return [function for row in rows for function in self._of_row(row)]

    def _primal(self, derivatives: list[Cofunction]) -> ndarray:
        rows = as_rows(derivatives)
        if rows.shape[1] != len(self._weights):  # a row is several Functions
            rows = rows.reshape(-1, len(self._weights))
        rows /= self._weights
        return rows

    def value(self, control: ndarray, *, tolerance: float = 0.0) -> float:
        return float(self.reduced(self._functions(control)))

    def gradient(self) -> ndarray:
        return self._primal(self.reduced.derivative())

    def hessian_action(self, direction: ndarray) -> ndarray:
        """`gradient` must have been called at this control."""
        return self._primal(self.reduced.hessian(self._functions(direction)))


class DoFunctional(TapedFunctional):
    """The fast tape, which is recorded at the first control."""

    def __init__(self, horizon: Horizon) -> None:
        unknowns, step = horizon.discrete.unknowns, horizon.time.step
        super().__init__(None, lambda row: [unknowns.function(row)], step * unknowns.weights)
        self.horizon = horizon

    @property
    def noise(self) -> float:
        return self.horizon.error.estimate

    @property
    def _block(self) -> TimeStepperBlock:
        return self.reduced.tape.get_blocks()[0]

    def value(self, control: ndarray, *, tolerance: float = 0.0) -> float:
        if self.reduced is None:
            self.reduced = record_fast_tape(self.horizon, control, tolerance)
            return float(self.reduced.functional)
        self._block.tolerance = tolerance
        return super().value(control)

    @property
    def derivatives(self) -> Derivatives:
        """At the horizon's last control, whoever gave it."""
        return self._block.derivatives if self.reduced else Derivatives(self.horizon)

    def adjoints(self) -> Iterator[ndarray]:
        return self.derivatives.adjoint()
