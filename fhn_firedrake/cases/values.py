"""The kinds of value in a case file, as people type them."""

import contextlib
import re
import unicodedata
from typing import Annotated, cast

from pydantic import PlainValidator, ValidationInfo

from ..aliases import Value
from ..errors import InputError
from ..formulas.expressions import Scope, formula, parse
from ..formulas.names import VARIABLES, Names
from ..formulas.syntax import syntax, words_in
from ..text import plain
from .parameters import Derived, derived


def underscored(key: str) -> str:
    return re.sub(r"[\s-]+", "_", key.strip())


def fold(key: str) -> str:
    return underscored(key).lower()


def _scope_in(info: ValidationInfo) -> Scope:
    assert info.context
    return info.context["scope"]


def number_or_formula(value: Value, names: Names, key: str = "") -> float | str:
    """A number if it is one, however written, and else the text of a formula."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise InputError(f"{key} must be a number or a formula, not {value!r:.80}")
    text = " ".join(plain(str(value)).split())
    with contextlib.suppress(ValueError):
        if not (isinstance(value, str) and names.matches(text)):  # one may be called inf
            return float(text)
    return text if words_in(syntax(key, text)) else cast(float, parse(key, text).tree)


def rate(value: Value, info: ValidationInfo) -> float | str:
    return number_or_formula(value, _scope_in(info).names)


def _number(value: Value, info: ValidationInfo) -> float:
    if not isinstance(given := rate(value, info), str):
        return given
    if not isinstance(number := _scope_in(info).expression("", given).tree, float):
        raise ValueError(f"must be a number, not {value!r:.80}")
    return derived(number, given)


def _count(value: Value, info: ValidationInfo) -> float:
    if not (number := _number(value, info)).is_integer():
        raise ValueError(f"must be a whole number, not {value!r}")
    return derived(int(number), number.text) if isinstance(number, Derived) else int(number)


def _moment(value: Value, info: ValidationInfo) -> float | str:
    return "last" if fold(str(value)) == "last" else _number(value, info)


def _condition(value: Value, info: ValidationInfo) -> str:
    if not isinstance(text := rate(value, info), str):
        raise ValueError(f'must be a condition on the coordinates, as "x1 < 1", not {value!r:.80}')
    parse("", formula(text, _scope_in(info)), VARIABLES[:3])
    return text


def _text(value: Value) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int) or "\0" in str(value):
        raise ValueError(f"must be text in quotes, not {value!r:.80}")
    return str(value).strip()


def _texts(value: Value) -> str | list[str]:
    return list(map(_text, value)) if isinstance(value, list) else _text(value)


def _choice(value: Value) -> str:
    letters = unicodedata.normalize("NFKD", plain(_text(value)))
    return fold("".join(c for c in letters if not unicodedata.combining(c))).replace("_", "-")


def _axes(value: Value) -> list[str]:
    axes = [_choice(axis) for axis in (value if isinstance(value, list) else [value])]
    for axis in axes:
        if axis not in ("x1", "x2"):
            raise ValueError(f"cannot hold {axis[:80]!r}; choose from x1, x2")
    return sorted(set(axes))


Number = Annotated[Value, PlainValidator(_number)]


def _degree(value: Value, info: ValidationInfo) -> Value:
    return "auto" if isinstance(value, str) and fold(value) == "auto" else _count(value, info)


Count = Annotated[Value, PlainValidator(_count)]
Degree = Annotated[Value, PlainValidator(_degree)]
Moment = Annotated[Value, PlainValidator(_moment)]
Text = Annotated[Value, PlainValidator(_text)]
Texts = Annotated[Value, PlainValidator(_texts)]
Choice = Annotated[Value, PlainValidator(_choice)]
Condition = Annotated[Value, PlainValidator(_condition)]
Rate = Annotated[Value, PlainValidator(rate)]
Axes = Annotated[Value, PlainValidator(_axes)]
