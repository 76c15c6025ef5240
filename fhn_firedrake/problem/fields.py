"""The kinds of data that may stand for a field."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeAlias

from ..errors import InputError
from ..formulas.expressions import Scope, formula, parse
from ..formulas.names import VARIABLES
from . import checks

if TYPE_CHECKING:
    from numpy import ndarray

    from ..meshes.grids import Cells

# A number, a formula as text, a Strip, a UFL expression or Function, a function from the time
# (a Constant) to a UFL expression, or a Series.
Field: TypeAlias = Any
STEADY = frozenset(VARIABLES) - {"t"}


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
    functions: Sequence[Field]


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


@dataclass(frozen=True, eq=False)
class SampledFlow:
    """A velocity with `values` at the `points`, which are the nodes of finite elements."""

    points: "ndarray"
    cells: Sequence["Cells"]
    values: "ndarray"


def bound(field: Field, scope: Scope) -> Field:
    """A field, or a table or list of them, with the `scope` known to its formulas."""
    return checks.mapped(
        lambda item: formula(item, scope) if isinstance(item, str) else item, field
    )


def is_zero(field: Field) -> bool:
    return field is None or (isinstance(field, Real) and field == 0)


def varies_in_space(field: Field) -> bool:
    """As far as can be told without a mesh."""
    is_formula_in_x = isinstance(field, str) and parse("", field).variables - {"t"}
    return bool(is_formula_in_x) or isinstance(field, Strip | Series)


def by_value(field: Field) -> object:
    """To compare fields, and tables and lists of them. Anything but plain data is the same as
    itself only."""
    if isinstance(field, Mapping):
        return frozenset((key, by_value(item)) for key, item in field.items())
    if isinstance(field, list | tuple):
        return tuple(map(by_value, field))
    return field if isinstance(field, str | Real | Strip | Stokes) else (object, id(field))


def is_same(a: Field, b: Field) -> bool:
    return by_value(a) == by_value(b)


def check_field(
    key: str, field: Field, allowed: Collection[str] = VARIABLES, *, signed: bool = True
) -> None:
    """What can be checked without a mesh."""
    if isinstance(field, str):
        parse(key, field, allowed)
    elif isinstance(field, Real):
        (checks.finite if signed else checks.not_negative)(key, field)
    elif isinstance(field, Series) and allowed is STEADY:
        raise InputError(f"{key} cannot come from an earlier run")
    elif not (isinstance(field, Strip | Series) or callable(field)):  # UFL is callable
        raise InputError(
            f"{key} must be a number, a formula, a Strip, a UFL expression or a function of t,"
            f" not {type(field).__name__}"
        )
