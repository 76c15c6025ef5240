"""Turns users' fields into UFL."""

import operator
from collections.abc import Callable, Collection, Sequence
from functools import partial
from numbers import Real

import firedrake as fd
import numpy as np
import ufl
from firedrake.mesh import MeshGeometry
from pyop2 import op2
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_constants, extract_type
from ufl.classes import Argument, Condition, Expr, GeometricQuantity
from ufl.corealg.traversal import unique_pre_traversal

from ..errors import InputError
from ..formulas.expressions import FIBRES, FUNCTIONS, SPECIES, VARIABLES, parse
from ..formulas.rounding import Rounding
from ..parallel import on_all
from ..problem.checks import builtin
from ..problem.fields import Field, Series, Strip
from .fibres import fibres_of
from .floor import Floor
from .magnitude import magnitude
from .numbers import Number


def _indicator(compare: Callable) -> Callable:
    return lambda a, b: ufl.conditional(compare(a, b), 1.0, 0.0)


def _on_constants(operation: Callable) -> Callable:
    # With its numbers as Constants, a formula compiles once for all of their values.
    return lambda *operands: operation(
        *(Number(value) if isinstance(value, float) else value for value in operands)
    )


def _power(base: Expr | float, exponent: Expr | float) -> Expr:
    is_small_whole = isinstance(exponent, float) and exponent.is_integer() and 0 < exponent < 9
    return base ** int(exponent) if is_small_whole else _on_constants(operator.pow)(base, exponent)


_ROUNDING = Rounding(Floor, ufl.conditional, Number)


def _mod(a: Expr | float, b: Expr | float) -> Expr:
    a = Number(a) if isinstance(a, float) else a
    has_species = any(extract_coefficients(each) for each in (a, b) if isinstance(each, Expr))
    return (_ROUNDING.sawtooth if has_species else _ROUNDING.mod)(a, b)


_OPERATIONS = {
    name: _on_constants(operation)
    for name, operation in {
        **{name: getattr(ufl, name) for name in FUNCTIONS if hasattr(ufl, name)},
        **{name: getattr(operator, name) for name in ("add", "sub", "mul", "truediv", "neg")},
        **{name: _indicator(getattr(ufl, name)) for name in ("lt", "le", "gt", "ge", "eq", "ne")},
        "abs": magnitude,
        "floor": _ROUNDING.floor,
        "ceil": _ROUNDING.ceil,
        "erf": lambda a: ufl.erf(Number(1.0) * a),  # UFL's own fails on a bare Constant, such as t
        "log": ufl.ln,
        "min": ufl.min_value,
        "max": ufl.max_value,
        "where": lambda condition, a, b: ufl.conditional(ufl.ne(condition, 0), a, b),
    }.items()
} | {"pow": _power, "mod": _mod}


def from_text(
    key: str, text: str, mesh: MeshGeometry, time: fd.Constant, state: Sequence[Expr] = ()
) -> Expr | float:
    species = dict(zip(SPECIES, state, strict=False))
    expression = parse(key, text, (*species, *VARIABLES))
    variables = {f"x{i + 1}": x for i, x in enumerate(fd.SpatialCoordinate(mesh))}
    variables |= species | {"t": time}
    if used := expression.variables & {*FIBRES}:
        if (fibres := fibres_of(mesh)) is None:
            raise InputError(
                f"{key} uses {min(used)}, but the mesh has no fibres; those of an openCARP mesh are"
                " in the .lon file beside it"
            )
        variables |= dict(zip(FIBRES, fibres, strict=True))
    if missing := expression.variables - variables.keys():
        extent = ("one", "two")[mesh.geometric_dimension - 1]
        raise InputError(f"{key} uses {min(missing)}, but the mesh is {extent}-dimensional")
    return expression.evaluate(variables, _OPERATIONS)


class _WatchedTime(fd.Constant):
    """Notices when its value is read: what is made from that would not follow the time."""

    was_read = False

    @property
    def dat(self) -> op2.Constant:
        self.was_read = True
        return self._value

    @dat.setter
    def dat(self, value: op2.Constant) -> None:
        self._value = value

    def __eq__(self, other: object) -> bool:
        self.was_read |= isinstance(other, Real)
        return self is other

    def __bool__(self) -> bool:
        self.was_read = True
        return True

    def __hash__(self) -> int:
        return id(self)

    def __repr__(self) -> str:
        return "t"

    __str__ = __repr__


