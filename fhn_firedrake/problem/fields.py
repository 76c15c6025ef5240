"""The kinds of data that may stand for a field."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

from ..errors import InputError
from . import checks
from .expressions import parse

# A number, a formula as text, a Strip, a UFL expression or Function, a function from the time
# (a Constant) to a UFL expression, or a Series.
Field: TypeAlias = Any


@dataclass(frozen=True)
class Strip:
    """`value` for start <= x1 <= end and 0 elsewhere, projected exactly however thin it is."""

    start: float
    end: float
    value: float = 1.0

    def __post_init__(self) -> None:
        checks.make_builtin(self)
        checks.finite("a strip's value", self.value)
        if checks.finite("a strip's start", self.start) >= checks.finite("its end", self.end):
            raise InputError(f"a strip must start before it ends, not [{self.start}, {self.end}]")


@dataclass(frozen=True, eq=False)
class Series:
    """Functions of the package's own space, on any mesh, joined linearly in time."""

    times: Sequence[float]
    functions: Sequence[Any]


@dataclass(frozen=True)
class Stokes:
    """The slow flow from `inlet` to `outlet`, with no slip elsewhere, and `v_max` at the inlet.

    Each is a side's marker, or a list of them.
    """

    inlet: int | Sequence[int]
    outlet: int | Sequence[int]
    v_max: float

    def __post_init__(self) -> None:
        checks.make_builtin(self)
        checks.not_negative("flow.stokes.v_max", self.v_max)
        for end in ("inlet", "outlet"):
            if isinstance(sides := getattr(self, end), list):
                object.__setattr__(self, end, tuple(sides))
            if not self._sides(end):
                raise InputError(f"flow.stokes.{end} names no side")
        if any(side in self._sides("outlet") for side in self._sides("inlet")):
            raise InputError("flow.stokes needs an inlet and an outlet that differ")

    def _sides(self, end: str) -> tuple[int, ...]:
        given = getattr(self, end)
        return given if isinstance(given, tuple) else (given,)


def check_field(key: str, field: Field, *, steady: bool = False) -> None:
    """What can be checked without a mesh."""
    if isinstance(field, str):
        if "t" in parse(key, field).variables and steady:
            raise InputError(f"{key} cannot depend on t")
    elif isinstance(field, Real):
        checks.finite(key, field)
    elif not (isinstance(field, Strip | Series) or callable(field)):  # UFL is callable
        raise InputError(
            f"{key} must be a number, a formula, a Strip, a UFL expression or a function of t,"
            f" not {type(field).__name__}"
        )
