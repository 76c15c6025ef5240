"""Checks of single values. Each message names the value as a case file does."""

import math
from collections.abc import Callable, Collection, Mapping
from numbers import Integral, Real

from ..aliases import Value
from ..errors import InputError, suggestion


def mapped(change: Callable[[Value], Value], value: Value) -> Value:
    """A copy of nested tables and lists, with each other value changed."""
    if isinstance(value, Mapping):
        return {key: mapped(change, item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(mapped(change, item) for item in value)
    return change(value)


def builtin(given: Value) -> Value:
    """With Python's own numbers and lists in place of NumPy's.

    Arithmetic with a float32 would stay in single precision, and neither JSON nor TOML takes one.
    """

    def plain(value: Value) -> Value:
        if isinstance(value, Real) and not isinstance(value, bool):
            return int(value) if isinstance(value, Integral) else float(value)
        is_numpy = type(value).__module__ == "numpy" and hasattr(value, "tolist")
        return builtin(value.tolist()) if is_numpy else value

    return mapped(plain, given)


def make_builtin(instance: object) -> None:
    """For all the fields of a frozen dataclass."""
    vars(instance).update(builtin(vars(instance)))


def instance_of(key: str, value: object, kind: type) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{key} must be a {kind.__name__}, not {type(value).__name__}")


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
    if not isinstance(value, str) or value not in known:
        raise InputError(f"{key} cannot be {value!r}; {suggestion(str(value), known)}")
