"""The keys of a case file, and the types of their values. The problem's classes check ranges."""

from typing import Annotated, ClassVar

from pydantic import BaseModel, ConfigDict, PlainValidator, ValidationInfo, model_validator

from ..aliases import Table, Value
from ..errors import suggestion
from ..formulas.names import Names
from .values import (
    Axes,
    Choice,
    Condition,
    Count,
    Number,
    Rate,
    Sides,
    Text,
    fold,
    number_or_formula,
    read_number,
    scope_in,
    underscored,
)

FORMAT = 2


def _field(value: Value, info: ValidationInfo) -> Value:
    if not isinstance(value, dict):
        return number_or_formula(value, scope_in(info).names)
    kind = FromRun if "run" in map(fold, value) else StripField
    return dumped(kind.model_validate(value, context=info.context))


def _fields(value: Value, info: ValidationInfo, depth: int = 2) -> Value:
    """A field, or a vector or a matrix of them."""
    if isinstance(value, list | tuple) and depth:
        return [_fields(item, info, depth - 1) for item in value]
    return _field(value, info)


def _velocity(value: Value, info: ValidationInfo) -> Value:
    if isinstance(value, dict) and not {"strip", "run"} & set(map(fold, value)):
        return dumped(FromFile.model_validate(value, context=info.context))
    return _fields(value if isinstance(value, list | tuple) else [value], info, depth=1)


def _moment(value: Value, info: ValidationInfo) -> Value:
    return "last" if fold(str(value)) == "last" else read_number(value, info)


def dumped(value: Value) -> Value:
    """Not pydantic's own dump, which would turn derived numbers into plain ones."""
    if isinstance(value, BaseModel | dict):
        return {key: dumped(item) for key, item in dict(value).items() if item is not None}
    return list(map(dumped, value)) if isinstance(value, list | tuple) else value


Field = Annotated[Value, PlainValidator(_field)]
Diffusion = Annotated[Value, PlainValidator(_fields)]
Velocity = Annotated[Value, PlainValidator(_velocity)]


class Section(BaseModel):
    model_config = ConfigDict(defer_build=True, extra="allow")
    # It also takes each of these with a species' name after it.
    prefixes: ClassVar[tuple[str, ...]] = ()
    # Groups of keys, of which one at most may be used.
    alternatives: ClassVar[tuple[tuple[str, ...], ...]] = ()

    @classmethod
    def alternative(cls, key: str) -> int | None:
        """The group that it is in."""
        return next((n for n, group in enumerate(cls.alternatives) if fold(key) in group), None)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Value, info: ValidationInfo) -> Table:
        assert info.context
        by_species = [start + name for start in cls.prefixes for name in info.context["species"]]
        known, names, table = [*cls.model_fields, *by_species], Names(by_species), {}
        if not isinstance(given, dict):
            raise ValueError(f"must be a table with the keys {', '.join(known):.300}")
        for word, value in given.items():
            if (key := fold(word)) not in cls.model_fields:
                if not names.matches(underscored(word)):
                    hint = _home_of(key, cls) or suggestion(key[:80], known)
                    raise ValueError(f"has no key {word[:80]!r}; {hint:.300}")
                key = names.resolve("has the key", underscored(word))
            if key in table:
                raise ValueError(f"has {word!r} twice")
            table[key] = value
        used = {n: key for key in reversed(table) if (n := cls.alternative(key)) is not None}
        if len(rivals := [used[n] for n in sorted(used)]) > 1:
            raise ValueError(f"takes either {rivals[0]} or {rivals[1]}, not both")
        return table


class StripField(Section):
    strip: tuple[Number, Number]
    value: Number = 1.0


class FromRun(Section):
    run: Text
    at: Number = None
    field: Text = None


class FromFile(Section):
    file: Text
    field: Sides = None
    at: Annotated[Value, PlainValidator(_moment)] = None
    scale: Number = None


