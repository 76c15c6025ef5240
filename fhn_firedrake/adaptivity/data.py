"""Lists the parts of a problem's formulas, so that they can be examined at any place and time."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from numbers import Integral, Real

import firedrake as fd
import numpy as np

from ..errors import InputError
from ..forms.fields import Translator, has_components
from ..forms.kinetics import kinetics_of
from ..forms.nodes import Number
from ..problem.definition import ControlProblem
from ..problem.fields import Field, SampledFlow, Series, Stokes
from ..problem.model import Model
from ..problem.validation import COEFFICIENTS
from .parts import SPACE, TIME, Part, parts_of


def _fields(problem: ControlProblem, model: Model) -> Iterator[tuple[str, Field, int | None]]:
    """With their keys and sides."""
    names = problem._origin.side_names if problem._origin else {}
    tables = {"initial": model.initial, "source": model.source}
    if problem.actuators and isinstance(problem.bounds.region, str):  # it cuts their shapes
        tables["control"] = {"region": problem.bounds.region}
    names_in_model = (*COEFFICIENTS, *(f"d_{name}" for name in model.species))
    tables["model"] = {name: getattr(model, name) for name in names_in_model}
    tables["flow"] = {"velocity": model.velocity, "pulse": model.pulse}
    for key, misfit in problem.objective.misfits.items():
        tables[key] = {**misfit.targets, **{f"weight_{n}": w for n, w in misfit.weights.items()}}
    for key, table in tables.items():
        yield from ((f"{key}.{name}", field, None) for name, field in table.items())
    for key in ("dirichlet", "flux"):
        for side, table in getattr(model, key).items():
            yield from ((f"{key}.{names.get(side, side)}.{n}", f, side) for n, f in table.items())
    for name, actuator in problem.actuators.items():
        yield f"actuators.{name}.shape", actuator.shape, actuator.side


def _scalars(field: Field) -> Iterator[Field]:
    if isinstance(field, list | tuple):
        yield from (scalar for item in field for scalar in _scalars(item))
    elif has_components(field):
        yield from (field[index] for index in np.ndindex(field.ufl_shape))
    elif not (field is None or isinstance(field, Real | Series | Stokes | SampledFlow | Mapping)):
        yield field


def _of_model(problem: ControlProblem, model: Model) -> Iterator[tuple[Part, int | None]]:
    mesh, clock, linear = model.mesh, Number(0.0), fd.FunctionSpace(model.mesh, "DG", 1)
    symbols = {name: fd.Function(linear) for name in model.species}
    for key, field, side in _fields(problem, model):
        time = {"initial": 0.0, "terminal": problem.time.end}.get(key.partition(".")[0])
        translated = Translator(mesh, clock, symbols if key.startswith("flux") else None)
        for scalar in _scalars(field):
            with suppress(InputError):  # it is refused when the problem is discretised
                for part in parts_of(translated(key, scalar), clock):
                    yield part if time is None else part.with_frozen({TIME: time}), side
    if model.kinetics is not None:
        kinetics = kinetics_of(model, linear)
        for rate in kinetics.stated.values():
            yield from ((part, None) for part in parts_of(rate, kinetics.time))


def data_of(problem: ControlProblem, plant: Model | None) -> list[tuple[Part, int | None]]:
    """Each with the side that it is given on, if any. Collective."""
    models = [problem.model, *filter(None, [plant])]
    return [each for model in models for each in _of_model(problem, model) if each[0].axes]


def limits_of_control(problem: ControlProblem) -> list[tuple[Part, int | None]]:
    """The parts of its region and of its bounds that depend on the place."""
    bounds, clock, found = problem.bounds, Number(0.0), list[Part]()
    region = None if isinstance(bounds.region, Integral) else bounds.region
    for field in _scalars([region, bounds.lower, bounds.upper]):
        with suppress(InputError):
            found += parts_of(Translator(problem.model.mesh, clock)("", field), clock)
    return [(part, None) for part in found if part.axes <= SPACE]
