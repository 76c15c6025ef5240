"""The medium: its kinetics, diffusion and flow, and its initial and boundary values."""

import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import TYPE_CHECKING

from ..errors import InputError
from ..formulas.expressions import SPECIES, VARIABLES, check_names, parse
from . import checks
from .fields import Field, SampledFlow, Stokes, Strip, bound, check_field, is_same

if TYPE_CHECKING:
    from firedrake.mesh import MeshGeometry

COEFFICIENTS = ("c1", "c2", "c3", "epsilon")  # of the built-in kinetics
NOT_NEGATIVE = ("c1", "epsilon", "d_y", "d_z")
_FLUX_KEYS = (*SPECIES, "uptake_y", "uptake_z")
_WITH_FORMULAS = (
    *("velocity", "initial", "dirichlet", "source", "flux", "kinetics", "d_y", "d_z"),
    "pulse",
    *COEFFICIENTS,
)


def is_zero(given: Field) -> bool:
    return given is None or (isinstance(given, Real) and given == 0)


def _check_table(key: str, given: Mapping[str, Field], known: Collection[str] = SPECIES) -> None:
    if not isinstance(given, Mapping):
        raise InputError(
            f"{key} must be a dictionary with the keys {' or '.join(map(repr, known))}"
        )
    for name, value in given.items():
        checks.choice(f"a key of {key}", name, known)
        if name in SPECIES:
            check_field(f"{key}.{name}", value)
        else:
            _check_coefficient(f"{key}.{name}", value, may_be_negative=False)


def _check_coefficient(key: str, value: Field, *, may_be_negative: bool) -> None:
    check_field(key, value, steady=True)
    if isinstance(value, Real) and not may_be_negative:
        checks.not_negative(key, value)


def _check_matrix(key: str, rows: list | tuple) -> None:
    if not rows or not all(isinstance(r, list | tuple) and len(r) == len(rows) for r in rows):
        raise InputError(f"{key} must be a field, or a square matrix such as [[2, 0], [0, 1]]")
    for row in rows:
        for entry in row:
            check_field(key, entry, steady=True)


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
    if isinstance(at := reference.get("at", "last"), str):
        if at != "last":
            raise InputError(f'flow.velocity.at must be a time or "last", not {at!r:.80}')
    else:
        checks.finite("flow.velocity.at", at)
    checks.finite("flow.velocity.scale", reference.get("scale", 1))


def _check_rates(rates: Mapping[str, str | float]) -> None:
    if not isinstance(rates, Mapping):
        raise InputError("kinetics must be a function of (y, z), or a dictionary of formulas")
    if "y" not in rates:
        raise InputError("kinetics.y is missing")
    for name, rate in rates.items():
        checks.choice("a key of kinetics", name, SPECIES)
        if not isinstance(rate, str):
            checks.finite(f"kinetics.{name}", rate)
        elif "z" in parse(f"kinetics.{name}", rate, (*SPECIES, *VARIABLES)).variables - {*rates}:
            raise InputError("kinetics.y uses z, but kinetics.z is missing")


