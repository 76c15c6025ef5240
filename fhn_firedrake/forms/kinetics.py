"""The rates of reaction, in the domain or at a wall, as UFL in symbols."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.classes import Condition, Division, Expr, Product, Sum
from ufl.corealg.traversal import unique_post_traversal

from ..errors import InputError
from ..parallel import on_all
from ..problem.checks import builtin
from ..problem.model import Model
from ..problem.species import arguments
from ..problem.validation import COEFFICIENTS
from .adoption import adopt, from_function
from .fields import Translator, has_components, steady_ufl
from .nodes import Number
from .overflow import overflow_guard
from .printing import is_affine
from .rewriting import fixed_value
from .singularities import SingularityGuard
from .smoothing import Smoothing, smoothed, without_undershoots

Rows = dict[int, Expr]  # by equation; one that is absent has no term
Entries = dict[tuple[int, int], Expr]  # those of a matrix that need not be 0


@dataclass(frozen=True, eq=False)
class FitzHughNagumo:
    c1: Expr
    c2: Expr
    c3: Expr
    epsilon: Expr

    def rates(self, y: Expr, z: Expr) -> Rows:
        return {0: -self.c1 * y * (y - self.c2) * (y - 1) - z, 1: self.epsilon * (self.c3 * y - z)}

    @property
    def steepest_y(self) -> Expr:
        return (1 + self.c2) / 3


@dataclass(frozen=True, eq=False)
class Kinetics:
    """`species` has a symbol for each name, and `inputs` one for the control if a rate holds it.
    Where the control is only added to a rate, it is not in `stated`, and its factor is in `gains`.
    """

    species: Mapping[str, Expr]
    inputs: tuple[Expr, ...]
    time: fd.Constant
    stated: Rows
    gains: Mapping[int, float] = field(default_factory=dict)
    built_in: FitzHughNagumo | None = None
    smoothing: Smoothing = Smoothing()

    @cached_property
    def variables(self) -> tuple[Expr, ...]:
        """The symbols of a state's rows."""
        return (*self.species.values(), *self.inputs)

    @cached_property
    def _rows(self) -> dict[int, int]:
        return {id(symbol): row for row, symbol in enumerate(self.variables)}

    def held(self, expression: Expr) -> list[int]:
        """The rows of the variables in it."""
        rows = map(self._rows.get, map(id, unique_post_traversal(expression)))
        return sorted(row for row in rows if row is not None)

    def varies(self, expression: Expr) -> bool:
        """With the state or the time."""
        parts = unique_post_traversal(expression)
        return any(part is self.time or id(part) in self._rows for part in parts)

    def has_condition(self, expressions: Iterable[Expr]) -> bool:
        """Whether one of them has a condition on a variable."""
        parts = (part for each in expressions for part in unique_post_traversal(each))
        return any(isinstance(part, Condition) and self.held(part) for part in parts)

    @cached_property
    def reaction(self) -> Rows:
        """As terms on the left, in a form that floating point can evaluate and differentiate."""
        bounded, regular = overflow_guard(self.time), SingularityGuard(self.variables, self.time)
        widths, depths = (
            {self.species[name]: size for name, size in table.items() if name in self.species}
            for table in (self.smoothing.widths, self.smoothing.depths)
        )

        def safe(rate: Expr) -> Expr:
            is_linear = not depths or is_affine(rate, self._rows)  # then it cannot feed on one
            rate = regular(bounded(smoothed(rate, widths) if widths else rate))
            return rate if is_linear else without_undershoots(rate, depths)

        return {row: -(rate if self.built_in else safe(rate)) for row, rate in self.stated.items()}

    def reaction_at(self, values: Sequence[Expr], time: fd.Constant) -> Rows:
        """With these values of the variables."""
        known = dict(zip(self.variables, values, strict=True)) | {self.time: time}
        return {row: ufl.replace(term, known) for row, term in self.reaction.items()}

    def derivative(self, terms: Rows) -> Entries:
        """By the variables. Only those that a term holds are tried, so the work is linear in the
        size of a sparse model."""
        entries = (
            ((row, column), expand_derivatives(ufl.diff(term, self.variables[column])))
            for row, term in terms.items()
            for column in self.held(term)
        )
        return {place: entry for place, entry in entries if not isinstance(entry, ufl.classes.Zero)}

    @cached_property
    def jacobian(self) -> Entries:
        """Of the reaction."""
        return self.derivative(self.reaction)

    def with_rates(self, rates: Rows) -> "Kinetics":
        """Others in the same symbols, such as a wall's fluxes."""
        return replace(self, stated=rates, gains={}, built_in=None)


