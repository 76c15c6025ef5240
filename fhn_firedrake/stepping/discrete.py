"""A control problem as its parts on a mesh. Building it checks all of its data."""

import copy

import numpy as np
from numpy import ndarray

from ..errors import InputError
from ..fem.space import Space
from ..fem.topology import Topology
from ..objective.cost import Cost
from ..problem import checks
from ..problem.definition import ControlProblem
from ..problem.memory import Footprint
from ..problem.memory_limit import memory_limit
from ..problem.model import Model
from ..problem.validation import check_plant
from ..system.system import System
from ..unknowns.actuators import Actuators
from ..unknowns.field import FieldControl
from ..unknowns.protocol import Unknowns
from .dynamics import Dynamics, Work
from .natural import Natural
from .solvers import StageSolvers


class Discrete:
    """The `system`, the `unknowns` that act on it, their `cost`, and the `dynamics` that step it.

    Data that depend on time are kept for `window` steps, by default for all. One that is `like` it
    lends its transports, if it has the very same model.
    """

    def __init__(
        self, problem: ControlProblem, window: int | None = None, like: "Discrete | None" = None
    ) -> None:
        checks.instance_of("the problem", problem, ControlProblem)
        if problem._origin and problem._origin.refusal:
            raise InputError(problem._origin.refusal)
        self.problem, self.time, self.work = problem, problem.time, Work()
        model, time = problem.model, problem.time
        lender = like.system if like and like.problem.model is model else None
        self.space = space = lender.space if lender else Space(model.mesh)
        self.footprint = Footprint.of(problem, space.all_cells, space.dimension)
        self.footprint.check(memory_limit(space.comm))
        if lender:
            topology = lender.topology
        else:
            topology = Topology(space, problem._origin and problem._origin.side_names)
            topology.check_cells_fit()
        self._kept = 0 if time.snapshots else (window or time.steps) * time.tableau.stages
        system = System(model, topology, time, self._kept, lender)
        if system.species == ["y"]:
            problem._check_one_species()
        self._build_on(system, len(system.species))
        self.natural = Natural(self.dynamics, problem.objective)

    def _build_on(
        self, system: System, natural_species: int, solvers: StageSolvers | None = None
    ) -> None:
        problem, self.system = self.problem, system
        kind = Actuators if problem.actuators else FieldControl
        self.unknowns: Unknowns = kind(problem, system)
        self.cost = Cost(problem.objective, system, self.unknowns, natural_species, self._kept)
        if not (solvers and solvers.serve(system)):
            solvers = StageSolvers(system, self.unknowns.rows, problem.optimizer.petsc)
        self.dynamics = Dynamics(system, self.unknowns, solvers)

    def with_plant(self, plant: Model | None) -> "Discrete":
        """The state follows another model, which has this one's species first. The targets stay."""
        if plant is None:
            return self
        checks.instance_of("the plant", plant, Model)
        if plant.mesh is not self.problem.model.mesh:
            raise InputError("the plant must be on the model's mesh")
        check_plant(plant, self.problem.model)
        own, other = self.system, copy.copy(self)
        system = System(plant, own.topology, self.time, like=own, first=own.species)
        other._build_on(system, len(own.species), self.dynamics.solvers)
        return other

    def zero_control(self) -> ndarray:
        return np.zeros((self.time.steps, self.unknowns.size))