class Domain(Section):
    alternatives = (("mesh", "scale", "cells"), ("length", "height", "h"))
    mesh: Text = None
    length: Number = None
    height: Number = None
    h: Number = None
    periodic: Axes = None
    scale: Number = None
    cells: Sides = None
    refined: Text = None


class Time(Section):
    end: Number
    step: Number
    scheme: Choice = None
    snapshots: Count = None


class Coefficients(Section):
    prefixes = ("d_",)
    __pydantic_extra__: dict[str, Diffusion]
    c1: Field = None
    c2: Field = None
    c3: Field = None
    epsilon: Field = None


class Kinetics(Section):
    prefixes = ("",)
    __pydantic_extra__: dict[str, Rate]


class StokesFlow(Section):
    inlet: Sides
    outlet: Sides
    v_max: Number


class Flow(Section):
    alternatives = (("v_max",), ("velocity",), ("stokes",))
    v_max: Number = None
    velocity: Velocity = None
    stokes: StokesFlow | None = None
    pulse: Rate = None
    carries: Sides = None


class BySpecies(Section):
    prefixes: ClassVar[tuple[str, ...]] = ("",)
    __pydantic_extra__: dict[str, Field]


class Flux(BySpecies):
    prefixes = ("", "uptake_")


class Goal(BySpecies):
    prefixes = ("", "weight_")

    @classmethod
    def alternative(cls, key: str) -> int | None:
        """The uncontrolled state, or targets."""
        return None if fold(key).startswith("weight_") else int(fold(key) not in cls.model_fields)


class Tracking(Goal):
    natural_until: Number = None
    then: Choice = None


class Terminal(Goal):
    natural_at: Number = None


class Control(Section):
    alternatives = (("name",), ("species",))
    name: Text = None
    species: Text = None
    lower: Field = None
    upper: Field = None
    tikhonov: Number = None
    sparsity: Number = None
    region: Text = None
    sparse_in: Choice = None


class ActuatorSection(Section):
    shape: Field = None
    side: Text = None
    species: Text = None
    lower: Field = None
    upper: Field = None


class OptimizerSection(Section):
    method: Choice = None
    beta: Choice = None
    line_search: Choice = None
    gradient: Choice = None
    tolerance: Number = None
    max_iterations: Count = None
    stopping: Choice = None
    petsc: Table | None = None
    preconditioner: Choice = None


class System(Section):
    """The sections that make a model, any of which a plant may change."""

    parameters: dict[str, Number] | None = None
    definitions: dict[str, Rate] | None = None
    model: Coefficients | None = None
    kinetics: Kinetics | None = None
    flow: Flow | None = None
    dirichlet: dict[str, BySpecies] | None = None
    flux: dict[str, Flux] | None = None
    initial: BySpecies | None = None
    source: BySpecies | None = None


class Mpc(Section):
    horizon: Count = None
    apply: Count = None
    plant: System | None = None


class Simulate(Section):
    plant: bool | None = None


class CaseFile(System):
    format: Count = None
    domain: Domain
    sides: dict[str, Condition] | None = None
    time: Time
    tracking: Tracking | None = None
    terminal: Terminal | None = None
    control: Control | None = None
    actuators: dict[str, ActuatorSection] | None = None
    optimizer: OptimizerSection | None = None
    mpc: Mpc | None = None
    simulate: Simulate | None = None
    units: dict[str, Text] | None = None


SECTIONS: dict[str, type[Section]] = {
    "domain": Domain,
    "time": Time,
    "model": Coefficients,
    "flow": Flow,
    "tracking": Tracking,
    "terminal": Terminal,
    "control": Control,
    "optimizer": OptimizerSection,
}


def _home_of(key: str, wrong: type[Section]) -> str | None:
    homes = [name for name, kind in SECTIONS.items() if key in kind.model_fields and kind != wrong]
    homes += ["model"] * (key.startswith("d_") and wrong != Coefficients)
    return f"it belongs under [{homes[0]}]" if len(homes) == 1 else None
