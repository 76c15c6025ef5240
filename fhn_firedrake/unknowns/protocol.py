"""What the steps and the optimisers see of the unknowns."""

from collections.abc import Iterable, Sequence
from typing import Protocol

import firedrake as fd
from numpy import ndarray
from ufl.classes import Expr, Form

from ..fem.space import Space
from ..linear.layout import Summable


class Unknowns(Protocol):
    """A control is an array with a row for each step, and `size` columns on this rank. It acts on
    the `rows` of a state, as a source that is linear in it.

    A row's squared norm is the `total` of its squares times `weights`. As a Function it lies in
    `functions`, which `description` names for users. Unless it `varies`, a row's source is the same
    at all times.
    """

    size: int
    varies: bool
    rows: list[int]
    weights: ndarray
    functions: fd.FunctionSpace
    description: str

    def total(self, local: Summable) -> Summable:
        """From sums over this rank's columns to sums over all, each column counted once."""

    def limits(self, first: int, steps: int) -> list[ndarray | float]:
        """The lower and the upper bound, which broadcast to the steps after `first`."""

    def add_source(self, rhs: ndarray, row: ndarray, time: float) -> None: ...

    def gradient(self, adjoint: ndarray, time: float) -> ndarray:
        """The adjoint of `add_source`, in the controls' inner product."""

    def field(self, row: ndarray) -> ndarray:
        """The control of a result."""

    def function(self, row: ndarray) -> fd.Function: ...

    def random(self, steps: int) -> ndarray:
        """Standard normal numbers, the same on any number of ranks."""

    def carried(self, rows: ndarray, source: Space) -> ndarray:
        """The same control, from that of this problem on another mesh."""

    def coefficients(self, row: ndarray) -> list[fd.Function]:
        """The row as Functions that forms can hold, for the methods below."""

    def on_state_mesh(self, coefficients: list[fd.Function]) -> list[fd.Function]:
        """As the next two methods take them. A tape records this."""

    def input(self, coefficients: Sequence[fd.Function]) -> Expr:
        """What the control's name stands for in a rate."""

    def loads(
        self, coefficients: Sequence[fd.Function], tests: Sequence[Expr], time: float
    ) -> Iterable[Form]: ...

    def tikhonov(self, weight: Expr, coefficients: Sequence[fd.Function]) -> Form: ...
