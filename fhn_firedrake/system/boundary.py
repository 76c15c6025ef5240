"""The loads that a model's Dirichlet values and fluxes make."""

from collections.abc import Iterator, Sequence
from functools import partial

import firedrake as fd
import ufl
from ufl.classes import Expr

from ..fem.data import Data, assembled
from ..forms.fields import as_ufl
from ..forms.numbers import Number
from ..forms.transport import dirichlet_load, flux_load
from ..problem.model import Model
from .dirichlet import DirichletValue, dirichlet_values
from .flux import flux_terms
from .operators import Operators


class Boundary:
    """`terms` has the species and the field of each load, checked at the `times`."""

    def __init__(self, model: Model, operators: Operators, times: list[float]) -> None:
        space, topology, self._operators = operators.space, operators.topology, operators
        self._clock = clock = Number(0.0)
        self._values = dirichlet_values(model, topology, clock, times)
        self._fluxes = [
            (key, species, partial(flux_load, facets, as_ufl(key, field, space.mesh, clock)))
            for species, name in enumerate(operators.species)
            for key, facets, field in flux_terms(model, name, name, topology)
        ]
        test, pulse = fd.TestFunction(space.functions), operators.pulse

        def carried_in(each: DirichletValue, anchor: float) -> Data:
            transport = operators.transports[each.species].scaled(anchor)
            load = dirichlet_load(transport, each.facets, each.value, test)
            return assembled(space, load, clock).checked(each.key, space, times)

        self.terms = [
            (each.species, pulse.blended([carried_in(each, anchor) for anchor in pulse.anchors]))
            for each in self._values
        ] + [
            (species, assembled(space, load(test), clock).checked(key, space, times))
            for key, species, load in self._fluxes
        ]

    def forms(self, time: float, tests: Sequence[Expr]) -> Iterator[ufl.Form]:
        """With a Constant of their own for the time, since a tape records no change."""
        transports = self._operators.transports_at(time)
        loads = [
            dirichlet_load(transports[each.species], each.facets, each.value, tests[each.species])
            for each in self._values
        ] + [load(tests[species]) for _, species, load in self._fluxes]
        now = {self._clock: Number(time)}
        return (ufl.replace(load, now) for load in loads)
