"""Formulas on arrays."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy import ndarray

from .expressions import parse
from .operators import for_formulas, imported

_OPERATIONS = for_formulas(lambda row: imported(row.on_arrays))


def evaluated(
    key: str, text: str, variables: Mapping[str, ndarray], own: Mapping[str, Callable] | None = None
) -> ndarray:
    """With any operations of its `own`, on arrays of one shape. What is undefined is not finite."""
    with np.errstate(all="ignore"):
        values = parse(key, text, variables).evaluate({**variables}, {**_OPERATIONS, **(own or {})})
    return np.broadcast_to(values, next(iter(variables.values())).shape)
