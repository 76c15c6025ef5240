"""The keys of a case that nothing reads. Setting one changes nothing, which looks like robustness.

A file may hold such keys, as spares, and stored runs do. Only a setting is refused.
"""

import difflib
from collections.abc import Collection, Iterable
from contextlib import suppress

from ..aliases import Table, Value
from ..errors import InputError, suggestion
from ..formulas.expressions import as_read, parse
from .case import Case, Key, leaves
from .geometry import find_group
from .parameters import Derived
from .schema import System
from .values import fold

_PLANT = "mpc", "plant"
_OF_Z = {"d_z", "weight_z", "uptake_z"}  # other data for z are refused wherever they stand
# These take names, paths and choices, whose words are no parameters.
_WORDS = {"mesh", "cells", "refined", "run", "file", "field", "side", "inlet", "outlet", "then"}
_LAST_OWN_SIDE = 4  # those of [sides] are numbered after it, and after the mesh's own


def _is_under(key: Key, start: Key) -> bool:
    return tuple(map(fold, key[: len(start)])) == tuple(map(fold, start))


def _plant(data: Table) -> Table:
    return data.get("mpc", {}).get("plant", {})


def _of_absent_species(data: Table) -> dict[Key, str]:
    rates = data.get("kinetics", {}) | _plant(data).get("kinetics", {})
    if not rates or "z" in rates:
        return {}
    return {
        key: "the kinetics have no rate for z"
        for key, value in leaves(data).items()
        if _OF_Z & set(key) and "parameters" not in key and value != 0
        if "kinetics" in data or _is_under(key, _PLANT)
    }


def _overridden(data: Table) -> dict[Key, str]:
    found: dict[Key, str] = {}
    if data.get("optimizer", {}).get("method") == "newton":
        why = 'it is for conjugate gradients, and optimizer.method is "newton"'
        found |= {("optimizer", name): why for name in ("beta", "line_search")}
    actuators = data.get("actuators", {}).values()
    for name, own, why in (
        ("lower", "lower", "every actuator has its own"),
        ("upper", "upper", "every actuator has its own"),
        ("region", "side", "every actuator is on a side"),
    ):
        if actuators and all(own in actuator for actuator in actuators):
            found["control", name] = why
    return found


def _unnamed_sides(data: Table) -> dict[Key, str]:
    named = [table["side"] for table in data.get("actuators", {}).values() if "side" in table]
    for system in (data, _plant(data)):
        named += [*system.get("dirichlet", {}), *system.get("flux", {})]
        for end in ("inlet", "outlet"):
            sides = system.get("flow", {}).get("stokes", {}).get(end, [])
            named += sides if isinstance(sides, list) else [sides]
    if any(name.strip().isdecimal() and int(name) > _LAST_OWN_SIDE for name in named):
        return {}  # only the mesh can tell which side that is
    return {
        ("sides", side): "no condition, flow or actuator names that side"
        for side in data.get("sides", {})
        if all(find_group(name.strip(), {-1: side.strip()}) is None for name in named)
    }


def _names_in(value: Value) -> set[str]:
    if isinstance(value, list | dict):
        items = value.values() if isinstance(value, dict) else value
        return set().union(*map(_names_in, items))
    if isinstance(text := value.text if isinstance(value, Derived) else value, str):
        with suppress(InputError):
            return set(parse("", text, None).variables)
    return set()


def _reached(values: Iterable[Value], parameters: Table) -> set[str]:
    """The parameters that the values use, directly or through others."""
    names = _names_in(list(values))
    for name, value in reversed(parameters.items()):
        if as_read(name) in names:
            names |= _names_in(value)
    return {name for name in parameters if as_read(name) in names}


def _unused_parameters(data: Table, unread: Collection[Key]) -> dict[Key, str]:
    def formulas(table: Table, start: Key) -> dict[Key, Value]:
        return {
            key: value
            for key, value in leaves(table).items()
            if key and key[0] != "parameters" and (key[0] == "sides" or key[-1] not in _WORDS)
            if not any(_is_under(start + key, each) for each in unread)
        }

    own = {key: value for key, value in formulas(data, ()).items() if key[:2] != _PLANT}
    parameters, changed = data.get("parameters", {}), _plant(data).get("parameters", {})
    used, by_plant = _reached(own.values(), parameters), set()
    if _plant(data) and _PLANT not in unread:
        inherited = {key: value for key, value in own.items() if key[0] in System.model_fields}
        system = inherited | formulas(_plant(data), _PLANT)
        by_plant = _reached(system.values(), parameters | changed)
    used |= by_plant - changed.keys()
    return {("parameters", name): "no formula needs it" for name in parameters.keys() - used} | {
        (*_PLANT, "parameters", name): "no formula of the plant's own model needs it"
        for name in changed.keys() - by_plant
    }


def unread_keys(
    data: Table, *, runs_plant: bool = True, read_sides: Collection[str] = ()
) -> dict[Key, str]:
    """With the reason for each. What lies under such a key is not read either."""
    unread: dict[Key, str] = {} if runs_plant else {_PLANT: "without --plant, the model runs"}
    unread |= {key: why for key, why in _unnamed_sides(data).items() if key[1] not in read_sides}
    unread |= _of_absent_species(data) | _overridden(data)
    return unread | _unused_parameters(data, unread)


def _names_in_file(case: Case, section: str) -> list[str]:
    tables = (table for name, table in case.in_file.items() if fold(name) == section)
    return [name for table in tables if isinstance(table, dict) for name in table]


def _refuse_stray_actuators(case: Case) -> None:
    """A bound under a mistyped name would add an actuator that covers the whole domain."""
    known = _names_in_file(case, "actuators")
    for name, table in case.data.get("actuators", {}).items():
        if known and name not in known and table and not table.keys() & {"shape", "side"}:
            raise InputError(
                f"the case has no actuator {name!r}; {suggestion(name, known)}"
                " (to add one, set its shape or its side)"
            )


def refuse_unread_settings(
    case: Case, *, runs_plant: bool = True, gives_mesh: bool = False
) -> None:
    """Where the caller `gives_mesh` to a program, that may use any side by its marker. Only a
    side that looks like a slip for one of the file's then counts as unread."""
    _refuse_stray_actuators(case)
    own = _names_in_file(case, "sides")
    sides = [
        name
        for name in case.data.get("sides", {})
        if gives_mesh and (name in own or not difflib.get_close_matches(name, own, cutoff=0.8))
    ]
    unread = unread_keys(case.data, runs_plant=runs_plant, read_sides=sides)
    for setting in case.settings:
        if key := next((key for key in unread if _is_under(setting, key)), None):
            *_, table, name = key
            others = case.data.get(table, {}) if table in ("parameters", "sides") else {}
            read = [other for other in others if (*key[:-1], other) not in unread and other != name]
            hint = f"; {suggestion(name, read)}" if read else ""
            raise InputError(f"nothing reads the setting {'.'.join(setting)}: {unread[key]}{hint}")
