"""Checks a model as far as can be done without its mesh."""

import os
from collections.abc import Collection, Mapping
from itertools import chain
from numbers import Integral
from typing import TYPE_CHECKING

from ..errors import InputError
from ..formulas.expressions import parse
from ..formulas.names import Names
from . import checks
from .fields import (
    STEADY,
    Field,
    SampledFlow,
    Stokes,
    check_field,
    is_same,
    is_zero,
    varies_in_space,
)
from .species import are_default, arguments, is_of_time, with_spare

if TYPE_CHECKING:
    from .model import Model

COEFFICIENTS = ("c1", "c2", "c3", "epsilon")  # of the built-in kinetics
NOT_NEGATIVE = ("c1", "epsilon")


def refuse_z(tables: Mapping[str, Mapping[str, Field]]) -> None:
    for key, table in tables.items():
        if not is_zero(table.get("z")):
            raise InputError(f"{key}.z is given, but the kinetics have no rate for z")


def refuse_with_kinetics(given: Collection[str]) -> None:
    for name in COEFFICIENTS:
        if name in given:
            raise InputError(
                f"model.{name} belongs to the built-in kinetics, and yours replace those;"
                " give your rates' numbers as parameters"
            )


def check_flow_file(reference: Mapping) -> None:
    for name in reference:
        checks.choice("a key of flow.velocity", name, ("file", "field", "at", "scale"))
    if not isinstance(reference.get("file"), str | os.PathLike):
        raise InputError("flow.velocity.file must be a path")
    names = reference.get("field", "")
    if isinstance(names, list | tuple) and not 1 <= len(names) <= 3:
        raise InputError("flow.velocity.field must name one vector, or up to three components")
    for name in names if isinstance(names, list | tuple) else [names]:
        checks.instance_of("flow.velocity.field", name, str)
    if not isinstance(at := reference.get("at", "last"), str):
        checks.finite("flow.velocity.at", at)
    elif at != "last":
        raise InputError(f'flow.velocity.at must be a time or "last", not {at!r:.80}')
    checks.finite("flow.velocity.scale", reference.get("scale", 1))


def _check_flow(velocity: Field, pulse: Field) -> None:
    if isinstance(velocity, Mapping):
        check_flow_file(velocity)
    elif not (velocity is None or isinstance(velocity, Stokes | SampledFlow)):
        for component in velocity if isinstance(velocity, list | tuple) else [velocity]:
            check_field("flow.velocity", component, STEADY)
    if pulse is not None:
        check_field("flow.pulse", pulse)
        if velocity is None:
            raise InputError("flow.pulse multiplies a flow, and there is none")
        if varies_in_space(pulse):
            raise InputError("flow.pulse multiplies the whole flow, so it cannot vary in space")


def _check_diffusion(key: str, d: Field) -> None:
    if not isinstance(d, list | tuple):
        check_field(key, d, STEADY, signed=False)
    elif d and all(isinstance(row, list | tuple) and len(row) == len(d) for row in d):
        for entry in chain(*d):
            check_field(key, entry, STEADY)
    else:
        raise InputError(f"{key} must be a field, or a square matrix such as [[2, 0], [0, 1]]")


def _variables(key: str, field: Field, allowed: Collection[str], symbols: Names) -> Collection[str]:
    """Those of a rate or a flux."""
    check_field(key, field, allowed)
    if isinstance(field, str):
        return parse(key, field, allowed).variables
    if (words := arguments(field)) == []:
        raise InputError(f"{key} must name the species that it takes, as lambda u, v: u*v does")
    used = [symbols.resolve(f"{key} takes", word) for word in words or ()]
    if barred := [name for name in used if name not in allowed]:
        raise InputError(f"{key} cannot depend on {barred[0]}")
    return used


def _check_kinetics(model: "Model", symbols: Names) -> None:
    for name in COEFFICIENTS:
        field = getattr(model, name)
        check_field(f"model.{name}", field, STEADY, signed=name not in NOT_NEGATIVE)
        if model.kinetics is not None and not is_same(field, getattr(type(model), name)):
            refuse_with_kinetics([name])
    rates = model.kinetics if isinstance(model.kinetics, Mapping) else {}
    used = [_variables(f"kinetics.{n}", rates[n], model.scope.in_rates, symbols) for n in rates]
    if model.added_to is None and not any(model.control_name in each for each in used):
        raise InputError(f"control.name = {model.control_name!r} is used by no rate")
    if model.control_label in model.species:
        raise InputError("kinetics.control takes the name that the control has beside a species u")


def _check_sides(model: "Model", symbols: Names) -> None:
    for side in (*model.dirichlet, *model.flux):
        if not isinstance(side, Integral):
            raise InputError(f"the mesh has no side {side!r:.80}; give a side's marker, as an int")
    for side, table in model.flux.items():
        for name, field in table.items():
            if name.startswith("uptake_"):
                check_field(f"flux.{side}.{name}", field, STEADY, signed=False)
            elif (words := arguments(field)) is None or not is_of_time(words, symbols):
                _variables(f"flux.{side}.{name}", field, model.scope.in_fluxes, symbols)
    # A diffusion of y or z is 0 only on purpose, as in one run of a series.
    is_deliberate = are_default(model.species) and model.carries is None
    for side, table in model.dirichlet.items():
        for name, field in table.items():
            check_field(f"dirichlet.{side}.{name}", field)
            is_still = model.velocity is None or name not in model.carried
            if is_still and is_zero(model.diffusion(name)) and not is_deliberate:
                raise InputError(
                    f"dirichlet.{side}.{name} cannot act, since {name} neither diffuses nor moves;"
                    f" give model.d_{name}, a flow that carries it, or a flux"
                )


def check_plant(plant: "Model", model: "Model") -> None:
    """It gets the model's control, and the model gets its state. Either may lack z."""
    for what, own, other in (
        ("species", *(", ".join(with_spare(each.species)) for each in (plant, model))),
        ("control", *(each.control_name or f"of {each.added_to}" for each in (plant, model))),
    ):
        if own != other:
            raise InputError(f"the plant has the {what} {own}, and needs the model's: {other}")


def check_model(model: "Model") -> None:
    symbols = Names([*model.species, *filter(None, [model.control_name]), "t"])
    _check_kinetics(model, symbols)
    _check_flow(model.velocity, model.pulse)
    _ = model.carried  # finding them checks them
    for name, d in model.diffusions.items():
        _check_diffusion(f"model.d_{name}", d)
    for key in ("initial", "source"):
        for name, field in getattr(model, key).items():
            check_field(f"{key}.{name}", field)
    _check_sides(model, symbols)
    for name, label in model.units.items():
        checks.instance_of(f"units.{name}", label, str)
    if "x" in model.units and "x" in (*model.species, model.control_name):
        raise InputError("units.x could label lengths or your own x; call yours X, say")
