"""Brings a case into one spelling: our keys in lower case, species by their exact names, numbers
as floats, and choices as listed."""

from pydantic import ValidationError

from ..aliases import Table, Value
from ..errors import InputError, suggestion
from ..formulas.expressions import SPECIES, Scope
from ..formulas.names import Names
from ..problem import checks
from ..problem.species import named_rates, with_spare
from .parameters import as_stated
from .schema import FORMAT, OF_A_MODEL, SECTIONS, CaseFile, System
from .values import fold, number_or_formula


def section_of(given: Table, name: str) -> Table:
    """Of a case as it is typed. The schema refuses one that is no table."""
    return next((t for key, t in given.items() if fold(key) == name and isinstance(t, dict)), {})


def plant_of(data: Table) -> Table:
    return data.get("mpc", {}).get("plant", {})


def _validated(kind: Value, given: Table, control: object) -> Table:
    """The names are read first, since all else needs them."""
    tables = {key: section_of(given, key) for key in ("parameters", "definitions")}
    others = {name for table in tables.values() for name in table}
    if "kinetics" in map(fold, given):
        rates = named_rates(section_of(given, "kinetics"), others)
        given = {key: rates if fold(key) == "kinetics" else item for key, item in given.items()}
    species = [name.strip() for name in section_of(given, "kinetics") or SPECIES]
    names = Names([*others, *species])
    for key, table in tables.items():
        tables[key] = {n: number_or_formula(item, names, f"{key}.{n}") for n, item in table.items()}
    control = None if control is None else str(control).strip()
    scope = Scope(tables["parameters"], tables["definitions"], species, control)
    try:
        context = {"scope": scope, "species": with_spare(species), "sections": SECTIONS}
        return kind.model_validate(given, context=context)
    except ValidationError as errors:
        error = errors.errors()[0]
        key = ".".join(part for part in error["loc"] if isinstance(part, str)) or "the case"
        cause = {
            "missing": "is missing",
            "value_error": error["msg"].removeprefix("Value error, ").strip(),
        }.get(error["type"], f"is wrong: {error['msg'].lower()}")
        raise InputError(f"{key} {cause}") from None


def _respell_plant(plant: Table, case: Table) -> None:
    """As the model's parameters and definitions are spelled. It may add definitions only."""
    for key in plant.keys() & {"parameters", "definitions"}:
        names, table = Names(known := case.get(key, {})), {}
        for word, value in plant[key].items():
            start = f"mpc.plant.{key} has"
            if not names.matches(word) and key == "parameters":
                hint = f"; {suggestion(word[:80], known):.300}" if known else ""
                raise InputError(
                    f"{start} {word[:80]!r}, which is not among the case's [{key}]{hint}"
                )
            if (name := names.resolve(start, word) if names.matches(word) else word) in table:
                raise InputError(f"{start} {word!r} twice")
            table[name] = value
        plant[key] = table


def _migrate(case: Table) -> None:
    """A run of format 1 ignored its mesh's periodic links, and did not scale its flow's values."""
    if case["domain"].get("mesh") == "inputs/mesh.msh":
        case["domain"].setdefault("periodic", [])
    for system in (case, plant_of(case)):
        velocity = system.get("flow", {}).get("velocity")
        if isinstance(velocity, dict) and velocity["file"].startswith("inputs/flow-"):
            velocity.setdefault("scale", 1.0)


def validated(given: Table) -> Table:
    control = {fold(key): value for key, value in section_of(given, "control").items()}
    case = _validated(CaseFile, given, control.get("name"))
    _respell_plant(plant_of(case), case)
    version = str(case.pop("format", FORMAT))
    checks.choice("format", version, list(map(str, range(1, FORMAT + 1))))
    if version in ("1", "2"):  # the default scheme of their time
        case["time"].setdefault("scheme", "backward-euler")
    if version == "1":
        _migrate(case)
    return case


def with_own_names(data: Table) -> Table:
    """With the numbers of its model computed anew, from its parameters and definitions."""
    system = as_stated({key: data[key] for key in data if key in OF_A_MODEL})
    return data | _validated(System, system, data.get("control", {}).get("name"))
