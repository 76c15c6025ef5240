"""Turns users' fields into UFL."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from numbers import Real

import firedrake as fd
import numpy as np
import ufl
from firedrake.mesh import MeshGeometry
from ufl.algorithms import expand_derivatives, expand_indices, extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.classes import Condition, Expr, Product
from ufl.corealg.traversal import unique_pre_traversal

from ..errors import InputError
from ..formulas.expressions import Formula, Scope, formula, parse
from ..formulas.names import FIBRES, VARIABLES, Names
from ..formulas.operators import for_formulas, imported
from ..parallel import on_all
from ..problem.fields import Field, Series, Strip
from ..problem.species import arguments, is_of_time
from .adoption import adopt, from_function
from .fibres import fibres_of
from .nodes import Number

LARGEST_PRODUCT = 8  # a whole power up to this stays in the code, where it is multiplied out
# UFL writes out the factors of nested products, and definitions can double them at each level.
# A sum ends that.
_MOST_FACTORS = 32
_IN_UFL = for_formulas(lambda row: imported(row.in_ufl), Number)


def _as_operand(value: Expr | float) -> Expr:
    """With its numbers as Constants, a formula compiles once for all of their values."""
    return Number(value) if isinstance(value, float) else value


def _factors(part: Expr) -> int:
    return sum(map(_factors, part.ufl_operands)) if isinstance(part, Product) else 1


def _applied(name: str, *operands: Expr | float) -> Expr:
    first, last = _as_operand(operands[0]), operands[-1]
    if name == "pow" and isinstance(last, float) and last in range(1, LARGEST_PRODUCT + 1):
        return first ** int(last)
    if name == "mul" and _factors(first) + _factors(last) > _MOST_FACTORS:
        return first * _as_operand(last) + Number(0.0)
    if name == "erf":  # UFL's own fails on a bare Constant, such as t
        return ufl.erf(Number(1.0) * first)
    if name == "mod":  # a remainder of a species needs its slope everywhere
        has_species = any(extract_coefficients(e) for e in operands if isinstance(e, Expr))
        return _IN_UFL["sawtooth" if has_species else "mod"](first, last)
    return _IN_UFL[name](first, *map(_as_operand, operands[1:]))


_OPERATIONS = {name: partial(_applied, name) for name in _IN_UFL}


class Translator:
    """`time` stands for t, and the `symbols` for the species and the named control. These stay
    untouched in what it gives. Each definition is translated once."""

    def __init__(
        self, mesh: MeshGeometry, time: fd.Constant, symbols: Mapping[str, Expr] | None = None
    ) -> None:
        self._mesh, self._time, self._symbols = mesh, time, {**(symbols or {}), "t": time}
        self._names, self._allowed = Names(self._symbols), {*self._symbols, *VARIABLES}
        self._values: dict[Scope, dict[str, Expr]] = {}

    @cached_property
    def _plain_scope(self) -> Scope:
        return Scope(species=self._symbols.keys() - {"t"})

    def _from_text(self, key: str, text: str) -> Expr | float:
        text = text if isinstance(text, Formula) else formula(text, self._plain_scope)
        expression = parse(key, text, self._allowed)
        if text.scope not in self._values:
            axes = zip(VARIABLES, fd.SpatialCoordinate(self._mesh), strict=False)
            self._values[text.scope] = dict(axes) | self._symbols
        values = self._values[text.scope]
        for name in sorted(expression.variables.difference(values)):
            if name not in FIBRES:
                extent = ("one", "two")[self._mesh.geometric_dimension - 1]
                raise InputError(f"{key} uses {name}, but the mesh is {extent}-dimensional")
            if (fibres := fibres_of(self._mesh)) is None:
                raise InputError(
                    f"{key} uses {name}, but the mesh has no fibres; those of an openCARP mesh are"
                    " in the .lon file beside it"
                )
            values[name] = fibres[FIBRES.index(name)]
        return expression.evaluate(values, _OPERATIONS)

    def _from_function(self, key: str, function: Callable, words: list[str]) -> Field:
        if is_of_time(words, self._names) or len(self._symbols) == 1:
            return from_function(key, function, self._time)
        names = {word: self._names.resolve(f"{key} takes", word) for word in words}

        def at(t: fd.Constant) -> Field:
            return function(**{w: t if n == "t" else self._symbols[n] for w, n in names.items()})

        return from_function(key, at, self._time, f"symbols for {', '.join(words)}")

    def __call__(self, key: str, field: Field, shape: tuple[int, ...] = ()) -> Expr:
        is_users = not isinstance(field, str | Strip | Real)
        if isinstance(field, Series):
            raise InputError(f"{key} cannot come from an earlier run")
        if isinstance(field, str):
            field = self._from_text(key, field)
        elif isinstance(field, Strip):
            x1 = fd.SpatialCoordinate(self._mesh)[0]
            inside = ufl.And(x1 >= Number(field.start), x1 <= Number(field.end))
            field = ufl.conditional(inside, Number(field.value), 0.0)
        elif (words := arguments(field)) is not None:
            field = on_all(self._mesh.comm, partial(self._from_function, key, field, words))
        if isinstance(field, Real):
            field = Number(float(field))
        elif isinstance(field, Condition):
            field = ufl.conditional(field, 1.0, 0.0)
        if not isinstance(field, Expr) or field.ufl_shape != shape:
            size = shape and shape[0]
            kinds = "a scalar", f"a vector of {size} components", f"a {size} by {size} matrix"
            raise InputError(f"{key} must be {kinds[len(shape)]}")
        if is_users and len(self._symbols) > 1 and not shape:  # a rate is made of scalars
            field = expand_indices(expand_derivatives(field))
        if isinstance(field, ufl.classes.Zero):  # UFL would drop a form made of it
            return Number(np.zeros(shape))
        return adopt(key, field, self._mesh, self._symbols.values()) if is_users else field


def as_ufl(
    key: str, field: Field, mesh: MeshGeometry, time: fd.Constant, shape: tuple[int, ...] = ()
) -> Expr:
    return Translator(mesh, time)(key, field, shape)


def steady_ufl(key: str, field: Field, mesh: MeshGeometry, shape: tuple[int, ...] = ()) -> Expr:
    clock = Number(0.0)
    expression = as_ufl(key, field, mesh, clock, shape)
    if depends_on(expression, clock):
        raise InputError(f"{key} cannot depend on t")
    return expression


def with_constants(field: Field) -> Field:
    """With Constants for its numbers, so that UFL fields which differ in those compile once."""
    if not isinstance(field, Expr):
        return field
    nodes = list(unique_pre_traversal(field))
    kept = {n.ufl_operands[1] for n in nodes if isinstance(n, ufl.classes.Power)}
    kept |= {n.ufl_operands[0] for n in nodes if isinstance(n, ufl.classes.BesselFunction)}
    numbers = [n for n in nodes if isinstance(n, ufl.classes.RealValue) and n not in kept]
    return ufl.replace(field, {number: Number(float(number)) for number in numbers})


def has_components(field: Field) -> bool:
    return isinstance(field, list | tuple) or bool(getattr(field, "ufl_shape", None))


def depends_on(expression: Expr | ufl.Form, time: fd.Constant) -> bool:
    return any(constant is time for constant in extract_type(expression, fd.Constant))
