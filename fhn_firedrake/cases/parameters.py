"""Numbers that a case states through its parameters. They keep their text, so that a saved case
still follows a change of parameter."""

from collections.abc import Iterable
from contextlib import suppress

from ..aliases import Table, Value
from ..errors import InputError
from ..formulas.expressions import SPECIES, Scope
from ..problem.checks import builtin, mapped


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


def as_stated(data: Table) -> Table:
    return mapped(lambda value: value.text if isinstance(value, Derived) else value, data)


def scope_of(data: Table) -> Scope:
    species, control = data.get("kinetics", SPECIES), data.get("control", {}).get("name")
    return Scope(as_stated(data.get("parameters", {})), data.get("definitions"), species, control)


def still_derived(value: Value, before: Value, scope: Scope) -> Value:
    """`value` with plain numbers, but for those which the text that they had `before` gives yet."""
    if isinstance(value, dict):
        table = before if isinstance(before, dict) else {}
        return {key: still_derived(item, table.get(key), scope) for key, item in value.items()}
    if isinstance(value, list) and isinstance(before, list) and len(value) == len(before):
        return [still_derived(*pair, scope) for pair in zip(value, before, strict=True)]
    if isinstance(before, Derived):
        with suppress(InputError):
            if scope.expression("", before.text).tree == value == before:
                return before
    return builtin(value)


def reached(values: Iterable[Value], data: Table) -> set[str]:
    """The names that the values use, directly or through the case's parameters and definitions."""
    scope, found = scope_of(data), set[str]()
    pending = [as_stated(value) for value in values]
    while pending:
        if isinstance(value := pending.pop(), list | dict):
            pending += value.values() if isinstance(value, dict) else value
        elif isinstance(value, str):
            with suppress(InputError):  # a choice is no formula
                pending += map(scope.given.get, new := set(scope.names_in("", value)) - found)
                found |= new
    return found
