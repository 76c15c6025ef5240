"""Scalar UFL in the coordinates and the time, evaluated by NumPy at any points."""

from collections.abc import Callable, Hashable

import firedrake as fd
import numpy as np
import ufl.classes as nodes
from numpy import ndarray
from ufl.classes import Expr
from ufl.corealg.traversal import unique_post_traversal

_OPERATIONS: dict[str, Callable] = {
    **{n: getattr(np, n.lower()) for n in ("Sqrt", "Exp", "Cos", "Sin", "Tan", "Abs")},
    **{n: getattr(np, n.lower()) for n in ("Cosh", "Sinh", "Tanh", "Real", "Conj")},
    **{n: getattr(np, f"arc{n[1:]}") for n in ("Acos", "Asin", "Atan", "Atan2")},
    "Ln": np.log,
    "Power": lambda base, power: np.asarray(base) ** power,  # which knows squares
    "Sum": np.add,
    "Product": np.multiply,
    "Division": np.divide,
    "MinValue": np.minimum,
    "MaxValue": np.maximum,
    "EQ": np.equal,
    "NE": np.not_equal,
    "LT": np.less,
    "LE": np.less_equal,
    "GT": np.greater,
    "GE": np.greater_equal,
    "AndCondition": np.logical_and,
    "OrCondition": np.logical_or,
    "NotCondition": np.logical_not,
    "Conditional": np.where,
    "Indexed": lambda vector, index: vector[index],
}
_TERMINALS = nodes.SpatialCoordinate, nodes.MultiIndex, nodes.ScalarValue, nodes.Zero, fd.Constant


def is_pointwise(expression: Expr) -> bool:
    """Whether `at_points` can evaluate it. It cannot a Function, or a sum over an index."""
    return all(
        isinstance(part, _TERMINALS) or type(part).__name__ in _OPERATIONS
        for part in unique_post_traversal(expression)
    )


def _terminal(part: Expr) -> Hashable:
    if isinstance(part, nodes.MultiIndex):
        return tuple(map(int, part))
    return tuple(part.values()) if isinstance(part, fd.Constant) and part.ufl_shape else float(part)


def at_points(expression: Expr, points: ndarray, clock: fd.Constant, times: ndarray) -> ndarray:
    """`points` has the coordinates along its first axis. The rest broadcasts with `times`."""
    values: list = [points, times]
    places = {id(clock): 1}  # in `values`
    known: dict[Hashable, int] = {}  # equal parts of a formula are different objects
    pending = [expression]
    while pending:
        if missing := [each for each in pending[-1].ufl_operands if id(each) not in places]:
            pending += missing
        elif isinstance(part := pending.pop(), nodes.SpatialCoordinate):
            places[id(part)] = 0
        elif id(part) not in places:
            name, operands = type(part).__name__, [places[id(each)] for each in part.ufl_operands]
            key = (name, *operands) if operands else (name, _terminal(part))
            places[id(part)] = known.setdefault(key, len(values))
            if places[id(part)] == len(values) and operands:
                with np.errstate(all="ignore"):
                    values.append(_OPERATIONS[name](*(values[i] for i in operands)))
            elif places[id(part)] == len(values):
                is_vector = isinstance(part, fd.Constant) and part.ufl_shape
                values.append(part.values().reshape(part.ufl_shape) if is_vector else key[1])
    shape = np.broadcast_shapes(points.shape[1:], times.shape)
    return np.broadcast_to(np.asarray(values[places[id(expression)]], dtype=float), shape)
