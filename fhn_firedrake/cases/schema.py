"""The keys of a case file, and the types of their values. The problem's classes check ranges."""

import contextlib
import re
import unicodedata
from typing import Annotated, Any, ClassVar

from pydantic import BaseModel, ConfigDict, PlainValidator, ValidationError, model_validator

from ..errors import InputError, suggestion
from ..problem import checks
from ..problem.expressions import parse
from .text import plain


def fold(key: str) -> str:
    return re.sub(r"[\s-]+", "_", key.strip().lower())


def _formula(value: Any) -> float | str:
    """A number if it is one, however written, and else the text of a valid formula."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError(f"must be a number, not {value!r:.80}")
    with contextlib.suppress(ValueError):
        return float(plain(str(value)))
    try:
        tree = parse("", plain(str(value))).tree
    except InputError as error:
        raise ValueError(str(error).strip()) from None
    return tree if isinstance(tree, float) else " ".join(plain(str(value)).split())


def _number(value: Any) -> float:
    number = _formula(value)
    if isinstance(number, str):
        raise ValueError(f"must be a number, not {value!r:.80}")
    return number


def _count(value: Any) -> int:
    if not _number(value).is_integer():
        raise ValueError(f"must be a whole number, not {value!r}")
    return int(_number(value))


def _text(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int) or "\0" in str(value):
        raise ValueError(f"must be text in quotes, not {value!r:.80}")
    return str(value).strip()


def _sides(value: Any) -> str | list[str]:
    return list(map(_text, value)) if isinstance(value, list | tuple) else _text(value)


def _choice(value: Any) -> str:
    letters = unicodedata.normalize("NFKD", plain(_text(value)))
    return fold("".join(c for c in letters if not unicodedata.combining(c))).replace("_", "-")


def _field(value: Any) -> Any:
    if not isinstance(value, dict):
        return _formula(value)
    kind = FromRun if "run" in map(fold, value) else StripField
    return kind.model_validate(value).model_dump(exclude_none=True)


Number = Annotated[Any, PlainValidator(_number)]
Count = Annotated[Any, PlainValidator(_count)]
Text = Annotated[Any, PlainValidator(_text)]
Sides = Annotated[Any, PlainValidator(_sides)]
Choice = Annotated[Any, PlainValidator(_choice)]
Field = Annotated[Any, PlainValidator(_field)]


class Section(BaseModel):
    model_config = ConfigDict(defer_build=True)
    # Groups of keys, of which one at most may be used.
    alternatives: ClassVar[tuple[tuple[str, ...], ...]] = ()

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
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


class Domain(Section):
    alternatives = (("mesh",), ("length", "height", "h"))
    mesh: Text = None
    length: Number = None
    height: Number = None
    h: Number = None


class Time(Section):
    end: Number
    step: Number
    scheme: Choice = None
    snapshots: Count = None


class Parameters(Section):
    c1: Number = None
    c2: Number = None
    c3: Number = None
    epsilon: Number = None
    d_y: Number = None
    d_z: Number = None


class StokesFlow(Section):
    inlet: Sides
    outlet: Sides
    v_max: Number


class Flow(Section):
    alternatives = (("v_max",), ("velocity",), ("stokes",))
    v_max: Number = None
    velocity: list[Field] | None = None
    stokes: StokesFlow | None = None


class Pair(Section):
    y: Field = None
    z: Field = None


class WeightedPair(Pair):
    weight_y: Number = None
    weight_z: Number = None


class Tracking(WeightedPair):
    alternatives = (("natural_until",), ("y", "z"))
    natural_until: Number = None


class Terminal(WeightedPair):
    alternatives = (("natural_at",), ("y", "z"))
    natural_at: Number = None


class Control(Section):
    lower: Field = None
    upper: Field = None
    tikhonov: Number = None
    sparsity: Number = None
    region: Text = None


class OptimizerSection(Section):
    method: Choice = None
    beta: Choice = None
    line_search: Choice = None
    gradient: Choice = None
    tolerance: Number = None
    max_iterations: Count = None
    stopping: Choice = None
    petsc: dict[str, Any] | None = None


class System(Section):
    """The sections that make a model, any of which a plant may change."""

    model: Parameters | None = None
    flow: Flow | None = None
    dirichlet: dict[str, Pair] | None = None
    initial: Pair | None = None
    source: Pair | None = None


class Mpc(Section):
    horizon: Count
    apply: Count = None
    plant: System | None = None


class CaseFile(System):
    format: Count = None
    domain: Domain
    time: Time
    tracking: Tracking | None = None
    terminal: Terminal | None = None
    control: Control | None = None
    optimizer: OptimizerSection | None = None
    mpc: Mpc | None = None


FORMAT = 1
SECTIONS: dict[str, type[Section]] = {
    "domain": Domain,
    "time": Time,
    "model": Parameters,
    "flow": Flow,
    "tracking": Tracking,
    "terminal": Terminal,
    "control": Control,
    "optimizer": OptimizerSection,
}


def _home_of(key: str, wrong: type[Section]) -> str | None:
    homes = [name for name, kind in SECTIONS.items() if key in kind.model_fields and kind != wrong]
    return f"it belongs under [{homes[0]}]" if len(homes) == 1 else None


def validated(given: dict[str, Any]) -> dict[str, Any]:
    """The case in one spelling: keys in lower case, numbers as floats, choices as listed."""
    try:
        case = CaseFile.model_validate(given).model_dump(exclude_none=True, warnings=False)
    except ValidationError as errors:
        error = errors.errors()[0]
        key = ".".join(part for part in error["loc"] if isinstance(part, str)) or "the case"
        cause = {
            "missing": "is missing",
            "value_error": error["msg"].removeprefix("Value error, "),
        }.get(error["type"], f"is wrong: {error['msg'].lower()}")
        raise InputError(f"{key} {cause}") from None
    checks.choice("format", str(case.pop("format", FORMAT)), [str(FORMAT)])
    return case
