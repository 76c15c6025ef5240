"""What an optimiser sees of a problem. Imports no Firedrake."""

from typing import Protocol

from numpy import ndarray


class Functional(Protocol):
    """The cost without its L1 term, on arrays with a row per time step.

    Gradients and Hessian actions are primal vectors in the controls' inner product. They belong
    to the control last given to `value`, and the caller owns the arrays returned.
    """

    def value(self, control: ndarray, *, tolerance: float = 0.0) -> float:
        """Raises SolveError if the state cannot be found.

        With a `tolerance`, the value may be off by about that share, and it and its derivatives
        need be accurate only beside their change since the last call. 0 asks for all digits.
        """

    def gradient(self) -> ndarray: ...

    def hessian_action(self, direction: ndarray) -> ndarray: ...

    @property
    def noise(self) -> float:
        """An estimate of the error in the last value, which is sharper after `gradient`."""


class Metric(Protocol):
    """F F* / weight is near the inverse of the Hessian, had it `weight` as its Tikhonov weight.

    F belongs to the control last given to the functional. Both methods return new arrays.
    """

    @property
    def can_help(self) -> bool: ...

    @property
    def is_cautious(self) -> bool:
        """Whether it takes no direction for much steeper than it is."""

    def factor(self, fed: ndarray, weight: float) -> ndarray: ...

    def adjoint_factor(self, gradient: ndarray, weight: float) -> ndarray: ...
