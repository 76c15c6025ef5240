"""The model, the objective, the bounds, and the problem that they make together."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from numbers import Integral, Real
from typing import Any

from ..errors import InputError
from . import checks
from .fields import Field, Stokes, check_field
from .settings import Optimizer
from .time import TimeGrid

SPECIES = ("y", "z")


def _check_species(key: str, given: Mapping[str, Field]) -> None:
    if not isinstance(given, Mapping):
        raise InputError(f"{key} must be a dictionary with the keys 'y' or 'z'")
    for name, value in given.items():
        checks.choice(f"a key of {key}", name, SPECIES)
        check_field(f"{key}.{name}", value)


@dataclass(frozen=True)
class Model:
    """The convective FitzHugh-Nagumo system on a mesh of triangles or tetrahedra.

    `initial` and `source` map "y" and "z" to fields, and default to 0. `dirichlet` maps a side's
    marker to such a dictionary; whatever it leaves out is homogeneous Neumann.
    """

    mesh: Any
    velocity: Any = None
    initial: Mapping[str, Field] = field(default_factory=dict)
    dirichlet: Mapping[int, Mapping[str, Field]] = field(default_factory=dict)
    source: Mapping[str, Field] = field(default_factory=dict)
    c1: float = 9.0
    c2: float = 0.02
    c3: float = 5.0
    epsilon: float = 0.1
    d_y: float = 1.0
    d_z: float = 1.0

    def __post_init__(self) -> None:
        checks.make_builtin(self)
        for name in ("c1", "epsilon", "d_y", "d_z"):
            checks.not_negative(f"model.{name}", getattr(self, name))
        for name in ("c2", "c3"):
            checks.finite(f"model.{name}", getattr(self, name))
        _check_species("initial", self.initial)
        _check_species("source", self.source)
        checks.instance_of("dirichlet", self.dirichlet, Mapping)
        for side, values in self.dirichlet.items():
            _check_species(f"dirichlet.{side}", values)
        if isinstance(self.velocity, list | tuple):
            for component in self.velocity:
                check_field("flow.velocity", component, steady=True)
        elif not (self.velocity is None or isinstance(self.velocity, Stokes)):
            check_field("flow.velocity", self.velocity, steady=True)

    def diffusion(self, species: str) -> float:
        return self.d_y if species == "y" else self.d_z

    def dirichlet_sides(self, species: str) -> tuple[int, ...]:
        return tuple(
            sorted(int(side) for side, given in self.dirichlet.items() if species in given)
        )


@dataclass(frozen=True)
class Misfit:
    """A weighted distance to the targets `y` and `z` (0 if absent), or to the uncontrolled state.

    In a space-time misfit, `natural_until` takes the uncontrolled state up to that time and 0
    after it. In a terminal misfit, `natural_at` takes its value at that time.
    """

    y: Field = None
    z: Field = None
    weight_y: float = 1.0
    weight_z: float = 1.0
    natural_until: float | None = None
    natural_at: float | None = None

    def __post_init__(self) -> None:
        checks.make_builtin(self)

    @property
    def weights(self) -> tuple[float, float]:
        return self.weight_y, self.weight_z

    @property
    def targets(self) -> dict[str, Field]:
        return {name: getattr(self, name) for name in SPECIES if getattr(self, name) is not None}


@dataclass(frozen=True)
class Objective:
    """The misfits, and the weights of the squared L2 norm and the L1 norm of the control."""

    tracking: Misfit | None = None
    terminal: Misfit | None = None
    tikhonov: float = 0.0
    sparsity: float = 0.0

    def __post_init__(self) -> None:
        checks.make_builtin(self)
        checks.not_negative("control.tikhonov", self.tikhonov)
        checks.not_negative("control.sparsity", self.sparsity)
        for key, misfit, own, other in (
            ("tracking", self.tracking, "natural_until", "natural_at"),
            ("terminal", self.terminal, "natural_at", "natural_until"),
        ):
            if misfit is None:
                continue
            checks.instance_of(key, misfit, Misfit)
            checks.not_negative(f"{key}.weight_y", misfit.weight_y)
            checks.not_negative(f"{key}.weight_z", misfit.weight_z)
            _check_species(key, misfit.targets)
            if getattr(misfit, other) is not None:
                raise InputError(f"{key} has no {other}; it takes {own}")
            if getattr(misfit, own) is not None and misfit.targets:
                raise InputError(f"{key} takes either {own} or the targets y and z, not both")
        if not any(any(misfit.weights) for misfit in (self.tracking, self.terminal) if misfit):
            raise InputError("there is no misfit: give tracking or terminal, with a weight above 0")


@dataclass(frozen=True)
class Bounds:
    """Limits on the control, which is 0 outside `region`: a condition or a marker of cells."""

    lower: Field = None
    upper: Field = None
    region: Any = None

    def __post_init__(self) -> None:
        checks.make_builtin(self)
        for name, unbounded in (("lower", -math.inf), ("upper", math.inf)):
            value = getattr(self, name)
            if isinstance(value, Real) and value == unbounded:
                object.__setattr__(self, name, None)
            elif value is not None:
                check_field(f"control.{name}", value)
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
            check_field("control.region", self.region, steady=True)


@dataclass(frozen=True)
class ControlProblem:
    """Minimise the objective over the controls within the bounds."""

    model: Model
    objective: Objective
    time: TimeGrid
    bounds: Bounds = Bounds()
    optimizer: Optimizer = Optimizer()
    # The case file behind it. Not an argument, so that a changed copy does not claim the file.
    _origin: Any = field(default=None, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        for each in fields(self):
            if isinstance(each.type, type) and each.init:
                checks.instance_of(each.name, getattr(self, each.name), each.type)
        tracking, terminal = self.objective.tracking, self.objective.terminal
        if tracking and tracking.natural_until is not None:
            self.time.index("tracking.natural_until", tracking.natural_until)
        if terminal and terminal.natural_at is not None:
            self.time.index("terminal.natural_at", terminal.natural_at)

    def _from(self, origin: Any) -> "ControlProblem":
        problem = replace(self)
        object.__setattr__(problem, "_origin", origin)
        return problem
