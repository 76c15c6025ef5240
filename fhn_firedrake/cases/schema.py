"""The keys of a case file, and the kinds of their values. The problem's classes check ranges.

NAME stands for each species, as in d_NAME.
"""

from dataclasses import fields
from typing import Annotated

from pydantic import AfterValidator, PlainValidator, ValidationInfo

from ..aliases import Table, Value
from ..problem.fields import Strip
from ..problem.settings import Optimizer
from ..problem.time import TimeGrid
from .tables import Section, by_name, section
from .values import (
    Axes,
    Choice,
    Condition,
    Count,
    Degree,
    Moment,
    Number,
    Rate,
    Text,
    Texts,
    fold,
    rate,
)

FORMAT = 3

_STRIP = section(
    strip=Annotated[tuple[Number, Number], AfterValidator(list)], value=Number, needs=["strip"]
)
_FROM_RUN = section(run=Text, at=Number, field=Text, needs=["run"])
_FROM_FILE = section(file=Text, field=Texts, at=Moment, scale=Number, needs=["file"])


def _field(value: Value, info: ValidationInfo) -> Value:
    if not isinstance(value, dict):
        return rate(value, info)
    if "run" in map(fold, value):
        return _FROM_RUN.model_validate(value, context=info.context)
    strip = _STRIP.model_validate(value, context=info.context)
    return strip | {"value": strip.get("value", Strip.value)}


def _fields(value: Value, info: ValidationInfo, depth: int = 2) -> Value:
    """A field, or a vector or a matrix of them."""
    if isinstance(value, list) and depth:
        return [_fields(item, info, depth - 1) for item in value]
    return _field(value, info)


def _velocity(value: Value, info: ValidationInfo) -> Value:
    if isinstance(value, dict) and not {"strip", "run"} & set(map(fold, value)):
        return _FROM_FILE.model_validate(value, context=info.context)
    return _fields(value if isinstance(value, list) else [value], info, depth=1)


Field = Annotated[Value, PlainValidator(_field)]
Diffusion = Annotated[Value, PlainValidator(_fields)]
Velocity = Annotated[Value, PlainValidator(_velocity)]
_KINDS: dict[object, object] = {float: Number, int: Count, int | None: Count, str: Choice}


def _keys_of(settings: type) -> Table:
    """Those of a section that is passed to a class as it stands."""
    return {each.name: _KINDS.get(each.type, Table) for each in fields(settings)}


_STOKES = {"inlet": Texts, "outlet": Texts, "v_max": Number}
FLOWS = {"v_max": Number, "velocity": Velocity, "stokes": section(**_STOKES, needs=[*_STOKES])}
# The sections that make a model, any of which a plant may change.
OF_A_MODEL = {
    "parameters": by_name(Number),
    "definitions": by_name(Rate),
    "model": section(c1=Field, c2=Field, c3=Field, epsilon=Field, d_NAME=Diffusion),
    "kinetics": section(NAME=Rate),
    "flow": section(*({key: FLOWS[key]} for key in FLOWS), pulse=Rate, carries=Texts),
    "dirichlet": by_name(section(NAME=Field)),
    "flux": by_name(section(NAME=Field, uptake_NAME=Field)),
    "initial": section(NAME=Field),
    "source": section(NAME=Field),
}
System = section(**OF_A_MODEL)
_OF_A_CASE = OF_A_MODEL | {
    "format": Count,
    "domain": section(
        {"mesh": Text, "scale": Number, "cells": Texts},
        {"length": Number, "height": Number, "h": Number},
        periodic=Axes,
        degree=Degree,
        refined=Text,
    ),
    "sides": by_name(Condition),
    "time": section(**_keys_of(TimeGrid), needs=["end", "step"]),
    "tracking": section(
        {"natural_until": Number, "then": Choice}, {"NAME": Field}, weight_NAME=Field
    ),
    "terminal": section({"natural_at": Number}, {"NAME": Field}, weight_NAME=Field),
    "control": section(
        {"name": Text},
        {"species": Text},
        lower=Field,
        upper=Field,
        tikhonov=Number,
        sparsity=Number,
        region=Text,
        sparse_in=Choice,
    ),
    "actuators": by_name(section(shape=Field, side=Text, species=Text, lower=Field, upper=Field)),
    "optimizer": section(**_keys_of(Optimizer)),
    "mpc": section(horizon=Count, apply=Count, plant=System),
    "simulate": section(plant=bool),
    "units": by_name(Text),
}
CaseFile = section(**_OF_A_CASE, needs=["domain", "time"])
SECTIONS = {key: kind for key, kind in _OF_A_CASE.items() if isinstance(kind, type(Section))}
