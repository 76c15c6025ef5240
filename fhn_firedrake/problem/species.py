"""The names of a model's species, and the tables and functions that refer to them."""

import inspect
from collections.abc import Collection, Mapping

from ..errors import InputError
from ..formulas.expressions import SPECIES
from ..formulas.names import Names
from . import checks
from .fields import Field

# They stand beside the species in a case's tables, or among a Misfit's keywords.
_KEYS = ("then", "natural_until", "natural_at", "run", "targets", "weights")
_PREFIXES = ("weight_", "uptake_")


def are_default(species: Collection[str]) -> bool:
    """Whether they are y, or y and z. Those diffuse and count unless told otherwise."""
    return tuple(species) in (SPECIES[:1], SPECIES)


def with_spare(species: Collection[str]) -> tuple[str, ...]:
    """Data for z are harmless beside a lone y, unless they would make z other than 0."""
    return SPECIES if are_default(species) else tuple(species)


def named_rates(kinetics: object, others: Collection[str]) -> Mapping[str, Field]:
    """By species. Those called y and z, in any letter case and order, are FitzHugh-Nagumo's.
    The `others` are the model's other names."""
    rates = [kinetics] if isinstance(kinetics, str) else kinetics
    if isinstance(rates, list | tuple) and len(rates) <= len(SPECIES):
        rates = dict(zip(SPECIES, rates, strict=False))
    if not (isinstance(rates, Mapping) and rates):
        raise InputError("kinetics must give a rate for each species, or be a function of (y, z)")
    spelled = sorted((str(name).strip().lower(), str(name)) for name in rates)
    for lower, name in spelled:
        if name in others and name != lower and lower in SPECIES:
            raise InputError(f"kinetics.{name} takes the name of a parameter or a definition")
        if lower in _KEYS or lower.startswith(_PREFIXES):
            raise InputError(
                f"kinetics.{name} takes the name of a key; a species is called none of"
                f" {', '.join(_KEYS)}, and starts with neither {' nor '.join(_PREFIXES)}"
            )
    if are_default([lower for lower, _ in spelled]):
        return {lower: rates[name] for lower, name in spelled}
    return rates


def by_exact_names(
    key: str, table: Mapping[str, Field], names: Names, prefix: str = ""
) -> dict[str, Field]:
    """`names` knows the table's keys with the `prefix` that a user writes before them."""
    checks.instance_of(key, table, Mapping)
    found = {}
    for word, value in table.items():
        name = names.resolve(f"{key} has the key", f"{prefix}{word}").removeprefix(prefix)
        if name in found:
            raise InputError(f"{key} has {prefix + name!r} twice")
        found[name] = value
    return found


def arguments(function: Field) -> list[str] | None:
    """The names of those that a Python function needs. None for any other field."""
    if not callable(function) or hasattr(function, "ufl_shape"):
        return None
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # one that is built in
        return ["t"]
    return [p.name for p in parameters if p.default is p.empty and p.kind != p.VAR_KEYWORD]


def is_of_time(words: Collection[str], names: Names) -> bool:
    """A lone argument that names no species or control is the time, by any name."""
    return len(words) <= 1 and all(names.matches(word) in ([], ["t"]) for word in words)
