"""The loads that a model's Dirichlet values and fluxes make."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import firedrake as fd
import ufl
from ufl.classes import Expr

from ..forms.fields import as_ufl
from ..forms.numbers import Number
from ..forms.transport import dirichlet_load, flux_load
from ..problem.model import Model
from .data import assembled
from .dirichlet import dirichlet_values
from .flux import flux_terms
from .operators import Operators


class Boundary:
    """`terms` has the species and the field of each load, checked at the `times`."""

    def __init__(self, model: Model, operators: Operators, times: list[float]) -> None:
        space, topology, transports = operators.space, operators.topology, operators.transports
        self._clock = clock = Number(0.0)
        self._loads: list[tuple[str, int, Callable[[Expr], ufl.Form]]] = [
            (
                each.key,
                each.species,
                partial(dirichlet_load, transports[each.species], each.facets, each.value),
            )
            for each in dirichlet_values(model, topology, clock, times)
        ]
        for species, name in enumerate(operators.species):
            for key, facets, field in flux_terms(model, name, name, topology):
                value = as_ufl(key, field, space.mesh, clock)
                self._loads.append((key, species, partial(flux_load, facets, value)))
        test = fd.TestFunction(space.functions)
        self.terms = [
            (species, assembled(space, load(test), clock).checked(key, space, times))
            for key, species, load in self._loads
        ]

    def forms(self, time: float, tests: Sequence[Expr]) -> Iterator[ufl.Form]:
        """With a Constant of their own for the time, since a tape records no change."""
        now = {self._clock: Number(time)}
        return (ufl.replace(load(tests[species]), now) for _, species, load in self._loads)
