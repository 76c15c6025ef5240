"""Formulas on arrays."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy import ndarray

from ..errors import InputError
from .expressions import FUNCTIONS, parse
from .rounding import Rounding


def _erf(values: ndarray) -> ndarray:
    from scipy.special import erf  # slow to import, and seldom needed

    return erf(values)


def _as_number(compare: Callable) -> Callable:
    return lambda a, b: compare(a, b).astype(float)


COMPARISONS = {"lt": np.less, "le": np.less_equal, "eq": np.equal, "ne": np.not_equal}
COMPARISONS |= {"gt": np.greater, "ge": np.greater_equal}
_ROUNDING = Rounding(np.floor, np.where)
_OPERATIONS: dict[str, Callable] = {
    **{name: getattr(np, name) for name in FUNCTIONS if hasattr(np, name)},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "tan2")},
    **{name: _as_number(compare) for name, compare in COMPARISONS.items()},
    **{name: getattr(_ROUNDING, name) for name in ("floor", "ceil", "mod")},
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "truediv": np.divide,
    "pow": np.power,
    "neg": np.negative,
    "erf": _erf,
    "min": np.minimum,
    "max": np.maximum,
}


def evaluated(
    key: str, text: str, variables: Mapping[str, ndarray], own: Mapping[str, Callable] | None = None
) -> ndarray:
    """With any operations of its `own`, on arrays of one shape. What is undefined is not finite."""
    expression = parse(key, text)
    if missing := expression.variables - variables.keys():
        raise InputError(f"{key} uses {min(missing)}, and can use {', '.join(variables)} only")
    with np.errstate(all="ignore"):
        values = expression.evaluate(variables, {**_OPERATIONS, **(own or {})})
    return np.broadcast_to(values, next(iter(variables.values())).shape)
