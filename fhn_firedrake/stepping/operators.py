"""A model's matrices, assembled from the forms and factored when first needed."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from numpy.polynomial import Polynomial

from ..errors import InputError
from ..forms.adjoint import adjoint_reaction, adjoint_transport_form
from ..forms.state import reaction
from ..forms.transport import Transport, transport_form
from ..parallel import on_all
from ..problem.definition import SPECIES, Model
from ..problem.memory import check_memory
from ..problem.time import SCHEMES, TimeGrid
from .flow import velocity_of
from .implicit import ImplicitSolver, Reaction
from .linear import over_mass
from .space import Space
from .topology import Topology

_Y, _ZERO, _ONE = Polynomial([0.0, 1.0]), Polynomial([0.0]), Polynomial([1.0])


def _state_reaction(model: Model) -> Reaction:
    of_y, of_z = reaction(model, _Y, _ZERO), reaction(model, _ZERO, _ONE)
    return Reaction(of_y[0].deriv(), (of_z[0](0.0), of_y[1](1.0)), of_z[1](0.0))


def _od_reaction(model: Model) -> Reaction:
    of_p, of_q = adjoint_reaction(model, _Y, _ONE, _ZERO), adjoint_reaction(model, _Y, _ZERO, _ONE)
    return Reaction(of_p[0], (of_q[0](0.0), of_p[1](0.0)), of_q[1](0.0))


def _each(function: Callable[[Any], Any], pair: tuple[Any, Any]) -> tuple[Any, Any]:
    """Maps over the species, once if they share their item."""
    first = function(pair[0])
    return first, first if pair[1] is pair[0] else function(pair[1])


class Operators:
    def __init__(
        self,
        model: Model,
        time: TimeGrid,
        petsc_options: Mapping[str, Any],
        side_names: Mapping[int, str] | None = None,
    ) -> None:
        self.model, self.time, self.scheme = model, time, SCHEMES[time.scheme]
        self.space = Space(model.mesh)
        # Ranks that share a machine share its memory, so this is not divided among them.
        cells, comm = self.space.functions.dim() / self.space.corners, self.space.comm
        on_all(comm, lambda: check_memory(cells, self.space.dimension, time))
        self.rate = 1 / (self.scheme.diagonal * time.step)
        self.reaction = _state_reaction(model)
        self.petsc_options, self.side_names = dict(petsc_options), side_names
        self.topology = topology = Topology(self.space, side_names)
        topology.check_cells_fit()
        topology.mask("dirichlet", model.dirichlet)  # refuses an unknown side
        self.velocity = velocity_of(model, topology)

        def transport(given: tuple[float, tuple[int, ...]]) -> Transport:
            facets = topology.facets(topology.mask("dirichlet", given[1]))
            return Transport(model.mesh, fd.Constant(given[0]), self.velocity, facets)

        y, z = ((model.diffusion(name), model.dirichlet_sides(name)) for name in SPECIES)
        self.transports = _each(transport, (y, y if z == y else z))
        self._state_matrices = self._assemble(transport_form)
        if not np.isfinite(self._state_matrices[0].norm()):
            raise InputError("flow.velocity is not finite on the mesh")

    def _assemble(self, form: Callable) -> tuple[Any, Any]:
        v, w = fd.TrialFunction(self.space.functions), fd.TestFunction(self.space.functions)
        return _each(lambda t: fd.assemble(form(t, v, w), mat_type="aij").petscmat, self.transports)

    def _solver(self, matrices: tuple[Any, Any], reaction: Reaction) -> ImplicitSolver:
        transports = _each(lambda matrix: over_mass(self.space, matrix), matrices)
        return ImplicitSolver(self.space, transports, self.rate, reaction, self.petsc_options)

    @cached_property
    def state(self) -> ImplicitSolver:
        return self._solver(self._state_matrices, self.reaction)

    @cached_property
    def transposed(self) -> ImplicitSolver:
        """Factored on its own, since a transposed triangular solve takes twice as long."""
        matrices = _each(lambda matrix: matrix.transpose(PETSc.Mat()), self._state_matrices)
        coupling = self.reaction.coupling[1], self.reaction.coupling[0]
        return self._solver(matrices, replace(self.reaction, coupling=coupling))

    @cached_property
    def _od_matrices(self) -> tuple[Any, Any]:
        return self._assemble(adjoint_transport_form)

    @cached_property
    def od(self) -> ImplicitSolver:
        return self._solver(self._od_matrices, _od_reaction(self.model))

    @cached_property
    def od_is_exact(self) -> bool:
        """Whether the hand-written transport is the transpose of the state's, to rounding."""
        for state, adjoint in zip(self._state_matrices, self._od_matrices, strict=True):
            probe, difference = state.createVecs()
            probe.array_w[:] = np.random.default_rng(0).standard_normal(self.space.size)
            state.multTranspose(probe, difference)
            size = difference.norm()
            adjoint.multAdd(-probe, difference, difference)
            if difference.norm() > 1e-11 * size:
                return False
        return True

    @cached_property
    def has_unique_steps(self) -> bool:
        return self.reaction.is_monotone(self.rate)
