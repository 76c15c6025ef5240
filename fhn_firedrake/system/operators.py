"""A model's transport as matrices, and its reaction as kernels."""

import copy
import math
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from itertools import chain
from typing import TypeVar

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from numpy import ndarray
from ufl.classes import Expr

from ..errors import InputError
from ..fem.coefficients import diffusion_of
from ..fem.data import interpolated
from ..fem.space import Space
from ..fem.topology import Topology
from ..forms.adjoint import adjoint_transport_form
from ..forms.kinetics import kinetics_of
from ..forms.numbers import Number
from ..forms.transport import Transport, transport_form
from ..formulas.expressions import SPECIES
from ..parallel import largest_size
from ..problem.fields import Field, SampledFlow, is_same
from ..problem.memory import check_memory
from ..problem.memory_limit import memory_limit
from ..problem.model import COEFFICIENTS, Model
from ..problem.time import TimeGrid
from .artificial import artificial_diffusions
from .crossings import Crossings, balance
from .flow import velocity_of
from .flux import uptakes
from .pulse import Pulse
from .reaction import Reaction

A = TypeVar("A")
B = TypeVar("B")
Matrices = tuple[PETSc.Mat, PETSc.Mat]


def each_species(function: Callable[[A], B], pair: tuple[A, A]) -> tuple[B, B]:
    """Maps over the species, once if they share their item."""
    first = function(pair[0])
    return first, first if pair[1] is pair[0] else function(pair[1])


def _carriage(model: Model, species: str) -> list[Field]:
    """What sets one species' transport apart from the other's."""
    rates = {side: given.get(f"uptake_{species}", 0) for side, given in model.flux.items()}
    return [model.diffusion(species), model.dirichlet_sides(species), rates]


def share_operators(first: Model, second: Model) -> bool:
    def shaping(model: Model) -> list[Field]:
        names = (*COEFFICIENTS, "kinetics", "parameters", "definitions", "velocity", "pulse")
        return [getattr(model, name) for name in names] + [_carriage(model, s) for s in SPECIES]

    return is_same(shaping(first), shaping(second))


class Operators:
    """`matrices` has those of the species' transport, at each of the pulse's anchors. With one
    species, z has y's, and stays 0."""

    def __init__(
        self, model: Model, time: TimeGrid, side_names: Mapping[int, str] | None = None
    ) -> None:
        self.model, self.side_names = model, side_names
        self.space = space = Space(model.mesh)
        check_memory(space.all_cells, space.dimension, time, limit=memory_limit(space.comm))
        self.topology = Topology(space, side_names)
        self.topology.check_cells_fit()
        self.topology.mask("dirichlet", model.dirichlet)  # refuses an unknown side
        self.reaction = Reaction(kinetics_of(model, space.functions), space)
        self.species = SPECIES[: self.reaction.species]
        self.pulse = Pulse(model.pulse, space, time)
        self.velocity = velocity_of(model, self.topology)
        self.crossings = Crossings.of(self.velocity, self.topology)
        is_shared = is_same(*(_carriage(model, name) for name in ("y", self.species[-1])))
        self._carried = SPECIES[0], SPECIES[not is_shared]
        self.diffusions = {
            name: diffusion_of(f"model.d_{name}", model.diffusion(name), space)
            for name in dict.fromkeys(self._carried)
        }
        self.transports = each_species(self._transport, self._carried)
        self.matrices = self._assemble(transport_form)
        if not np.isfinite(self.matrices[-1][0].norm()):
            raise InputError("flow.velocity is not finite on the mesh")

    def on_grid(self, time: TimeGrid) -> "Operators":
        """For other steps. The flow is kept, and the matrices too unless a pulse has new peaks."""
        space, other = self.space, copy.copy(self)
        check_memory(space.all_cells, space.dimension, time, limit=memory_limit(space.comm))
        other.pulse = Pulse(self.model.pulse, space, time)
        if other.pulse.anchors != self.pulse.anchors:
            other.transports = each_species(other._transport, self._carried)
            other.matrices = other._assemble(transport_form)
            for name in ("od_matrices", "od_is_exact"):
                vars(other).pop(name, None)
        return other

    def _transport(self, species: str) -> Transport:
        model, topology = self.model, self.topology
        diffusion, is_given = self.diffusions[species], self.is_given(species)
        return Transport(
            model.mesh,
            diffusion.coefficient,
            self.velocity,
            topology.facets(is_given),
            tuple(uptakes(model, species, topology)),
            artificial_diffusions(self.crossings, self.pulse, diffusion, is_given, topology),
        )

    def transports_at(self, time: float) -> list[Transport]:
        return [transport.scaled(self.pulse.values[time]) for transport in self.transports]

    def _assemble(self, form: Callable[[Transport, Expr, Expr], ufl.Form]) -> list[Matrices]:
        v, w = fd.TrialFunction(self.space.functions), fd.TestFunction(self.space.functions)

        def matrix(pulse: float, transport: Transport) -> PETSc.Mat:
            return fd.assemble(form(transport.scaled(pulse), v, w), mat_type="aij").petscmat

        return [each_species(partial(matrix, s), self.transports) for s in self.pulse.anchors]

    @cached_property
    def top_speed(self) -> float:
        """At the vertices, and without the pulse."""
        squares = interpolated(self.space, ufl.dot(self.velocity, self.velocity), Number(0.0))(0.0)
        return math.sqrt(largest_size(self.space.comm, squares[np.isfinite(squares)]))

    def is_given(self, species: str) -> ndarray:
        """The mask of the facets on which it has a Dirichlet value."""
        return self.topology.mask("dirichlet", self.model.dirichlet_sides(species))

    @cached_property
    def flow_balance(self) -> dict[str, float] | None:
        """Of a flow from a file, without the pulse."""
        if not isinstance(self.model.velocity, SampledFlow | Mapping):
            return None
        return balance(self.velocity, self.top_speed, self.crossings, self.topology)

    @property
    def transposed_matrices(self) -> list[Matrices]:
        return [each_species(lambda m: m.transpose(PETSc.Mat()), pair) for pair in self.matrices]

    @cached_property
    def od_matrices(self) -> list[Matrices]:
        return self._assemble(adjoint_transport_form)

    @cached_property
    def od_is_exact(self) -> bool:
        """Whether the hand-written transport is the transpose of the state's, to rounding."""
        for state, adjoint in zip(chain(*self.matrices), chain(*self.od_matrices), strict=True):
            probe, difference = state.createVecs()
            probe.array_w[:] = np.random.default_rng(0).standard_normal(self.space.size)
            state.multTranspose(probe, difference)
            size = difference.norm()
            adjoint.multAdd(-probe, difference, difference)
            if difference.norm() > 1e-11 * size:
                return False
        return True