def _gain(rate: Expr, control: Expr, time: fd.Constant) -> float | None:
    """The number g for which the rate is g times the control, plus what does not hold that."""
    gains: dict[Expr, float | None] = {control: 1.0}
    for part in unique_post_traversal(rate):
        if not (inner := [gains[each] for each in part.ufl_operands if each in gains]):
            continue
        gains[part] = None
        if isinstance(part, Sum | Product | Division) and None not in inner:
            first, second = (fixed_value(each, time) for each in part.ufl_operands)
            gain = sum(filter(None, inner))
            if isinstance(part, Sum):
                gains[part] = gain
            elif isinstance(part, Product) and (first is not None or second is not None):
                gains[part] = gain * (first or second or 0.0)
            elif second:
                gains[part] = gain / second
    return gains.get(rate, 0.0)


def _called(function: Callable, state: Sequence[Expr], time: fd.Constant) -> list[Expr]:
    """One function gives the rates of y and z."""

    def stacked(t: fd.Constant) -> Expr:
        takes_time = len(arguments(function) or ()) == len(state) + 1
        rates = builtin(function(*state, t) if takes_time else function(*state))
        if isinstance(rates, dict):
            rates = [rates[name] for name in "yz"[: len(rates)]]
        elif not has_components(rates):
            rates = [rates]
        return ufl.as_vector([ufl.as_ufl(rate) for rate in rates])

    rates = from_function("kinetics", stacked, time, "y and z as symbols")
    if rates.ufl_shape not in ((1,), (2,)):
        raise InputError("kinetics must return the scalar rate of y, or those of y and z")
    return [expand_indices(expand_derivatives(rate)) for rate in rates]


def kinetics_of(model: Model, space: fd.FunctionSpace, first: Sequence[str] = ()) -> Kinetics:
    """The `first` species come before the model's others. One that it lacks has the rate 0."""
    mesh, given, time, built_in = model.mesh, model.kinetics, Number(0.0), None
    symbols = {name: fd.Function(space) for name in dict.fromkeys([*first, *model.species])}
    own, control = [symbols[name] for name in model.species], fd.Function(space)
    if given is None:
        fields = (steady_ufl(f"model.{name}", getattr(model, name), mesh) for name in COEFFICIENTS)
        built_in = FitzHughNagumo(*fields)
        rates = list(built_in.rates(*own).values())
    elif callable(given):
        stated = on_all(mesh.comm, lambda: _called(given, own, time))
        rates = [adopt("kinetics", rate, mesh, [*own, time]) for rate in stated]
        if len(rates) == 1 and any(part is own[1] for part in unique_post_traversal(rates[0])):
            raise InputError("kinetics gives a rate of y that uses z, and no rate of z")
        if len(rates) == 1 and "z" not in first:
            del symbols["z"]
    else:
        named = {model.control_name: control} if model.control_name else {}
        translated = Translator(mesh, time, symbols | named)
        rates = [translated(f"kinetics.{name}", given[name]) for name in model.species]
    rows = {name: row for row, name in enumerate(symbols)}
    by_row = {rows[name]: rate for name, rate in zip(model.species, rates, strict=False)}
    if model.added_to is not None:
        return Kinetics(symbols, (), time, by_row, {rows[model.added_to]: 1.0}, built_in)
    found = {row: _gain(rate, control, time) for row, rate in by_row.items()}
    gains = {row: gain for row, gain in found.items() if gain}
    for row in (row for row, gain in found.items() if gain is not None):
        by_row[row] = ufl.replace(by_row[row], {control: ufl.zero()})
    return Kinetics(symbols, (control,) * (None in found.values()), time, by_row, gains)
