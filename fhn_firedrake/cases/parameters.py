"""Numbers that a case states through its parameters. They keep their text, so that a saved case
still follows a change of parameter."""

from collections.abc import Callable, Mapping
from contextlib import suppress

from ..aliases import Table, Value
from ..errors import InputError
from ..formulas.expressions import formula, parse
from ..problem.checks import builtin

Parameters = Mapping[str, float]


class Derived:
    text: str


class DerivedNumber(float, Derived):
    pass


class DerivedCount(int, Derived):
    pass


def derived(number: float, text: str) -> DerivedNumber | DerivedCount:
    value = DerivedCount(number) if isinstance(number, int) else DerivedNumber(number)
    value.text = text
    return value


def _mapped(change: Callable[[Derived], Value], value: Value) -> Value:
    if isinstance(value, dict):
        return {key: _mapped(change, item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_mapped(change, item) for item in value]
    return change(value) if isinstance(value, Derived) else value


def still_derived(value: Value, before: Value, parameters: Parameters) -> Value:
    """`value` with plain numbers, but for those which the text that they had `before` gives yet."""
    if isinstance(value, dict):
        table = before if isinstance(before, dict) else {}
        return {key: still_derived(item, table.get(key), parameters) for key, item in value.items()}
    if isinstance(value, list) and isinstance(before, list) and len(value) == len(before):
        return [still_derived(*pair, parameters) for pair in zip(value, before, strict=True)]
    if isinstance(before, Derived):
        with suppress(InputError):
            if parse("", formula(before.text, parameters)).tree == value == before:
                return before
    return builtin(value)


def as_stated(data: Table) -> Table:
    return _mapped(lambda number: number.text, data)


def recomputed(data: Table) -> Table:
    """The sections of a model, after a change of their parameters."""
    known: dict[str, float] = {}

    def again(number: Derived) -> DerivedNumber | DerivedCount:
        try:
            value = parse("", formula(number.text, known)).tree
        except InputError as error:
            raise InputError(f"parameters: {str(error).removeprefix(' = ')}") from None
        assert isinstance(value, float)
        return derived(value, number.text)

    for name, value in data.get("parameters", {}).items():
        known[name] = _mapped(again, value)
    sections = {
        name: _mapped(again, data[name]) for name in data.keys() - {"mpc", "time", "optimizer"}
    }
    return data | sections
