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
from ufl.classes import Expr

from ..errors import InputError
from ..forms.adjoint import adjoint_transport_form
from ..forms.kinetics import kinetics_of
from ..forms.numbers import Number
from ..forms.transport import Transport, transport_form
from ..linear.matrices import owned_rows
from ..parallel import largest, largest_size, on_all
from ..problem.expressions import SPECIES
from ..problem.fields import Field, SampledFlow, is_same
from ..problem.memory import check_memory
from ..problem.model import COEFFICIENTS, Model
from ..problem.time import TimeGrid
from .coefficients import diffusion_of
from .data import interpolated
from .flow import balance, velocity_of
from .flux import uptakes
from .pulse import Pulse
from .reaction import Reaction
from .space import Space
from .topology import Topology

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
        names = (*COEFFICIENTS, "kinetics", "parameters", "velocity", "pulse")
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
        # Ranks that share a machine share its memory, so this is not divided among them.
        on_all(space.comm, lambda: check_memory(space.all_cells, space.dimension, time))
        self.topology = Topology(space, side_names)
        self.topology.check_cells_fit()
        self.topology.mask("dirichlet", model.dirichlet)  # refuses an unknown side
        self.reaction = Reaction(kinetics_of(model, space.functions), space)
        self.species = SPECIES[: self.reaction.species]
        self.pulse = Pulse(model.pulse, space, time)
        self.velocity = velocity_of(model, self.topology)
        self.mean_diffusion: dict[str, float] = {}
        is_shared = is_same(*(_carriage(model, name) for name in ("y", self.species[-1])))
        self.transports = each_species(self._transport, (SPECIES[0], SPECIES[not is_shared]))
        self.matrices = self._assemble(transport_form)
        if not np.isfinite(self.matrices[-1][0].norm()):
            raise InputError("flow.velocity is not finite on the mesh")

    def on_grid(self, time: TimeGrid) -> "Operators":
        """For other steps. The flow is kept, and the matrices too unless a pulse has new peaks."""
        space, other = self.space, copy.copy(self)
        on_all(space.comm, lambda: check_memory(space.all_cells, space.dimension, time))
        other.pulse = Pulse(self.model.pulse, space, time)
        if other.pulse.anchors != self.pulse.anchors:
            other.matrices = other._assemble(transport_form)
            for name in ("od_matrices", "od_is_exact"):
                vars(other).pop(name, None)
        return other

    def _transport(self, species: str) -> Transport:
        model, topology = self.model, self.topology
        diffusion, self.mean_diffusion[species] = diffusion_of(
            f"model.d_{species}", model.diffusion(species), self.space
        )
        dirichlet = topology.facets(topology.mask("dirichlet", model.dirichlet_sides(species)))
        absorbing = tuple(uptakes(model, species, topology))
        return Transport(model.mesh, diffusion, self.velocity, dirichlet, absorbing)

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

    @property
    def directions(self) -> list[Expr]:
        """The velocity in each direction that the pulse gives it."""
        signs = sorted(set(np.sign(self.pulse.anchors).tolist()) - {0})
        return [Number(sign) * self.velocity for sign in signs]

    @cached_property
    def flow_balance(self) -> dict[str, float] | None:
        """Of a flow from a file, without the pulse."""
        if not isinstance(self.model.velocity, SampledFlow | Mapping):
            return None
        return {"top_speed": self.top_speed} | balance(self.velocity, self.space)

    def inflow_growth(self) -> float:
        """The fastest rate at which y's transport can raise its norm in one cell at the boundary.

        It is about the speed over h where flow enters with no Dirichlet value and little diffusion.
        """
        space, topology = self.space, self.topology
        cells = np.flatnonzero(topology.by_corner(topology.is_boundary).any(axis=1))
        nodes = cells[:, None] * space.corners + np.arange(space.corners)
        rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None])
        root, growth = np.linalg.cholesky(space.unit_mass_inverse), 0.0
        for matrix, _ in self.matrices if len(cells) else []:
            entries = owned_rows(matrix)[rows.ravel(), columns.ravel() + space.first_node]
            blocks = root.T @ entries.reshape(rows.shape) @ root / space.volumes[cells, None, None]
            growth = max(growth, -np.linalg.eigvalsh(blocks + blocks.transpose(0, 2, 1)).min() / 2)
        return largest(space.comm, growth)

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
