"""The keys of a case file, and the types of their values. The problem's classes check ranges."""

from typing import Annotated, ClassVar

from pydantic import (
    BaseModel,
    ConfigDict,
    PlainValidator,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from ..aliases import Table, Value
from ..errors import InputError, suggestion
from ..problem import checks
from .values import (
    Axes,
    Choice,
    Condition,
    Count,
    Number,
    PlantParameters,
    Rate,
    Sides,
    Text,
    fold,
    number_or_formula,
    read_number,
    read_parameters,
)


def _field(value: Value, info: ValidationInfo) -> Value:
    if not isinstance(value, dict):
        return number_or_formula(value, info.context or {})
    kind = FromRun if "run" in map(fold, value) else StripField
    return _dumped(kind.model_validate(value, context=info.context))


def _fields(value: Value, info: ValidationInfo, depth: int = 2) -> Value:
    """A field, or a vector or a matrix of them."""
    if isinstance(value, list | tuple) and depth:
        return [_fields(item, info, depth - 1) for item in value]
    return _field(value, info)


def _diffusion(value: Value, info: ValidationInfo) -> Value:
    return _fields(value, info)


def _velocity(value: Value, info: ValidationInfo) -> Value:
    if isinstance(value, dict) and not {"strip", "run"} & set(map(fold, value)):
        return _dumped(FromFile.model_validate(value, context=info.context))
    return _fields(value if isinstance(value, list | tuple) else [value], info, depth=1)


def _moment(value: Value, info: ValidationInfo) -> Value:
    return "last" if fold(str(value)) == "last" else read_number(value, info)


def _dumped(value: Value) -> Value:
    """Not pydantic's own dump, which would turn derived numbers into plain ones."""
    if isinstance(value, BaseModel | dict):
        return {key: _dumped(item) for key, item in dict(value).items() if item is not None}
    return list(map(_dumped, value)) if isinstance(value, list | tuple) else value


Field = Annotated[Value, PlainValidator(_field)]
Diffusion = Annotated[Value, PlainValidator(_diffusion)]
Velocity = Annotated[Value, PlainValidator(_velocity)]


class Section(BaseModel):
    model_config = ConfigDict(defer_build=True)
    # Groups of keys, of which one at most may be used.
    alternatives: ClassVar[tuple[tuple[str, ...], ...]] = ()

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Value) -> Table:
        if not isinstance(given, dict):
            raise ValueError(f"must be a table with the keys {', '.join(cls.model_fields)}")
        folded = {}
        for key, value in given.items():
            if fold(key) not in cls.model_fields:
                hint = _home_of(fold(key), cls) or suggestion(fold(key)[:80], cls.model_fields)
                raise ValueError(f"has no key {key[:80]!r}; {hint}")
            if fold(key) in folded:
                raise ValueError(f"has {key!r} twice")
            folded[fold(key)] = value
        used = [key for group in cls.alternatives for key in sorted(folded.keys() & group)[:1]]
        if len(used) > 1:
            raise ValueError(f"takes either {used[0]} or {used[1]}, not both")
        return folded


class StripField(Section):
    strip: tuple[Number, Number]
    value: Number = 1.0


class FromRun(Section):
    run: Text
    at: Number = None
    field: Choice = None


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
    c1: Field = None
    c2: Field = None
    c3: Field = None
    epsilon: Field = None
    d_y: Diffusion = None
    d_z: Diffusion = None


class Kinetics(Section):
    y: Rate = None
    z: Rate = None


class StokesFlow(Section):
    inlet: Sides
    outlet: Sides
    v_max: Number


class Flow(Section):
    alternatives = (("v_max",), ("velocity",), ("stokes",))
    v_max: Number = None
    velocity: Velocity = None
    stokes: StokesFlow | None = None
    pulse: Field = None


class Pair(Section):
    y: Field = None
    z: Field = None


class Flux(Pair):
    uptake_y: Field = None
    uptake_z: Field = None


class WeightedPair(Pair):
    weight_y: Field = None
    weight_z: Field = None


class Tracking(WeightedPair):
    alternatives = (("natural_until", "then"), ("y", "z"))
    natural_until: Number = None
    then: Choice = None


class Terminal(WeightedPair):
    alternatives = (("natural_at",), ("y", "z"))
    natural_at: Number = None


class Control(Section):
    lower: Field = None
    upper: Field = None
    tikhonov: Number = None
    sparsity: Number = None
    region: Text = None
    sparse_in: Choice = None


class ActuatorSection(Section):
    shape: Field = None
    side: Text = None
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

    model: Coefficients | None = None
    kinetics: Kinetics | None = None
    flow: Flow | None = None
    dirichlet: dict[str, Pair] | None = None
    flux: dict[str, Flux] | None = None
    initial: Pair | None = None
    source: Pair | None = None


class Plant(System):
    parameters: PlantParameters = None


class Mpc(Section):
    horizon: Count = None
    apply: Count = None
    plant: Plant | None = None


class Simulate(Section):
    plant: bool | None = None


class CaseFile(System):
    format: Count = None
    parameters: Value = None  # read first, as the others need it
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


FORMAT = 2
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
    return f"it belongs under [{homes[0]}]" if len(homes) == 1 else None


def _migrate(case: Table) -> None:
    """A run of format 1 ignored its mesh's periodic links, and did not scale its flow's values."""
    if case["domain"].get("mesh") == "inputs/mesh.msh":
        case["domain"].setdefault("periodic", [])
    for system in (case, case.get("mpc", {}).get("plant", {})):
        velocity = system.get("flow", {}).get("velocity")
        if isinstance(velocity, dict) and velocity["file"].startswith("inputs/flow-"):
            velocity.setdefault("scale", 1.0)


def validated(given: Table) -> Table:
    """The case in one spelling: keys in lower case, numbers as floats, choices as listed."""
    parameters = read_parameters(
        next((given[key] for key in given if fold(key) == "parameters"), {})
    )
    try:
        case = _dumped(CaseFile.model_validate(given, context=parameters))
    except ValidationError as errors:
        error = errors.errors()[0]
        key = ".".join(part for part in error["loc"] if isinstance(part, str)) or "the case"
        cause = {
            "missing": "is missing",
            "value_error": error["msg"].removeprefix("Value error, "),
        }.get(error["type"], f"is wrong: {error['msg'].lower()}")
        raise InputError(f"{key} {cause}") from None
    version = str(case.pop("format", FORMAT))
    checks.choice("format", version, ["1", str(FORMAT)])
    if version == "1":
        _migrate(case)
    return case | {"parameters": parameters} if "parameters" in case else case
