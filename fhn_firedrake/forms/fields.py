"""Turns users' fields into UFL."""

import operator
from collections.abc import Callable
from numbers import Real
from typing import Any

import firedrake as fd
import ufl
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_constants, extract_type
from ufl.classes import Condition, Expr

from ..errors import InputError
from ..problem.expressions import FUNCTIONS, parse
from ..problem.fields import Field, Series, Strip


def _indicator(compare: Callable) -> Callable:
    return lambda a, b: ufl.conditional(compare(a, b), 1.0, 0.0)


def _on_constants(operation: Callable) -> Callable:
    # With its numbers as Constants, a formula compiles once for all of their values.
    return lambda *operands: operation(
        *(fd.Constant(value) if isinstance(value, float) else value for value in operands)
    )


def _power(base: Any, exponent: Any) -> Any:
    is_small_whole = isinstance(exponent, float) and exponent.is_integer() and 0 < exponent < 9
    return base ** int(exponent) if is_small_whole else _on_constants(operator.pow)(base, exponent)


_OPERATIONS = {
    name: _on_constants(operation)
    for name, operation in {
        **{name: getattr(ufl, name) for name in FUNCTIONS if hasattr(ufl, name)},
        **{name: getattr(operator, name) for name in ("add", "sub", "mul", "truediv", "neg")},
        **{name: _indicator(getattr(ufl, name)) for name in ("lt", "le", "gt", "ge", "eq", "ne")},
        "abs": abs,
        "log": ufl.ln,
        "min": ufl.min_value,
        "max": ufl.max_value,
        "where": lambda condition, a, b: ufl.conditional(ufl.ne(condition, 0), a, b),
    }.items()
} | {"pow": _power}


def _from_text(key: str, text: str, mesh: Any, time: Any) -> Any:
    expression = parse(key, text)
    variables = {f"x{i + 1}": x for i, x in enumerate(fd.SpatialCoordinate(mesh))} | {"t": time}
    if not expression.variables <= variables.keys():
        raise InputError(f"{key} uses x3, but the mesh is two-dimensional")
    return expression.evaluate(variables, _OPERATIONS)


def _private_copy(key: str, function: Any, mesh: Any) -> Any:
    """Keeps our tapes off the user's Functions, and carries one from another mesh over."""
    space = function.function_space()
    if space.mesh() is mesh:
        return function.copy(deepcopy=True)
    if space.ufl_element().family() == "Real":
        return fd.Constant(float(function))
    degree = space.ufl_element().embedded_superdegree
    if function.ufl_shape:
        target = fd.TensorFunctionSpace(mesh, "DG", degree, shape=function.ufl_shape)
    else:
        target = fd.FunctionSpace(mesh, "DG", degree)
    try:
        return fd.Function(target).interpolate(function)
    except fd.DofNotDefinedError:
        raise InputError(f"{key} lives on a mesh that does not cover the model's") from None


def _adopt(key: str, expression: Any, mesh: Any) -> Any:
    replacements = {f: _private_copy(key, f, mesh) for f in extract_coefficients(expression)}
    for x in extract_type(expression, ufl.SpatialCoordinate):
        replacements[x] = fd.SpatialCoordinate(mesh)
    return ufl.replace(expression, replacements)


def as_ufl(key: str, field: Field, mesh: Any, time: Any, shape: tuple[int, ...] = ()) -> Any:
    """`time` is the Constant that stands for t."""
    if isinstance(field, Series):
        raise InputError(f"{key} cannot come from an earlier run")
    if isinstance(field, str):
        field = _from_text(key, field, mesh, time)
    elif isinstance(field, Strip):
        x1 = fd.SpatialCoordinate(mesh)[0]
        inside = ufl.And(x1 >= fd.Constant(field.start), x1 <= fd.Constant(field.end))
        field = ufl.conditional(inside, fd.Constant(field.value), 0.0)
    elif callable(field) and not isinstance(field, Expr):
        field = field(time)
    if isinstance(field, Real):
        field = fd.Constant(field)
    elif isinstance(field, Condition):
        field = ufl.conditional(field, 1.0, 0.0)
    if not isinstance(field, Expr) or field.ufl_shape != shape:
        kind = f"a vector of {shape[0]} components" if shape else "a scalar"
        raise InputError(f"{key} must be {kind}")
    if isinstance(field, ufl.classes.Zero):  # UFL would drop a form made of it
        return fd.Constant([0.0] * shape[0] if shape else 0.0)
    return _adopt(key, field, mesh)


def depends_on(expression: Any, time: Any) -> bool:
    constants = extract_constants(expression) + list(extract_type(expression, fd.Constant))
    return any(constant is time for constant in constants)