def from_function(
    key: str, function: Callable, time: fd.Constant, symbols: str = "t as a symbol"
) -> Field:
    advice = (
        f"{key} is called once, with {symbols}, and must build a UFL expression:"
        " use UFL's sin, exp, conditional and so on, not those of math, NumPy or Python"
    )
    watched = _WatchedTime(0.0)
    watched.was_read = False
    try:
        field = builtin(function(watched))
    except Exception as error:
        if watched.was_read or isinstance(error, TypeError | ValueError | AttributeError):
            raise InputError(f"{advice} ({type(error).__name__}: {error})") from error
        raise
    if watched.was_read:
        raise InputError(advice)
    return ufl.replace(field, {watched: time}) if isinstance(field, Expr) else field


def _private_copy(key: str, function: ufl.Coefficient, mesh: MeshGeometry) -> Expr:
    """Keeps our tapes off the user's Functions, and carries one from another mesh over."""
    if not isinstance(function, fd.Function):
        raise InputError(f"{key} holds a {type(function).__name__}, where a Function is needed")
    space = function.function_space()
    if space.mesh() is mesh:
        return function.copy(deepcopy=True)
    if space.ufl_element().family() == "Real":
        return Number(function.dat.data_ro.reshape(function.ufl_shape))
    if len(space) > 1:
        if space.mesh().unique() is mesh:
            return function.copy(deepcopy=True)
        raise InputError(f"{key} holds a mixed Function of another mesh; pass its subfunctions")
    if space.mesh().geometric_dimension != mesh.geometric_dimension:
        raise InputError(f"{key} lives on a mesh of another dimension")
    if space.comm.size != mesh.comm.size:
        raise InputError(f"{key} lives on a mesh with another communicator than the model's")
    degree = space.ufl_element().embedded_superdegree
    if function.ufl_shape:
        target = fd.TensorFunctionSpace(mesh, "DG", degree, shape=function.ufl_shape)
    else:
        target = fd.FunctionSpace(mesh, "DG", degree)
    try:
        return fd.Function(target).interpolate(function)
    except fd.DofNotDefinedError:
        raise InputError(f"{key} lives on a mesh that does not cover the model's") from None


def adopt(key: str, expression: Expr, mesh: MeshGeometry, symbols: Collection[Expr]) -> Expr:
    """The expression on `mesh`, with the values that its Functions and Constants have now.

    The `symbols`, such as the time, stay as they are.
    """
    kept = set(map(id, symbols))
    if extract_type(expression, Argument):
        raise InputError(f"{key} holds a test or trial function")
    replacements = {
        f: _private_copy(key, f, mesh)
        for f in extract_coefficients(expression)
        if id(f) not in kept
    }
    for constant in sorted(extract_type(expression, fd.Constant), key=fd.Constant.count):
        if id(constant) not in kept:
            replacements[constant] = Number(constant.values().reshape(constant.ufl_shape))
    for quantity in extract_type(expression, GeometricQuantity):
        if isinstance(quantity, ufl.SpatialCoordinate):
            replacements[quantity] = fd.SpatialCoordinate(mesh)
            if quantity.ufl_shape != replacements[quantity].ufl_shape:
                raise InputError(f"{key} uses the coordinates of a mesh of another dimension")
        elif ufl.domain.extract_unique_domain(quantity) is not mesh:
            raise InputError(f"{key} uses the {type(quantity).__name__} of another mesh")
    return ufl.replace(expression, replacements)


def as_ufl(
    key: str, field: Field, mesh: MeshGeometry, time: fd.Constant, shape: tuple[int, ...] = ()
) -> Expr:
    """`time` is the Constant that stands for t."""
    if isinstance(field, Series):
        raise InputError(f"{key} cannot come from an earlier run")
    if isinstance(field, str):
        field = from_text(key, field, mesh, time)
    elif isinstance(field, Strip):
        x1 = fd.SpatialCoordinate(mesh)[0]
        inside = ufl.And(x1 >= Number(field.start), x1 <= Number(field.end))
        field = ufl.conditional(inside, Number(field.value), 0.0)
    elif callable(field) and not isinstance(field, Expr):
        field = on_all(mesh.comm, partial(from_function, key, field, time))
    if isinstance(field, Real):
        field = Number(float(field))
    elif isinstance(field, Condition):
        field = ufl.conditional(field, 1.0, 0.0)
    if not isinstance(field, Expr) or field.ufl_shape != shape:
        size = shape and shape[0]
        kinds = "a scalar", f"a vector of {size} components", f"a {size} by {size} matrix"
        raise InputError(f"{key} must be {kinds[len(shape)]}")
    if isinstance(field, ufl.classes.Zero):  # UFL would drop a form made of it
        return Number(np.zeros(shape))
    return adopt(key, field, mesh, [time])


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
    constants = extract_constants(expression) + list(extract_type(expression, fd.Constant))
    return any(constant is time for constant in constants)
