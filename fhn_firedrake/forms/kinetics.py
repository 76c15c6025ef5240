"""The reaction: the rates on the right-hand sides, as UFL in symbols for y, z and t."""

import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.classes import Condition, Expr
from ufl.corealg.traversal import unique_pre_traversal

from ..errors import InputError
from ..formulas.expressions import SPECIES
from ..parallel import on_all
from ..problem.checks import builtin
from ..problem.model import COEFFICIENTS, Model
from .adoption import adopt, from_function
from .fields import Translator, as_ufl, has_components, steady_ufl
from .numbers import Number
from .overflow import without_overflow
from .singularities import without_false_singularities

Pair = tuple[Expr, Expr]


@dataclass(frozen=True, eq=False)
class FitzHughNagumo:
    c1: Expr
    c2: Expr
    c3: Expr
    epsilon: Expr

    def rates(self, y: Expr, z: Expr) -> Pair:
        return -self.c1 * y * (y - self.c2) * (y - 1) - z, self.epsilon * (self.c3 * y - z)

    @property
    def steepest_y(self) -> Expr:
        return (1 + self.c2) / 3


@dataclass(frozen=True, eq=False)
class Kinetics:
    """With one species, z has the rate 0. `built_in` is what the rates came from, if anything."""

    state: Pair
    time: fd.Constant
    stated: Pair
    species: int
    built_in: FitzHughNagumo | None

    @cached_property
    def rates(self) -> Sequence[Expr]:
        """The `stated` ones, in a form that floating point can evaluate and differentiate."""
        if self.built_in:
            return self.stated
        bounded = (without_overflow(rate, self.time) for rate in self.stated)
        species = self.state[: self.species]
        return [without_false_singularities(rate, species, self.time) for rate in bounded]

    def reaction(self, y: Expr, z: Expr, time: fd.Constant) -> list[Expr]:
        """As terms on the left."""
        values = {self.state[0]: y, self.state[1]: z, self.time: time}
        return [-ufl.replace(rate, values) for rate in self.rates]

    def slopes(self, term: Expr) -> list[Expr]:
        """Its derivatives by y and by z."""
        return [expand_derivatives(ufl.diff(term, symbol)) for symbol in self.state]

    @property
    def jacobian(self) -> list[list[Expr]]:
        """Of the reaction, with a row for each equation."""
        return [self.slopes(-rate) for rate in self.rates]

    @property
    def switches(self) -> bool:
        """Whether a rate holds a condition on the state, at which it may jump."""
        parts = (part for rate in self.stated for part in unique_pre_traversal(rate))
        return any(isinstance(part, Condition) and holds(part, self.state) for part in parts)


def holds(expression: Expr, symbols: Sequence[Expr]) -> bool:
    return any(part is symbol for part in unique_pre_traversal(expression) for symbol in symbols)


def _takes_time(function: Callable) -> bool:
    with suppress(TypeError, ValueError):
        parameters = inspect.signature(function).parameters.values()
        needed = [p for p in parameters if p.default is p.empty and p.kind != p.VAR_KEYWORD]
        return len(needed) == 3
    return False


def _called(function: Callable, state: Pair, time: fd.Constant) -> list[Expr]:
    def stacked(t: fd.Constant) -> Expr:
        rates = builtin(function(*state, t) if _takes_time(function) else function(*state))
        if isinstance(rates, dict):
            rates = [rates[name] for name in SPECIES[: len(rates)]]
        elif not has_components(rates):
            rates = [rates]
        return ufl.as_vector([ufl.as_ufl(rate) for rate in rates])

    rates = from_function("kinetics", stacked, time, "y and z as symbols")
    if rates.ufl_shape not in ((1,), (2,)):
        raise InputError("kinetics must return the scalar rate of y, or those of y and z")
    return [expand_indices(expand_derivatives(rate)) for rate in rates]


def kinetics_of(model: Model, space: fd.FunctionSpace) -> Kinetics:
    mesh, given, time = model.mesh, model.kinetics, Number(0.0)
    state = fd.Function(space, name="y"), fd.Function(space, name="z")
    if given is None:
        fields = (steady_ufl(f"model.{name}", getattr(model, name), mesh) for name in COEFFICIENTS)
        built_in = FitzHughNagumo(*fields)
        return Kinetics(state, time, built_in.rates(*state), len(SPECIES), built_in)

    typed = Translator(mesh, time, dict(zip(SPECIES, state, strict=True)))
    if callable(given):
        stated = on_all(mesh.comm, lambda: _called(given, state, time))
    else:
        stated = [typed(f"kinetics.{name}", given[name]) for name in SPECIES if name in given]
    rates = [
        as_ufl("kinetics", rate, mesh, time)
        if isinstance(rate, Real)
        else adopt("kinetics", rate, mesh, [*state, time])
        for rate in stated
    ]
    if len(rates) == 1 and holds(rates[0], state[1:]):
        raise InputError("kinetics gives a rate of y that uses z, and no rate of z")
    return Kinetics(state, time, (rates[0], (*rates, ufl.zero())[1]), len(rates), None)
