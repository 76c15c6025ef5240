"""The objective, the bounds, and the problem that they make with a model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from numbers import Integral, Real
from typing import Any, TypeAlias, TypeVar

from ..errors import InputError
from ..formulas.expressions import SPECIES
from . import checks
from .actuators import Actuator, checked_actuators
from .fields import Field, bound, check_field
from .model import Model, is_zero
from .settings import Optimizer
from .time import TimeGrid

CaseOrigin: TypeAlias = Any  # a cases.origin.Origin or None; that layer comes after this one


@dataclass(frozen=True)
class Misfit:
    """A weighted distance to the targets `y` and `z` (0 if absent), or to the uncontrolled state.

    In a space-time misfit, `natural_until` takes the uncontrolled state up to that time, and
    `then` is "zero" or, to keep the state of that time, "hold". In a terminal misfit, `natural_at`
    takes its value at that time. The weights are fields that are nowhere negative.
    """

    y: Field = None
    z: Field = None
    weight_y: Field = 1.0
    weight_z: Field = 1.0
    natural_until: float | None = None
    natural_at: float | None = None
    then: str = "zero"

    def __post_init__(self) -> None:
        checks.make_builtin(self)

    @property
    def weights(self) -> tuple[Field, Field]:
        return self.weight_y, self.weight_z

    @property
    def targets(self) -> dict[str, Field]:
        return {name: getattr(self, name) for name in SPECIES if getattr(self, name) is not None}


@dataclass(frozen=True)
class Objective:
    """The misfits, and the weights of the squared L2 norm and the L1 norm of the control.

    With `sparse_in` "space", the L1 norm is taken of the L2 norm in time, which picks fixed sites.
    """

    tracking: Misfit | None = None
    terminal: Misfit | None = None
    tikhonov: float = 0.0
    sparsity: float = 0.0
    sparse_in: str = "space-time"

    def __post_init__(self) -> None:
        checks.make_builtin(self)
        checks.not_negative("control.tikhonov", self.tikhonov)
        checks.not_negative("control.sparsity", self.sparsity)
        checks.choice("control.sparse_in", self.sparse_in, ("space-time", "space"))
        for key, misfit, own, other in (
            ("tracking", self.tracking, "natural_until", "natural_at"),
            ("terminal", self.terminal, "natural_at", "natural_until"),
        ):
            if misfit is None:
                continue
            checks.instance_of(key, misfit, Misfit)
            for name, weight in zip(SPECIES, misfit.weights, strict=True):
                check_field(f"{key}.weight_{name}", weight, steady=key == "terminal", names=False)
                if isinstance(weight, Real):
                    checks.not_negative(f"{key}.weight_{name}", weight)
            checks.choice(f"{key}.then", misfit.then, ("zero", "hold"))
            for name, target in misfit.targets.items():
                check_field(f"{key}.{name}", target, names=False)
            if getattr(misfit, other) is not None:
                raise InputError(f"{key} has no {other}; it takes {own}")
            if getattr(misfit, own) is not None and misfit.targets:
                raise InputError(f"{key} takes either {own} or the targets y and z, not both")
            if misfit.then == "hold" and misfit.natural_until is None:
                raise InputError(f'{key}.then = "hold" needs tracking.natural_until')
        given = [misfit for misfit in (self.tracking, self.terminal) if misfit]
        if all(is_zero(weight) for misfit in given for weight in misfit.weights):
            raise InputError("there is no misfit: give tracking or terminal, with a weight above 0")


@dataclass(frozen=True)
class Bounds:
    """Limits on the control, which is 0 outside `region`: a condition or a marker of cells."""

    lower: Field = None
    upper: Field = None
    region: Field = None

    def __post_init__(self) -> None:
        checks.make_builtin(self)
        for name, unbounded in (("lower", -math.inf), ("upper", math.inf)):
            value = getattr(self, name)
            if isinstance(value, Real) and value == unbounded:
                object.__setattr__(self, name, None)
            elif value is not None:
                check_field(f"control.{name}", value, names=False)
        are_numbers = isinstance(self.lower, Real) and isinstance(self.upper, Real)
        if are_numbers and self.lower > self.upper:
            raise InputError(f"control.lower = {self.lower} is above control.upper = {self.upper}")
        # As a condition, such a number would hold everywhere.
        is_digits = isinstance(self.region, str) and self.region.strip().isdigit()
        if is_digits or isinstance(self.region, float):
            raise InputError(
                f"control.region must be a condition, or a marker as an int, not {self.region!r}"
            )
        if not (self.region is None or isinstance(self.region, Integral)):
            check_field("control.region", self.region, steady=True, names=False)


Part = TypeVar("Part", Objective, Misfit, Bounds)


def _with_parameters(part: Part, key: str, parameters: Mapping[str, float]) -> Part:
    """The part with the model's parameters in its formulas, whose names are then checked."""
    changes = {}
    for name, given in vars(part).items():
        if name in ("then", "sparse_in"):  # words, and no formulas
            continue
        if isinstance(given, Misfit):
            value = _with_parameters(given, name, parameters)
        elif isinstance(value := bound(given, parameters), str):
            check_field(f"{key}.{name}", value)
        if value is not given:
            changes[name] = value
    return replace(part, **changes) if changes else part  # type: ignore[arg-type]


@dataclass(frozen=True)
class ControlProblem:
    """Minimise the objective over the controls within the bounds.

    The control is a field in space and time or, with `actuators`, an amplitude for each of them.
    """

    model: Model
    objective: Objective
    time: TimeGrid
    bounds: Bounds = Bounds()
    optimizer: Optimizer = Optimizer()
    # The case file behind it. Not an argument, so that a changed copy does not claim the file.
    _origin: CaseOrigin = field(default=None, init=False, repr=False, compare=False)
    actuators: Mapping[str, Actuator] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for each in fields(self):
            if isinstance(each.type, type) and each.init:
                checks.instance_of(each.name, getattr(self, each.name), each.type)
        objective = _with_parameters(self.objective, "", self.model.parameters)
        object.__setattr__(self, "objective", objective)
        bounds = _with_parameters(self.bounds, "control", self.model.parameters)
        object.__setattr__(self, "bounds", bounds)
        actuators = checked_actuators(
            self.actuators, (bounds.lower, bounds.upper), self.model.parameters
        )
        object.__setattr__(self, "actuators", actuators)
        tracking, terminal = objective.tracking, objective.terminal
        if tracking and tracking.natural_until is not None:
            self.time.index("tracking.natural_until", tracking.natural_until)
        if terminal and terminal.natural_at is not None:
            self.time.index("terminal.natural_at", terminal.natural_at)

    def _check_one_species(self) -> None:
        self.model._check_one_species()
        misfits = {"tracking": self.objective.tracking, "terminal": self.objective.terminal}
        for key, misfit in misfits.items():
            if misfit and not is_zero(misfit.z):
                raise InputError(f"{key}.z is given, but the kinetics have no rate for z")
        if all(is_zero(misfit.weight_y) for misfit in misfits.values() if misfit):
            raise InputError("there is no misfit: weight_y is 0, and the kinetics have no z")

    def _from(self, origin: CaseOrigin) -> "ControlProblem":
        problem = replace(self)
        object.__setattr__(problem, "_origin", origin)
        return problem
