"""The objective, the bounds, and the problem that they make with a model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from numbers import Real
from typing import Any, TypeAlias

from ..errors import InputError
from ..formulas.names import VARIABLES
from . import checks
from .actuators import Actuator, checked_actuators
from .fields import STEADY, Field, bound, check_field, is_zero
from .misfit import Misfit
from .model import Model
from .settings import Optimizer
from .time import TimeGrid
from .validation import refuse_z

CaseOrigin: TypeAlias = Any  # a cases.origin.Origin or None; that layer comes after this one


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
        if not self.misfits:
            raise InputError("there is no misfit: give tracking or terminal")
        for key, misfit in self.misfits.items():
            checks.instance_of(key, misfit, Misfit)
            misfit._check(key)

    @property
    def misfits(self) -> dict[str, Misfit]:
        """Those that are given, by their keys."""
        both = {"tracking": self.tracking, "terminal": self.terminal}
        return {key: misfit for key, misfit in both.items() if misfit is not None}


@dataclass(frozen=True)
class Bounds:
    """Limits on the control, which is 0 outside `region`: a condition or a marker of cells."""

    lower: Field = None
    upper: Field = None
    region: Field = None

    def __post_init__(self) -> None:
        checks.make_builtin(self)
        for name, unbounded in (("lower", -math.inf), ("upper", math.inf)):
            if isinstance(value := getattr(self, name), Real) and value == unbounded:
                object.__setattr__(self, name, None)
        are_numbers = isinstance(self.lower, Real) and isinstance(self.upper, Real)
        if are_numbers and self.lower > self.upper:
            raise InputError(f"control.lower = {self.lower} is above control.upper = {self.upper}")
        # As a condition, such a number would hold everywhere.
        is_digits = isinstance(self.region, str) and self.region.strip().isdigit()
        if is_digits or isinstance(self.region, float):
            raise InputError(
                f"control.region must be a condition, or a marker as an int, not {self.region!r}"
            )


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
        model, bounds = self.model, Bounds(**bound(vars(self.bounds), self.model.scope))
        for name, value in vars(bounds).items():
            if value is not None:
                check_field(f"control.{name}", value, STEADY if name == "region" else VARIABLES)
        misfits = {key: each._of(key, model) for key, each in self.objective.misfits.items()}
        vars(self).update(
            objective=replace(self.objective, **misfits),  # type: ignore[arg-type]
            bounds=bounds,
            actuators=checked_actuators(self.actuators, (bounds.lower, bounds.upper), model),
        )
        for key, misfit in misfits.items():
            for name in ("natural_until", "natural_at"):
                if (time := getattr(misfit, name)) is not None:
                    self.time.index(f"{key}.{name}", time)
        self._check_weights(model.species)

    def _check_weights(self, species: tuple[str, ...]) -> None:
        misfits = self.objective.misfits.values()
        if all(is_zero(each.weight(name, self.model)) for each in misfits for name in species):
            raise InputError(
                "there is no misfit: give a species a target, or a weight above 0 such as"
                f" weight_{species[0]} = 1"
            )

    def _check_one_species(self) -> None:
        """For a function that turns out to give one rate."""
        self.model._check_one_species()
        refuse_z({key: misfit.targets for key, misfit in self.objective.misfits.items()})
        self._check_weights(self.model.species[:1])

    def _from(self, origin: CaseOrigin) -> "ControlProblem":
        problem = replace(self)
        object.__setattr__(problem, "_origin", origin)
        return problem
