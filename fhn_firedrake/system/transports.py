"""What carries the species, as matrices. Those that are carried alike share one."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from numpy import ndarray
from ufl.classes import Expr

from ..errors import InputError
from ..fem.coefficients import Diffusion, diffusion_of
from ..fem.data import interpolated
from ..fem.topology import Topology
from ..forms.adjoint import adjoint_transport_form
from ..forms.measures import Facets
from ..forms.nodes import Number
from ..forms.transport import Transport, dirichlet_load, transport_form
from ..parallel import largest_size
from ..problem.fields import Field, SampledFlow, by_value
from ..problem.model import Model
from ..problem.steps import Steps
from .artificial import artificial_diffusions
from .crossings import Crossings, balance
from .flow import velocity_of
from .pulse import Pulse
from .sides import uptakes

_ROUNDING = 1e-11  # of a matrix times a vector: what assembling it in another order may leave


@dataclass(frozen=True, eq=False)
class Operator:
    """The transport of the species in `rows`, for each of the `pulses`: the flow's anchors, or
    just 0 if the flow does not carry them. `is_given` marks their Dirichlet facets."""

    rows: list[int]
    diffusion: Diffusion
    is_given: ndarray
    is_carried: bool
    form: Transport
    pulses: list[float]
    functions: fd.FunctionSpace

    def _assembled(self, form: Callable[[Transport, Expr, Expr], ufl.Form]) -> list[PETSc.Mat]:
        v, w = fd.TrialFunction(self.functions), fd.TestFunction(self.functions)
        forms = (form(self.form.scaled(pulse), v, w) for pulse in self.pulses)
        return [fd.assemble(each, mat_type="aij").petscmat for each in forms]

    def at(self, pulse: float) -> Transport:
        return self.form.scaled(pulse * self.is_carried)

    def load(self, facets: Facets, value: Expr, w: Expr, pulse: float) -> ufl.Form:
        """That of a Dirichlet value."""
        return dirichlet_load(self.at(pulse), facets, value, w)

    @cached_property
    def matrices(self) -> list[PETSc.Mat]:
        return self._assembled(transport_form)

    @property
    def transposed(self) -> list[PETSc.Mat]:
        return [matrix.transpose(PETSc.Mat()) for matrix in self.matrices]

    @cached_property
    def od(self) -> list[PETSc.Mat]:
        return self._assembled(adjoint_transport_form)

    @cached_property
    def od_is_exact(self) -> bool:
        """Whether the hand-written transport is the transpose of the state's, to rounding."""
        for state, adjoint in zip(self.matrices, self.od, strict=True):
            probe, difference = state.createVecs()
            probe.array_w[:] = np.random.default_rng(0).standard_normal(probe.local_size)
            state.multTranspose(probe, difference)
            size = difference.norm()
            adjoint.multAdd(-probe, difference, difference)
            if difference.norm() > _ROUNDING * size:
                return False
        return True


class Transports:
    """`of` has the operator of each species that is not fixed, by its row. Only the model's `own`
    species can move."""

    def __init__(
        self, model: Model, own: Mapping[str, int], topology: Topology, steps: Steps, degree: int
    ) -> None:
        self._model, self._own, self._topology = model, own, topology
        self._steps, self._space = steps, topology.space.of_degree(degree)
        self.pulse = Pulse(model.pulse, topology.space, steps)
        self.velocity = velocity_of(model, topology)
        self.crossings = Crossings.of(self.velocity, topology)
        self._make_operators()

    def _make_operators(self) -> None:
        groups = self._model.transports(list(self._own))
        self.operators = [self._operator(names, key[0]) for key, names in groups.items()]
        self.of = dict(sorted((row, each) for each in self.operators for row in each.rows))
        if not all(np.isfinite(each.matrices[-1].norm()) for each in self.operators):
            raise InputError("flow.velocity is not finite on the mesh")

    def _operator(self, names: Sequence[str], is_carried: bool) -> Operator:
        model, topology, name = self._model, self._topology, names[0]
        diffusion = diffusion_of(f"model.d_{name}", model.diffusion(name), self._space)
        is_given = topology.mask("dirichlet", model.dirichlet_sides(name))
        flow = self.crossings, self.pulse
        artificial = (
            artificial_diffusions(*flow, diffusion, is_given, topology) if is_carried else ()
        )
        sides = topology.facets(is_given), tuple(uptakes(model, name, topology))
        form = Transport(model.mesh, diffusion.coefficient, self.velocity, *sides, artificial)
        rows, pulses = [self._own[n] for n in names], self.pulse.anchors if is_carried else [0.0]
        functions = self._space.functions
        return Operator(rows, diffusion, is_given, is_carried, form, pulses, functions)

    def serve(self, model: Model, own: Mapping[str, int]) -> bool:
        """Whether they are another model's too."""

        def shaping(model: Model) -> list[Field]:
            groups = list(model.transports(list(own)).items())
            return [
                groups,
                by_value([model.velocity, model.pulse, model.parameters, model.definitions]),
            ]

        return own == self._own and shaping(model) == shaping(self._model)

    def at(self, steps: Steps, degree: int) -> "Transports":
        """The flow is kept, and at one degree the matrices too, unless a pulse has new peaks."""
        if (steps, degree) == (self._steps, self._space.degree):
            return self
        other, space = copy.copy(self), self._topology.space
        other._steps, other._space = steps, space.of_degree(degree)
        other.pulse = Pulse(self._model.pulse, space, steps)
        if other.pulse.anchors != self.pulse.anchors or other._space is not self._space:
            other._make_operators()
        return other

    @property
    def od_is_exact(self) -> bool:
        return all(each.od_is_exact for each in self.operators)

    @cached_property
    def top_speed(self) -> float:
        """At the vertices, and without the pulse."""
        space = self._topology.space
        squares = interpolated(space, ufl.dot(self.velocity, self.velocity), Number(0.0))(0.0)
        return math.sqrt(largest_size(space.comm, squares[np.isfinite(squares)]))

    @cached_property
    def flow_balance(self) -> dict[str, float] | None:
        """Of a flow from a file, without the pulse."""
        if not isinstance(self._model.velocity, SampledFlow | Mapping):
            return None
        return balance(self.velocity, self.top_speed, self.crossings, self._topology)
