"""A table of a case file, whose keys are found however people spell them."""

from collections.abc import Callable, Collection
from typing import ClassVar

from pydantic import BaseModel, ConfigDict, ValidationInfo, model_validator

from ..aliases import Table, Value
from ..errors import suggestion
from ..formulas.names import Names
from .values import fold, underscored

_ANY = "NAME"  # ends a key that there is for each species


class Section(BaseModel):
    """It validates to a dictionary: pydantic's own dump would make derived numbers plain."""

    model_config = ConfigDict(defer_build=True, extra="allow")
    alternatives: ClassVar[tuple[Table, ...]]
    prefixes: ClassVar[list[str]]  # of the species' names

    @classmethod
    def listed_as(cls, key: str) -> str | None:
        """As d_NAME for d_u, whatever the species are."""
        if fold(key) in cls.model_fields:
            return fold(key)
        starts = filter(fold(key).startswith, cls.prefixes)
        return max((start + _ANY for start in starts), key=len, default=None)

    @classmethod
    def alternative(cls, key: str) -> int | None:
        """The group that it is in."""
        listed = cls.listed_as(key)
        return next((n for n, group in enumerate(cls.alternatives) if listed in group), None)

    @classmethod
    def _hint(cls, key: str, known: list[str], sections: Table) -> str:
        homes = [name for name, kind in sections.items() if kind.listed_as(key) not in (None, _ANY)]
        if len(homes) == 1 and sections[homes[0]] is not cls:
            return f"it belongs under [{homes[0]}]"
        return suggestion(key[:80], known)

    @model_validator(mode="wrap")
    @classmethod
    def _as_table(cls, given: Value, validate: Callable, info: ValidationInfo) -> Value:
        assert info.context
        by_species = [start + name for start in cls.prefixes for name in info.context["species"]]
        known, names, table = [*cls.model_fields, *by_species], Names(by_species), {}
        if not isinstance(given, dict):
            raise ValueError(f"must be a table with the keys {', '.join(known):.300}")
        for word, value in given.items():
            if (key := fold(word)) not in cls.model_fields:
                if not names.matches(underscored(word)):
                    hint = cls._hint(key, known, info.context["sections"])
                    raise ValueError(f"has no key {word[:80]!r}; {hint:.300}")
                key = names.resolve("has the key", underscored(word))
            if key in table:
                raise ValueError(f"has {word!r} twice")
            table[key] = value
        used = {n: key for key in reversed(table) if (n := cls.alternative(key)) is not None}
        if len(rivals := [used[n] for n in sorted(used)]) > 1:
            raise ValueError(f"takes either {rivals[0]} or {rivals[1]}, not both")
        return {key: value for key, value in validate(table) if value is not None}


def by_name(kind: Value) -> Value:
    """A table with any keys."""
    return dict[str, kind]


def section(*alternatives: Table, needs: Collection[str] = (), **kinds: Value) -> Value:
    """With the kind of each key. Of the groups in `alternatives`, one at most may be used."""
    kinds = {key: kind for group in (*alternatives, kinds) for key, kind in group.items()}
    by_prefix = {key.removesuffix(_ANY): kinds.pop(key) for key in [*kinds] if key.endswith(_ANY)}
    body: Table = {key: None for key in kinds if key not in needs}
    if by_prefix:  # whose keys are all of one kind
        kinds["__pydantic_extra__"] = by_name(by_prefix[min(by_prefix)])
    body |= {"__annotations__": kinds, "alternatives": alternatives, "prefixes": [*by_prefix]}
    return type("Table", (Section,), body)
