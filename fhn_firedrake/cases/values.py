"""The kinds of value in a case file, as people type them."""

import contextlib
import re
import unicodedata
from collections.abc import Collection
from typing import Annotated

from pydantic import PlainValidator, ValidationInfo

from ..aliases import Value
from ..errors import InputError, suggestion
from ..formulas.expressions import SPECIES, VARIABLES, as_read, check_names, formula, parse
from ..problem import checks
from ..text import plain
from .parameters import Derived, Parameters, derived


def fold(key: str) -> str:
    return re.sub(r"[\s-]+", "_", key.strip().lower())


def number_or_formula(
    value: Value, parameters: Parameters, variables: Collection[str] = VARIABLES
) -> float | str:
    """A number if it is one, however written, and else the text of a valid formula."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError(f"must be a number, not {value!r:.80}")
    text = " ".join(plain(str(value)).split())
    with contextlib.suppress(ValueError):
        if as_read(text) not in map(as_read, parameters):  # one may be called inf
            return float(text)
    try:
        parse("", formula(text, parameters), variables)
        tree = parse("", text, None).tree
    except InputError as error:
        raise ValueError(str(error).strip()) from None
    return tree if isinstance(tree, float) else text


def _number_with(value: Value, parameters: Parameters) -> float:
    if not isinstance(given := number_or_formula(value, parameters), str):
        return given
    if not isinstance(number := parse("", formula(given, parameters)).tree, float):
        raise ValueError(f"must be a number, not {value!r:.80}")
    return derived(number, given)


def read_number(value: Value, info: ValidationInfo) -> float:
    return _number_with(value, info.context or {})


def _count(value: Value, info: ValidationInfo) -> float:
    if not (number := read_number(value, info)).is_integer():
        raise ValueError(f"must be a whole number, not {value!r}")
    return derived(int(number), number.text) if isinstance(number, Derived) else int(number)


def _rate(value: Value, info: ValidationInfo) -> float | str:
    return number_or_formula(value, info.context or {}, (*SPECIES, *VARIABLES))


def _condition(value: Value, info: ValidationInfo) -> str:
    if not isinstance(text := number_or_formula(value, info.context or {}, VARIABLES[:3]), str):
        raise ValueError(f'must be a condition on the coordinates, as "x1 < 1", not {value!r:.80}')
    return text


def read_parameters(given: Value, info: ValidationInfo | None = None) -> dict[str, float]:
    """Each may use those before it. A plant's may use the model's, and must be among them."""
    if not isinstance(given, dict):
        raise InputError("parameters must be a table of names and numbers")
    check_names(given)
    known: dict[str, float] = dict(info and info.context or {})
    found: dict[str, float] = {}
    spellings = {as_read(name): name for name in known}
    for name, value in given.items():
        if info and as_read(name) not in spellings:
            hint = f"; {suggestion(name[:80], known)}" if known else ""
            raise InputError(f"has {name[:80]!r}, which is not among the case's [parameters]{hint}")
        name = spellings.get(as_read(name), str(name))
        try:
            known[name] = found[name] = _number_with(value, known)
        except ValueError as error:
            raise InputError(f"{'' if info else 'parameters.'}{name} {error}") from None
        checks.finite(f"parameters.{name}", found[name])
    return found


def _plant_parameters(given: Value, info: ValidationInfo) -> dict[str, float]:
    return read_parameters(given, info)


def _text(value: Value) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int) or "\0" in str(value):
        raise ValueError(f"must be text in quotes, not {value!r:.80}")
    return str(value).strip()


def _sides(value: Value) -> str | list[str]:
    return list(map(_text, value)) if isinstance(value, list | tuple) else _text(value)


def _choice(value: Value) -> str:
    letters = unicodedata.normalize("NFKD", plain(_text(value)))
    return fold("".join(c for c in letters if not unicodedata.combining(c))).replace("_", "-")


def _axes(value: Value) -> list[str]:
    axes = [_choice(axis) for axis in (value if isinstance(value, list | tuple) else [value])]
    for axis in axes:
        if axis not in ("x1", "x2"):
            raise ValueError(f"cannot hold {axis[:80]!r}; choose from x1, x2")
    return sorted(set(axes))


Number = Annotated[Value, PlainValidator(read_number)]
Count = Annotated[Value, PlainValidator(_count)]
Text = Annotated[Value, PlainValidator(_text)]
Sides = Annotated[Value, PlainValidator(_sides)]
Choice = Annotated[Value, PlainValidator(_choice)]
Condition = Annotated[Value, PlainValidator(_condition)]
Rate = Annotated[Value, PlainValidator(_rate)]
Axes = Annotated[Value, PlainValidator(_axes)]
PlantParameters = Annotated[Value, PlainValidator(_plant_parameters)]
