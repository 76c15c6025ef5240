"""A model on its mesh: the transports, the terms f, the loads and the initial state."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from numpy import ndarray
from ufl.classes import Expr

from ..errors import SolveError
from ..fem.coefficients import checked_values
from ..fem.data import Data, assembled, projected, summed
from ..fem.sides import Side
from ..fem.topology import Topology
from ..forms.adjoint import adjoint_reaction
from ..forms.fields import Translator
from ..forms.integrals import data_load
from ..forms.kinetics import FitzHughNagumo, Rows, kinetics_of
from ..forms.linearisation import product, transposed
from ..forms.measures import Facets
from ..forms.nodes import Number
from ..forms.rewriting import is_nought
from ..forms.smoothing import Smoothing
from ..forms.transport import flux_load, transport_form
from ..parallel import anywhere
from ..problem.model import Model
from ..problem.steps import Steps
from ..problem.validation import COEFFICIENTS, NOT_NEGATIVE
from .rates import Rates
from .sides import dirichlet_values, fluxes
from .terms import NoTerms, Terms
from .transports import Transports


class _SideLoad(NamedTuple):
    """`form` takes a test function and a value of the pulse, and is linear between the `pulses`."""

    key: str
    row: int
    form: Callable[[Expr, float], ufl.Form]
    pulses: list[float]


class System:
    """The `first` species come before the model's others. Data that depend on the time are
    remembered at `kept` times. A system that is `like` it lends its transports, if it can.

    `gains` has the rows that a control acts on, each with its factor. `reaction`, `tangent`,
    `transposed` and `od` are the terms f of the state, of its linearisation, and of the adjoints.
    """

    def __init__(
        self,
        model: Model,
        topology: Topology,
        steps: Steps,
        degree: int = 1,
        kept: int = 0,
        like: "System | None" = None,
        first: Sequence[str] = (),
        smoothing: Smoothing | None = None,
    ) -> None:
        self.model, self.topology, self.steps = model, topology, steps
        self.space = topology.space.of_degree(degree)
        topology.mask("dirichlet", model.dirichlet)  # refuses an unknown side
        self.kinetics = kinetics = replace(
            kinetics_of(model, self.space.functions, first), smoothing=smoothing or Smoothing()
        )
        self.species = list(kinetics.species)
        self.shape = len(kinetics.variables), self.space.size
        self.gains = {**kinetics.gains, **dict.fromkeys(self.inputs, 1.0)}
        if kinetics.built_in:
            self._check_coefficients(kinetics.built_in)
        own = {n: row for row, n in enumerate(self.species) if row in kinetics.stated}
        if list(own) == ["y"]:
            model._check_one_species()
        if like and like.transports.serve(model, own):
            self.transports: Transports = like.transports.at(steps, degree)
        else:
            self.transports = Transports(model, own, topology, steps, degree)
        self.initial = np.zeros(self.shape)
        for row, data in self._projected("initial", [0.0], own).items():
            self.initial[row] = data(0.0)

        self._sources = self._projected("source", steps.stage_times, own, kept)
        self._at_sides = [load for name in own for load in self._dirichlet(name, own[name])]
        self.rates = [Rates(kinetics, self.space), *self._walls()]
        self.loads = self._loads(kept)
        fixed = [row for row in range(len(self.species)) if row not in self.transports.of]
        self.reaction = Terms(self.rates, lambda own, _: own.reaction, fixed, is_linear=False)
        self.tangent = Terms(self.rates, lambda own, a: product(own.jacobian, a), fixed)
        # An adjoint runs from effects to causes, which a model mostly lists the other way.
        self.transposed = Terms(self.rates, transposed, fixed[::-1], is_transposed=True)
        self.od = Terms(self.rates, adjoint_reaction, fixed[::-1], is_transposed=True)
        self.no_terms = NoTerms(fixed)

    @property
    def inputs(self) -> range:
        """The rows after the species."""
        return range(len(self.species), self.shape[0])

    @cached_property
    def has_conditions(self) -> bool:
        """On the species, in a rate or a flux. It may jump there."""
        return any(n.kinetics.has_condition(n.kinetics.stated.values()) for n in self.rates)

    def _check_coefficients(self, built_in: FitzHughNagumo) -> None:
        for name in COEFFICIENTS:
            field, is_signed = getattr(built_in, name), name not in NOT_NEGATIVE
            if not isinstance(field, fd.Constant) or (float(field) < 0 and not is_signed):
                checked_values(f"model.{name}", field, self.space, may_be_negative=is_signed)

    def _projected(
        self, key: str, times: list[float], own: Mapping[str, int], kept: int = 0
    ) -> dict[int, Data]:
        return {
            own[name]: projected(f"{key}.{name}", field, self.space, times, kept)
            for name, field in getattr(self.model, key).items()
            if name in own
        }

    def _walls(self) -> list[Rates]:
        """A flux that holds a species is a rate on its side. The others are loads."""
        kinetics, topology = self.kinetics, self.topology
        translated = Translator(self.model.mesh, kinetics.time, kinetics.species)
        by_side: dict[int, Rows] = defaultdict(dict)

        def steady_flux(facets: Facets, flux: Expr, w: Expr, pulse: float) -> ufl.Form:
            return flux_load(facets, flux, w)

        for key, side, row, flux in fluxes(self.model, self.species, translated, topology):
            if kinetics.held(flux):
                by_side[side][row] = flux
            else:
                form = partial(steady_flux, topology.facets(topology.mask(key, [side])), flux)
                self._at_sides.append(_SideLoad(key, row, form, [0.0]))
        return [
            Rates(
                kinetics.with_rates(rows), Side(topology, topology.mask("flux", [side]), self.space)
            )
            for side, rows in by_side.items()
        ]

    def _dirichlet(self, name: str, row: int) -> Iterator[_SideLoad]:
        if operator := self.transports.of.get(row):
            when = self.kinetics.time, self.steps.stage_times
            for key, facets, value in dirichlet_values(self.model, name, self.topology, *when):
                yield _SideLoad(key, row, partial(operator.load, facets, value), operator.pulses)

    def _loads(self, kept: int) -> dict[int, Data]:
        space, pulse, times = self.space, self.transports.pulse, self.steps.stage_times
        test, terms = fd.TestFunction(space.functions), defaultdict(list)

        for key, row, form, pulses in self._at_sides:
            loads = (assembled(space, form(test, each), self.kinetics.time) for each in pulses)
            terms[row].append(pulse.blended([each.checked(key, space, times) for each in loads]))
        for row, source in self._sources.items():
            terms[row].append(source)
        return {row: summed(terms[row]).remembering(kept) for row in terms}

    def stays_zero(self, row: int) -> bool:
        """Whether a species does, unless a control acts on it."""
        rates = (each.kinetics.stated.get(row, ufl.zero()) for each in self.rates)
        is_fed = row in self.loads or not all(is_nought(rate, self.kinetics.time) for rate in rates)
        return not anywhere(self.space.comm, is_fed or self.initial[row].any())

    def crosses_a_pole(self, time: float, start: ndarray, end: ndarray) -> bool:
        return any(rates.crosses_a_pole(time, start, end) for rates in self.rates)

    def subtract_curvature(self, source: ndarray, time: float, *states: ndarray) -> None:
        """By which the transposed terms change, at a state and multipliers, along a tangent."""
        for rates in self.rates:
            rates.subtract_curvature(source, time, *states)
        is_singular = not np.isfinite(source).all() and np.isfinite(states).all()
        if self.kinetics.built_in is None and anywhere(self.space.comm, is_singular):
            raise SolveError(
                f"a rate has no finite second derivative at the state at t = {time:g}, as"
                " abs(y)^1.5 has none at 0; the method ncg needs none"
            )

    def reaction_forms(
        self, time: float, state: Sequence[Expr], tests: Sequence[Expr]
    ) -> Iterator[ufl.Form]:
        """These and the next are the terms on the left at a state, for Firedrake's own solver. They
        have a Constant of their own for the time, since a tape records no change of one."""
        now = Number(time)
        for rates in self.rates:
            for row, term in rates.kinetics.reaction_at(state, now).items():
                if not isinstance(term, ufl.classes.Zero):
                    yield rates.support.load(term, tests[row])

    def transport_forms(
        self, time: float, state: Sequence[Expr], tests: Sequence[Expr]
    ) -> Iterator[ufl.Form]:
        """With the loads."""
        space, now, pulse = self.space, Number(time), self.transports.pulse.values[time]
        for row, operator in self.transports.of.items():
            yield transport_form(operator.at(pulse), state[row], tests[row])
        loads = [each.form(tests[each.row], pulse) for each in self._at_sides]
        for row, source in self._sources.items():
            loads.append(data_load(space.mesh, space.function(source(time).copy()), tests[row]))
        yield from (-ufl.replace(load, {self.kinetics.time: now}) for load in loads)
