"""Scalar UFL in the coordinates and the time, evaluated by NumPy at any points."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl.classes as nodes
from numpy import ndarray
from ufl.classes import Expr
from ufl.corealg.traversal import unique_post_traversal

_OPERATIONS: dict[str, Callable] = {
    **{n: getattr(np, n.lower()) for n in ("Sqrt", "Exp", "Cos", "Sin", "Tan", "Abs", "Power")},
    **{n: getattr(np, n.lower()) for n in ("Cosh", "Sinh", "Tanh", "Real", "Conj")},
    **{n: getattr(np, f"arc{n[1:]}") for n in ("Acos", "Asin", "Atan", "Atan2")},
    "Ln": np.log,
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


def at_points(expression: Expr, points: ndarray, clock: fd.Constant, times: ndarray) -> ndarray:
    """`points` has the coordinates along its first axis. The rest broadcasts with `times`."""

    def value(part: Expr) -> object:
        if isinstance(part, nodes.SpatialCoordinate):
            return points
        if isinstance(part, nodes.MultiIndex):
            return tuple(map(int, part))
        if isinstance(part, fd.Constant):
            return times if part is clock else part.values().reshape(part.ufl_shape)
        if not part.ufl_operands:
            return float(part)
        return _OPERATIONS[type(part).__name__](*(values[id(each)] for each in part.ufl_operands))

    values: dict[int, object] = {}
    pending = [expression]
    with np.errstate(all="ignore"):
        while pending:
            if missing := [each for each in pending[-1].ufl_operands if id(each) not in values]:
                pending += missing
            elif id(part := pending.pop()) not in values:
                values[id(part)] = value(part)
    shape = np.broadcast_shapes(points.shape[1:], times.shape)
    return np.broadcast_to(np.asarray(values[id(expression)], dtype=float), shape)
