"""Lists a problem's formulas, so that they can be sampled at any place and time."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from ...errors import InputError
from ...forms.fields import as_ufl, depends_on, has_components
from ...forms.kinetics import kinetics_of
from ...forms.nodes import Number
from ...problem.definition import ControlProblem
from ...problem.fields import Field, SampledFlow, Series, Stokes
from ...problem.validation import COEFFICIENTS
from .pointwise import Formula, in_scalars, is_pointwise

_ANY_STATE = 0.37


@dataclass(frozen=True, eq=False)
class Datum:
    """`time` is the only one at which it counts, and `side` the only place."""

    key: str
    expression: Expr
    clock: fd.Constant
    side: int | None = None
    time: float | None = None

    @cached_property
    def changes(self) -> bool:
        return self.time is None and depends_on(self.expression, self.clock)

    @cached_property
    def formula(self) -> Formula:
        return Formula(self.expression, self.clock)


def _fields(problem: ControlProblem) -> Iterator[tuple[str, Field, int | None]]:
    """With their keys and sides."""
    model, names = problem.model, problem._origin.side_names if problem._origin else {}
    tables = {"initial": model.initial, "source": model.source, "control": vars(problem.bounds)}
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
        for part in ("shape", "lower", "upper"):
            yield f"actuators.{name}.{part}", getattr(actuator, part), actuator.side


def _scalars(field: Field) -> Iterator[Field]:
    if isinstance(field, list | tuple):
        yield from (scalar for item in field for scalar in _scalars(item))
    elif has_components(field):
        yield from (field[index] for index in np.ndindex(field.ufl_shape))
    elif not (field is None or isinstance(field, Real | Series | Stokes | SampledFlow | Mapping)):
        yield field


def data_of(problem: ControlProblem) -> list[Datum]:
    """Those that are formulas. The others have a mesh of their own. Collective."""
    mesh, clock, found = problem.model.mesh, Number(0.0), []
    for key, field, side in _fields(problem):
        time = {"initial": 0.0, "terminal": problem.time.end}.get(key.partition(".")[0])
        for scalar in _scalars(field):
            with suppress(InputError):  # it is refused when the problem is discretised
                expression = in_scalars(as_ufl(key, scalar, mesh, clock))
                found.append(Datum(key, expression, clock, side, time))
    if problem.model.kinetics is not None:
        kinetics = kinetics_of(problem.model, fd.FunctionSpace(mesh, "DG", 1))
        # A product, since UFL's erf fails on a bare Constant.
        state = dict.fromkeys(kinetics.variables, _ANY_STATE * Number(1.0))
        rates = (ufl.replace(rate, state) for rate in kinetics.stated.values())
        found += [Datum("kinetics", rate, kinetics.time) for rate in rates]
    return [each for each in found if is_pointwise(each.expression)]