@dataclass(frozen=True)
class Model:
    """An excitable medium in a flow, on a mesh of intervals, triangles or tetrahedra.

    `initial` and `source` map "y" and "z" to fields, and default to 0. `dirichlet` maps a side's
    marker to such a dictionary, and so does `flux`, with "uptake_y" and "uptake_z" besides.
    Whatever they leave out is homogeneous Neumann. `d_y` and `d_z` may be matrices.

    `kinetics` takes the place of FitzHugh-Nagumo's, and of c1, c2, c3 and epsilon. It is a
    function from (y, z) or (y, z, t) to the UFL rates, or maps "y" and "z" to formulas. One rate
    alone means one species. Every formula of a problem may use the `parameters` by name.

    `pulse` is a factor of the velocity that depends on the time alone. It may be negative.
    """

    mesh: "MeshGeometry"
    velocity: Field = None
    initial: Mapping[str, Field] = field(default_factory=dict)
    dirichlet: Mapping[int, Mapping[str, Field]] = field(default_factory=dict)
    source: Mapping[str, Field] = field(default_factory=dict)
    c1: Field = 9.0
    c2: Field = 0.02
    c3: Field = 5.0
    epsilon: Field = 0.1
    d_y: Field = 1.0
    d_z: Field = 1.0
    kinetics: Callable | Mapping[str, str | float] | None = None
    parameters: Mapping[str, float] = field(default_factory=dict)
    flux: Mapping[int, Mapping[str, Field]] = field(default_factory=dict)
    pulse: Field = None

    def __post_init__(self) -> None:
        checks.make_builtin(self)
        self._bind_parameters()
        for name in (*COEFFICIENTS, "d_y", "d_z"):
            key, value = f"model.{name}", getattr(self, name)
            if name not in COEFFICIENTS and isinstance(value, list | tuple):
                _check_matrix(key, value)
            else:
                _check_coefficient(key, value, may_be_negative=name not in NOT_NEGATIVE)
        _check_table("initial", self.initial)
        _check_table("source", self.source)
        for key, known in (("dirichlet", SPECIES), ("flux", _FLUX_KEYS)):
            checks.instance_of(key, getattr(self, key), Mapping)
            for side, values in getattr(self, key).items():
                _check_table(f"{key}.{side}", values, known)
        if isinstance(self.velocity, list | tuple):
            for component in self.velocity:
                check_field("flow.velocity", component, steady=True)
        elif isinstance(self.velocity, Mapping):
            check_flow_file(self.velocity)
        elif not (self.velocity is None or isinstance(self.velocity, Stokes | SampledFlow)):
            check_field("flow.velocity", self.velocity, steady=True)
        if self.pulse is not None:
            self._check_pulse()
        if self.kinetics is not None:
            self._check_kinetics(self.kinetics)

    def _bind_parameters(self) -> None:
        checks.instance_of("parameters", self.parameters, Mapping)
        check_names(self.parameters)
        for name, value in self.parameters.items():
            checks.finite(f"parameters.{name}", value)
        rates: object = [self.kinetics] if isinstance(self.kinetics, str) else self.kinetics
        if isinstance(rates, list | tuple) and len(rates) <= len(SPECIES):
            object.__setattr__(self, "kinetics", dict(zip(SPECIES, rates, strict=False)))
        for name in _WITH_FORMULAS:
            object.__setattr__(self, name, bound(getattr(self, name), self.parameters))

    def _check_pulse(self) -> None:
        check_field("flow.pulse", self.pulse)
        if self.velocity is None:
            raise InputError("flow.pulse multiplies a flow, and there is none")
        is_formula = isinstance(self.pulse, str)
        if isinstance(self.pulse, Strip) or (
            is_formula and parse("", self.pulse).variables - {"t"}
        ):
            raise InputError("flow.pulse multiplies the whole flow, so it cannot vary in space")

    def _check_kinetics(self, kinetics: Callable | Mapping[str, str | float]) -> None:
        if not callable(kinetics):
            _check_rates(kinetics)
        refuse_with_kinetics(
            [n for n in COEFFICIENTS if not is_same(getattr(self, n), getattr(Model, n))]
        )

    def _check_one_species(self) -> None:
        tables = {"initial": self.initial, "source": self.source}
        for key, sides in (("dirichlet", self.dirichlet), ("flux", self.flux)):
            tables |= {f"{key}.{side}": values for side, values in sides.items()}
        for key, values in tables.items():
            if not is_zero(values.get("z")):
                raise InputError(f"{key}.z is given, but the kinetics have no rate for z")

    def diffusion(self, species: str) -> Field:
        return self.d_y if species == "y" else self.d_z

    def dirichlet_sides(self, species: str) -> tuple[int, ...]:
        return tuple(
            sorted(int(side) for side, given in self.dirichlet.items() if species in given)
        )


def refuse_with_kinetics(given: Collection[str]) -> None:
    for name in COEFFICIENTS:
        if name in given:
            raise InputError(
                f"model.{name} belongs to the built-in kinetics, and yours replace those;"
                " give your rates' numbers as parameters"
            )
