"""A control problem as its parts on a mesh. Building it checks all of its data."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy import ndarray
from ufl.classes import Expr

from ..errors import InputError
from ..fem.space import Space
from ..fem.topology import Topology
from ..fem.transfer import Transfer, on_finer_cells
from ..objective.cost import Cost
from ..problem import checks
from ..problem.definition import ControlProblem
from ..problem.fields import Stokes, is_same
from ..problem.memory import Footprint
from ..problem.memory_limit import memory_limit
from ..problem.model import Model
from ..problem.steps import Steps
from ..problem.validation import check_plant
from ..system.flow import velocity_of
from ..system.system import System
from ..system.transports import Transports
from ..unknowns.actuators import Actuators
from ..unknowns.field import FieldControl
from ..unknowns.protocol import Unknowns
from .dynamics import Dynamics, Work
from .natural import Natural
from .resolution import Resolution
from .solvers import Solvers


class Discrete:
    """The `system`, the `unknowns` that act on it, their `cost`, and the `dynamics` that step it.

    The state lies in `space`, and the control and the results in `case_space`. Data that depend on
    time are kept for `window` intervals, by default for all. One that is `like` it lends what they
    have in common. Unless it `is_reversed`, it need have room for simulations only.
    """

    space: Space
    system: System
    dynamics: Dynamics

    def __init__(
        self,
        problem: ControlProblem,
        resolution: Resolution | None = None,
        *,
        window: int | None = None,
        like: "Discrete | None" = None,
        is_reversed: bool = True,
    ) -> None:
        checks.instance_of("the problem", problem, ControlProblem)
        if problem._origin and problem._origin.refusal:
            raise InputError(problem._origin.refusal)
        self.resolution = resolution = resolution or Resolution.as_stated(problem)
        self.problem, self.steps, self.time = problem, resolution.steps, resolution.steps.grid
        self.work, like = Work(), like if like and like.problem.model is problem.model else None
        self.on_solve: Callable[[], object] = lambda: None  # told when a solve of the state begins
        self.case_space: Space = like.case_space if like else Space(problem.model.mesh)
        lender = like.system if like and like.space.mesh is resolution.mesh else None
        if lender:
            linear = lender.space.linear
        else:
            is_own = resolution.mesh is problem.model.mesh
            linear = self.case_space if is_own else Space(resolution.mesh)
        self.footprint: Footprint = replace(
            self.footprint_at(linear.all_cells, resolution.degree, self.steps),
            is_reversed=is_reversed,
        )
        self.footprint.check(memory_limit(linear.comm))
        topology = lender.topology if lender else self._topology(linear)
        share = min((window or math.inf) / self.time.steps, 1) * (not self.time.snapshots)
        self._kept = math.ceil(share * self.steps.count) * self.steps.tableau.stages
        self._flows: dict[Stokes, Expr] = like._flows if like else {}
        model = lender.model if lender else self._on(problem.model, linear)
        system = System(
            model,
            topology,
            self.steps,
            resolution.degree,
            self._kept,
            lender,
            smoothing=resolution.smoothing,
        )
        if system.species == ["y"]:
            problem._check_one_species()
        self.space = system.space
        self.transfer = Transfer(self.case_space, self.space)
        self._build_on(system, len(system.species))
        self.natural = Natural(self.dynamics, problem.objective)

    def footprint_at(self, cells: int, degree: int, steps: Steps) -> Footprint:
        """Of this problem, if its state had these."""
        space = self.case_space
        return replace(
            Footprint.of(self.problem, space.all_cells, space.dimension),
            time=steps.grid,
            degree=degree,
            lengths=len(set(steps.lengths)),
            parts=steps.count / steps.grid.steps,
            pieces=cells / space.all_cells,
        )

    def _topology(self, linear: Space) -> Topology:
        topology = Topology(linear, self.problem._origin and self.problem._origin.side_names)
        topology.check_cells_fit()
        return topology

    def _on(self, model: Model, linear: Space) -> Model:
        """Fields follow as they are evaluated. A Stokes flow is solved once, on the case's own
        cells, since its solvers do not stand cut ones."""
        is_own, flow = linear is self.case_space, model.velocity
        if isinstance(flow, Stokes):
            if flow not in self._flows:
                self._flows[flow] = velocity_of(model, self._topology(self.case_space))
            flow = self._flows[flow]
            flow = flow if is_own else on_finer_cells(flow, self.case_space.of_degree(2), linear)
        return (
            model
            if is_own and flow is model.velocity
            else replace(model, mesh=linear.mesh, velocity=flow)
        )

    def _build_on(
        self, system: System, natural_species: int, solvers: Solvers | None = None
    ) -> None:
        problem, self.system, is_papers = self.problem, system, self.resolution.is_papers
        self.unknowns: Unknowns = (
            Actuators(problem, system, self.case_space)
            if problem.actuators
            else FieldControl(problem, system, self.case_space, is_lumped=is_papers)
        )
        terms = system, self.unknowns, natural_species, self._kept
        self.cost = Cost(problem.objective, *terms, is_projected=is_papers)
        if not (solvers and solvers.serve(system)):
            solvers = Solvers(system, self.unknowns.rows, problem.optimizer.petsc, self.footprint)
        self.dynamics = Dynamics(system, self.unknowns, solvers, self.resolution.is_stiff)

    @cached_property
    def case_transports(self) -> Transports:
        """In the control's own space, for preconditioners."""
        system = self.system
        if self.space.linear is self.case_space:
            return system.transports.at(self.steps, 1)
        own = {name: row for row, name in enumerate(system.species)}
        return Transports(
            self._on(self.problem.model, self.case_space),
            own,
            self._topology(self.case_space),
            self.steps,
            1,
        )

    def with_plant(self, plant: Model | None) -> "Discrete":
        """The state follows another model, which has this one's species first. The targets stay."""
        if plant is None:
            return self
        checks.instance_of("the plant", plant, Model)
        if plant.mesh is not self.problem.model.mesh:
            raise InputError("the plant must be on the model's mesh")
        check_plant(plant, self.problem.model)
        own, other = self.system, copy.copy(self)
        if is_same(plant.velocity, self.problem.model.velocity):  # so that its transports may serve
            model = replace(plant, mesh=own.model.mesh, velocity=own.model.velocity)
        else:
            model = self._on(plant, self.space.linear)
        degree = self.space.degree
        system = System(
            model,
            own.topology,
            self.steps,
            degree,
            like=own,
            first=own.species,
            smoothing=self.resolution.smoothing,
        )
        other._build_on(system, len(own.species), self.dynamics.solvers)
        return other

    def with_unknowns(self, unknowns: Unknowns) -> "Discrete":
        """Others that act on the same rows."""
        other = copy.copy(self)
        other.unknowns, other.cost = unknowns, self.cost.of(unknowns)
        own = self.dynamics
        other.dynamics = Dynamics(self.system, unknowns, own.solvers, is_stiff=not own.is_split)
        return other

    def zero_control(self) -> ndarray:
        return np.zeros((self.time.steps, self.unknowns.size))
