"""Conditions on a mesh's coordinates, which are known only to rounding."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy import ndarray

from .evaluation import evaluated
from .operators import COMPARISONS

_SAVED = 1e-5  # of the largest coordinate: six digits are the fewest that programs save
_RESOLVED = 1e-3  # of a facet's size: more than this is no rounding
_COMPUTED = 1e-12  # what turning and shifting a mesh leave in double precision
_LAST_BITS = 4 * np.finfo(float).eps


def _compared(compare: Callable, computed: ndarray, a: ndarray, b: ndarray) -> ndarray:
    """The first row is at the points. Each other has them moved along an axis by the most that
    rounding may have moved them, of which double precision explains the share `computed`."""
    a, b = np.broadcast_arrays(a, b)
    gaps = a - b
    doubt = np.abs(gaps[1:] - gaps[0]).sum(axis=0)
    is_near = np.abs(gaps[0]) <= doubt
    # Points that are all on the limit, to rounding, get one answer.
    if len(np.unique(np.sign(gaps[0, is_near]))) <= 1:
        # A strict comparison may state a tolerance of its own, as x1 > 2 - 1e-14 does.
        is_strict = not compare(0, 0) and compare(0, 1) != compare(1, 0)
        is_near &= np.abs(gaps[0]) <= (_LAST_BITS * np.abs(b[0]) if is_strict else computed * doubt)
    verdicts = np.where(is_near, compare(0, 0), compare(a[0], b[0]))
    return np.broadcast_to(verdicts.astype(float), gaps.shape)


def on_facets(key: str, text: str, corners: ndarray) -> ndarray:
    """A formula's value at each facet's centre. What is equal but for rounding counts as equal."""
    centres, largest, dimension = corners.mean(axis=1), np.abs(corners).max(), corners.shape[2]
    centres[np.abs(centres) <= _COMPUTED * largest] = 0
    rounding = np.minimum(_SAVED * largest, _RESOLVED * np.ptp(corners, axis=1).max(axis=1))
    rounding = np.maximum(rounding, _COMPUTED * largest)
    moved = centres + np.eye(dimension + 1, dimension, -1)[:, None] * rounding[:, None]
    variables = {f"x{axis + 1}": moved[:, :, axis] for axis in range(dimension)}
    computed = _COMPUTED * largest / rounding
    tolerant = {
        name: partial(_compared, row.on_numbers, computed) for name, row in COMPARISONS.items()
    }
    return evaluated(key, text, variables, tolerant)[0]
