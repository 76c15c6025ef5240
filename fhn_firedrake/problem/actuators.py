"""Controls that can be built: a fixed shape, with an amplitude in time."""

import math
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Real

from ..errors import InputError
from ..text import plain
from . import checks
from .fields import STEADY, Field, bound, check_field, varies_in_space
from .model import Model

TIME_COLUMN = "time"
MAX_NAME_LENGTH = 100


@dataclass(frozen=True)
class Actuator:
    """An amplitude a(t) times a steady `shape`, which acts as the control does, or is a source of
    the `species`.

    On a `side`, given by its marker, it is added to the species' Dirichlet value, and without one
    it is a flux into the domain. `lower` and `upper` bound a(t), and may depend on t alone. By
    default they are those of the problem's Bounds.
    """

    shape: Field = 1.0
    side: int | None = None
    lower: Field = None
    upper: Field = None
    species: str | None = None

    def __post_init__(self) -> None:
        checks.make_builtin(self)


def as_heading(name: str) -> str:
    """What is left of a name in any letter case and typography."""
    return " ".join(unicodedata.normalize("NFC", plain(name)).casefold().split()).lstrip("'")


def check_course(key: str, course: Field) -> None:
    """A field that may depend on t alone, as far as can be told without a mesh."""
    check_field(key, course)
    if varies_in_space(course):
        raise InputError(f"{key} is for an amplitude, so it must be a number or a formula in t")


def limits_of(
    name: str, actuator: Actuator, default: tuple[Field, Field]
) -> list[tuple[str, Field]]:
    """The key and the value of its lower and its upper bound. A number may be infinite."""
    limits = []
    for end, shared, absent in zip(("lower", "upper"), default, (-math.inf, math.inf), strict=True):
        if (own := getattr(actuator, end)) is None:
            key, value = f"control.{end}", absent if shared is None else shared
        else:
            key, value = f"actuators.{name}.{end}", own
        if not (isinstance(value, Real) and value == absent):
            check_course(key, value)
        limits.append((key, value))
    return limits


def _check_names(names: Mapping[str, object]) -> None:
    """Each heads a column of a table, which is read in any letter case."""
    seen: dict[str, str] = {}
    for name in names:
        heading = isinstance(name, str) and plain(name).isprintable() and as_heading(name)
        if not heading or len(name) > MAX_NAME_LENGTH:
            raise InputError(
                f"actuators has {name!r:.80}; a name is 1 to {MAX_NAME_LENGTH} characters"
                " of text, on one line"
            )
        if heading == TIME_COLUMN:
            raise InputError(f"actuators.{name} takes the name of the time's column in a table")
        if (other := seen.setdefault(heading, name)) != name:
            raise InputError(f"actuators.{name} and {other} are one name, in any letter case")


def checked_actuators(
    given: Mapping[str, Actuator], default: tuple[Field, Field], model: Model
) -> dict[str, Actuator]:
    """With the model's names in their formulas. `default` is the lower and the upper bound."""
    checks.instance_of("actuators", given, Mapping)
    _check_names(given)
    actuators = {}
    for name, actuator in given.items():
        key = f"actuators.{name}"
        if not isinstance(actuator, Actuator):
            raise InputError(f"{key} must be an Actuator, not {type(actuator).__name__}")
        fields = bound({n: getattr(actuator, n) for n in ("shape", "lower", "upper")}, model.scope)
        side, species = actuator.side, actuator.species
        if species is not None:
            species = model.names.resolve(f"{key}.species is", species)
        elif side is not None and model.added_to is None:
            raise InputError(
                f"{key} is on a side, where no rate uses the control {model.control_name!r};"
                " give its species"
            )
        actuators[name] = actuator = replace(actuator, species=species, **fields)
        check_field(f"{key}.shape", actuator.shape, STEADY)
        if isinstance(side, bool) or not isinstance(side, Integral | None):
            raise InputError(f"{key}.side must be a side's marker, as an int, not {side!r:.80}")
        (lower_key, lower), (upper_key, upper) = limits_of(name, actuator, default)
        if isinstance(lower, Real) and isinstance(upper, Real) and upper < lower:
            raise InputError(f"{lower_key} = {lower} is above {upper_key} = {upper}")
    return actuators
