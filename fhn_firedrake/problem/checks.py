"""Checks of single values. Each message names the value as a case file does."""

import math
from collections.abc import Collection
from numbers import Integral, Real

from ..errors import InputError, suggestion


def finite(key: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{key} must be a finite number, not {value!r}")
    return float(value)


def not_negative(key: str, value: object) -> None:
    if finite(key, value) < 0:
        raise InputError(f"{key} must be 0 or more, not {value}")


def positive(key: str, value: object) -> None:
    if finite(key, value) <= 0:
        raise InputError(f"{key} must be more than 0, not {value}")


def count(key: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{key} must be a whole number, {least} or more, not {value!r}")


def choice(key: str, value: object, known: Collection[str]) -> None:
    if value not in known:
        raise InputError(f"{key} cannot be {value!r}; {suggestion(str(value), known)}")
