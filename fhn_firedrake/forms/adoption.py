"""Takes over UFL that users have built in Python."""

from collections.abc import Callable, Collection
from numbers import Real

import firedrake as fd
import ufl
from firedrake.mesh import MeshGeometry
from pyop2 import op2
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.classes import Argument, Expr, GeometricQuantity

from ..errors import InputError
from ..problem.checks import builtin
from ..problem.fields import Field
from .nodes import Number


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


def broken_space(mesh: MeshGeometry, degree: int, shape: tuple[int, ...]) -> fd.FunctionSpace:
    if shape:
        return fd.TensorFunctionSpace(mesh, "DG", degree, shape=shape)
    return fd.FunctionSpace(mesh, "DG", degree)


def _private_copy(key: str, function: ufl.Coefficient, mesh: MeshGeometry) -> Expr:
    """Keeps our tapes off the user's Functions, and carries one from another mesh over."""
    if not isinstance(function, fd.Function):
        raise InputError(f"{key} holds a {type(function).__name__}, where a Function is needed")
    space = function.function_space()
    if (space.mesh().unique() if len(space) > 1 else space.mesh()) is mesh:
        return function.copy(deepcopy=True)
    if space.ufl_element().family() == "Real":
        return Number(function.dat.data_ro.reshape(function.ufl_shape))
    if len(space) > 1:
        raise InputError(f"{key} holds a mixed Function of another mesh; pass its subfunctions")
    if space.mesh().geometric_dimension != mesh.geometric_dimension:
        raise InputError(f"{key} lives on a mesh of another dimension")
    if space.comm.size != mesh.comm.size:
        raise InputError(f"{key} lives on a mesh with another communicator than the model's")
    target = broken_space(mesh, space.ufl_element().embedded_superdegree, function.ufl_shape)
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
    functions = (f for f in extract_coefficients(expression) if id(f) not in kept)
    replacements = {f: _private_copy(key, f, mesh) for f in functions}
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
