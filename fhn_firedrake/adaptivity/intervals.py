"""Interval arithmetic (Moore 1966): from the ranges of UFL's operands to one that holds the result.

A range is a pair of arrays. A condition's is from 0 to 1 where it may go either way.
"""

from collections.abc import Callable
from functools import reduce

import numpy as np
from numpy import ndarray

from ..formulas.operators import OPERATORS, imported

Range = tuple[ndarray, ndarray]

ON_POINTS = {row.node: imported(row.on_arrays) for row in OPERATORS.values() if row.node}


def _hull(*values: ndarray) -> Range:
    return reduce(np.fmin, values), reduce(np.fmax, values)


def _unless(is_wide: ndarray, found: Range, size: float = np.inf) -> Range:
    return np.where(is_wide, -size, found[0]), np.where(is_wide, size, found[1])


def _has_zero(a: Range) -> ndarray:
    return (a[0] <= 0) & (a[1] >= 0)


def _at_corners(function: Callable) -> Callable[..., Range]:
    """For one that is monotone in each operand."""
    return lambda a, *b: _hull(
        *(function(x, *y) for x in a for y in list(zip(*b, strict=True)) or [()])
    )


def _magnitude(a: Range) -> Range:
    low, high = _hull(np.abs(a[0]), np.abs(a[1]))
    return np.where(_has_zero(a), 0.0, low), high


def _product(a: Range, b: Range) -> Range:
    if a is b:
        a = b = _magnitude(a)
    return _at_corners(np.multiply)(a, b)


def _power(a: Range, b: Range) -> Range:
    nearest_zero = np.clip(0.0, *a)
    return _hull(*_at_corners(np.power)(a, b), *_at_corners(np.power)((nearest_zero,), b))


def _cosine(a: Range) -> Range:
    low, high = _hull(*map(np.cos, a))
    first, last = np.ceil(a[0] / np.pi), np.floor(a[1] / np.pi)  # of the extremes within
    is_even, has_one, has_both = first % 2 == 0, first == last, first < last
    low = np.where(has_both | has_one & ~is_even, -1.0, low)
    return low, np.where(has_both | has_one & is_even, 1.0, high)


def _conditional(condition: Range, a: Range, b: Range) -> Range:
    low = np.fmin(np.where(condition[1], a[0], np.inf), np.where(condition[0], np.inf, b[0]))
    high = np.fmax(np.where(condition[1], a[1], -np.inf), np.where(condition[0], -np.inf, b[1]))
    return low, high


def _equal(a: Range, b: Range) -> Range:
    return (a[0] == b[1]) & (a[1] == b[0]), (a[0] <= b[1]) & (b[0] <= a[1])


def _negation(a: Range) -> Range:
    return np.logical_not(a[1]), np.logical_not(a[0])


ON_RANGES: dict[str, Callable] = {
    name: _at_corners(function) for name, function in ON_POINTS.items()
} | {
    "Abs": _magnitude,
    "Product": _product,
    "Power": _power,
    "Division": lambda a, b: _unless(_has_zero(b), _at_corners(np.divide)(a, b)),
    "Sqrt": lambda a: _hull(*(np.sqrt(np.maximum(end, 0)) for end in a)),
    "Cosh": lambda a: _hull(*map(np.cosh, _magnitude(a))),
    "Cos": _cosine,
    "Sin": lambda a: _cosine((a[0] - np.pi / 2, a[1] - np.pi / 2)),
    "Tan": lambda a: _unless(_has_zero(_cosine(a)), _hull(*map(np.tan, a))),
    "Atan2": lambda y, x: _unless(_has_zero(y) & (x[0] <= 0), _at_corners(np.arctan2)(y, x), np.pi),
    "Conditional": _conditional,
    "EQ": _equal,
    "NE": lambda a, b: _negation(_equal(a, b)),
}
