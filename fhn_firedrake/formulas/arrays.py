"""Formulas on arrays, and on a mesh's coordinates, which are known only to rounding."""

import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy import ndarray

from .expressions import parse
from .operators import COMPARISONS, for_formulas, imported

_OPERATIONS = for_formulas(lambda row: imported(row.on_arrays))


def evaluated(
    key: str, text: str, variables: Mapping[str, ndarray], own: Mapping[str, Callable] | None = None
) -> ndarray:
    """With any operations of its `own`, on arrays of one shape. What is undefined is not finite."""
    with np.errstate(all="ignore"):
        values = parse(key, text, variables).evaluate({**variables}, {**_OPERATIONS, **(own or {})})
    return np.broadcast_to(values, next(iter(variables.values())).shape)


@dataclass(frozen=True)
class _Errors:
    """Of a mesh's coordinates, as shares of the largest."""

    saved: float = 1e-5  # six digits are the fewest that programs save
    resolved: float = 1e-3  # of a facet's size instead: more than this is no rounding
    computed: float = 1e-12  # what turning and shifting a mesh leave in double precision
    last_bits: float = 4 * math.ulp(1.0)


_ERRORS = _Errors()


def _compared(compare: Callable, computed: ndarray, a: ndarray, b: ndarray) -> ndarray:
    """The first row is at the points. Each other has them moved along an axis by the most that
    rounding may have moved them, of which double precision explains the share `computed`."""
    a, b = np.broadcast_arrays(a, b)
    gaps = a - b
    uncertainty = np.abs(gaps[1:] - gaps[0]).sum(axis=0)
    is_near = np.abs(gaps[0]) <= uncertainty
    # Points that are all on the limit, to rounding, get one answer.
    if len(np.unique(np.sign(gaps[0, is_near]))) <= 1:
        # A strict comparison may state a tolerance of its own, as x1 > 2 - 1e-14 does.
        is_strict = compare in (operator.lt, operator.gt)
        tolerance = _ERRORS.last_bits * np.abs(b[0]) if is_strict else computed * uncertainty
        is_near &= np.abs(gaps[0]) <= tolerance
    verdicts = np.where(is_near, compare(0, 0), compare(a[0], b[0]))
    return np.broadcast_to(verdicts.astype(float), gaps.shape)


def on_facets(key: str, text: str, corners: ndarray) -> ndarray:
    """A formula's value at each facet's centre. What is equal but for rounding counts as equal."""
    centres, largest, dimension = corners.mean(axis=1), np.abs(corners).max(), corners.shape[2]
    centres[np.abs(centres) <= _ERRORS.computed * largest] = 0
    rounding = np.minimum(
        _ERRORS.saved * largest, _ERRORS.resolved * np.ptp(corners, axis=1).max(axis=1)
    )
    rounding = np.maximum(rounding, _ERRORS.computed * largest)
    moved = centres + np.eye(dimension + 1, dimension, -1)[:, None] * rounding[:, None]
    variables = {f"x{axis + 1}": moved[:, :, axis] for axis in range(dimension)}
    computed = _ERRORS.computed * largest / rounding
    tolerant = {
        name: partial(_compared, row.on_numbers, computed) for name, row in COMPARISONS.items()
    }
    return evaluated(key, text, variables, tolerant)[0]
