"""The keys of a case that nothing reads. Setting one changes nothing, which looks like robustness.

A file may hold such keys, as spares, and stored runs do. Only a setting is refused.
"""

import difflib
from collections.abc import Collection

from ..aliases import Table, Value
from ..errors import InputError, suggestion
from ..formulas.names import Names
from .case import Case, Key, leaves
from .geometry import LAST_OWN_SIDE, find_group
from .parameters import reached
from .schema import OF_A_MODEL
from .validation import plant_of, section_of
from .values import underscored

_PLANT = "mpc", "plant"
_OF_Z = {"d_z", "weight_z", "uptake_z"}  # other data for z are refused wherever they stand
# These take names, paths and choices, whose words are no parameters.
_WORDS = {"mesh", "cells", "refined", "run", "file", "field", "side", "inlet", "outlet", "then"}
_WORDS |= {"name", "species", "carries"}
_NAMED = "parameters", "definitions"
_SLIP = 0.8  # difflib's likeness of two names of five letters that differ in one


def _of_absent_species(data: Table) -> dict[Key, str]:
    rates = data.get("kinetics", {}) | plant_of(data).get("kinetics", {})
    if list(rates) != ["y"]:
        return {}
    return {
        key: "the kinetics have no rate for z"
        for key, value in leaves(data).items()
        if _OF_Z & set(key) and not {*_NAMED} & {*key} and value != 0
        if "kinetics" in data or key[:2] == _PLANT
    }


def _overridden(data: Table) -> dict[Key, str]:
    found: dict[Key, str] = {}
    if data.get("optimizer", {}).get("method") == "newton":
        why = 'it is for conjugate gradients, and optimizer.method is "newton"'
        found |= {("optimizer", name): why for name in ("beta", "line_search")}
    if all(system.get("flow", {}).keys() <= {"carries"} for system in (data, plant_of(data))):
        found["flow", "carries"] = "there is no flow"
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
    for system in (data, plant_of(data)):
        named += [*system.get("dirichlet", {}), *system.get("flux", {})]
        for end in ("inlet", "outlet"):
            sides = system.get("flow", {}).get("stokes", {}).get(end, [])
            named += sides if isinstance(sides, list) else [sides]
    if any(name.strip().isdecimal() and int(name) > LAST_OWN_SIDE for name in named):
        return {}  # only the mesh can tell which side that is
    return {
        ("sides", side): "no condition, flow or actuator names that side"
        for side in data.get("sides", {})
        if all(find_group(name.strip(), {-1: side.strip()}) is None for name in named)
    }


def _unused_names(data: Table, unread: Collection[Key]) -> dict[Key, str]:
    """The parameters and definitions that no formula needs."""
    words = _WORDS - data.get("kinetics", {}).keys()

    def formulas(table: Table, start: Key) -> dict[Key, Value]:
        return {
            key: value
            for key, value in leaves(table).items()
            if key and key[0] not in (*_NAMED, "units") and key[:2] != _PLANT
            if key[0] == "sides" or key[-1] not in words
            if not any((start + key)[: len(each)] == each for each in unread)
        }

    own, plant, by_plant = formulas(data, ()), plant_of(data), set[str]()
    if plant and _PLANT not in unread:
        inherited = {key: value for key, value in own.items() if key[0] in OF_A_MODEL}
        names = {key: data.get(key, {}) | plant.get(key, {}) for key in _NAMED}
        by_plant = reached((inherited | formulas(plant, _PLANT)).values(), data | names)
    used, found = reached(own.values(), data), dict[Key, str]()
    for key in _NAMED:
        changed = plant.get(key, {}).keys()
        for name in data.get(key, {}).keys() - used - (by_plant - changed):
            found[key, name] = "no formula needs it"
        for name in changed - by_plant:
            found[*_PLANT, key, name] = "no formula of the plant's own model needs it"
    return found


def unread_keys(
    data: Table, *, runs_plant: bool = True, read_sides: Collection[str] = ()
) -> dict[Key, str]:
    """With the reason for each. What lies under such a key is not read either."""
    unread: dict[Key, str] = {} if runs_plant else {_PLANT: "without --plant, the model runs"}
    unread |= {key: why for key, why in _unnamed_sides(data).items() if key[1] not in read_sides}
    unread |= _of_absent_species(data) | _overridden(data)
    return unread | _unused_names(data, unread)


def _refuse_stray_actuators(case: Case) -> None:
    """A bound under a mistyped name would add an actuator that covers the whole domain."""
    known = list(section_of(case.in_file, "actuators"))
    for name, table in case.data.get("actuators", {}).items():
        if known and name not in known and table and not table.keys() & {"shape", "side"}:
            raise InputError(
                f"the case has no actuator {name!r}; {suggestion(name, known)}"
                " (to add one, set its shape or its side)"
            )


def _covering(unread: Collection[Key], setting: Key, data: Table) -> Key | None:
    """The one that the setting lies under, however that is spelled."""
    key: Key = ()
    for word in setting:
        names = Names(spelled := {underscored(name): name for name in data})
        if not (found := names.matches(underscored(word))):
            break
        if (key := (*key, spelled[found[0]])) in unread:
            return key
        data = data[key[-1]] if isinstance(data[key[-1]], dict) else {}
    return None


def refuse_unread_settings(
    case: Case, *, runs_plant: bool = True, gives_mesh: bool = False
) -> None:
    """Where the caller `gives_mesh` to a program, that may use any side by its marker. Only a
    side that looks like a slip for one of the file's then counts as unread."""
    _refuse_stray_actuators(case)
    own = list(section_of(case.in_file, "sides"))
    sides = [
        name
        for name in case.data.get("sides", {})
        if gives_mesh and (name in own or not difflib.get_close_matches(name, own, cutoff=_SLIP))
    ]
    unread = unread_keys(case.data, runs_plant=runs_plant, read_sides=sides)
    for setting in case.settings:
        if key := _covering(unread, setting, case.data):
            *_, table, name = key
            others = case.data.get(table, {}) if table in (*_NAMED, "sides") else {}
            read = [other for other in others if (*key[:-1], other) not in unread and other != name]
            hint = f"; {suggestion(name, read)}" if read else ""
            raise InputError(f"nothing reads the setting {'.'.join(setting)}: {unread[key]}{hint}")
