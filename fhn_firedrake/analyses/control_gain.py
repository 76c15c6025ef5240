"""What a finer control could gain, and the problem that has one.

The optimum is improved for a few iterations, once with the control's steps halved, and once with a
value at each quadrature point. What these add oscillates, so it is well conditioned.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from numpy import ndarray

from ..adaptivity.data import limits_of_control
from ..adaptivity.fitting import Fitting
from ..adaptivity.levels import Level, splittable
from ..adaptivity.refinement import bulk
from ..adaptivity.runs import control_space
from ..fem.gathering import mesh_arrays
from ..fem.space import Space
from ..fem.topology import Topology
from ..functionals.od import TransposedFunctional
from ..meshes.arrays import MeshArrays
from ..meshes.plex import build_finer
from ..meshes.refining import can_split_locally, in_order, split_repeatedly
from ..optimizers.iterate import Iterate, evaluate
from ..optimizers.minimize import Outcome, Status, minimize
from ..optimizers.scaling import Scaling
from ..optimizers.stopping import Goal
from ..parallel import kept_on_root
from ..problem.definition import ControlProblem
from ..problem.settings import Optimizer
from ..stepping.discrete import Discrete
from ..stepping.horizon import Horizon
from ..unknowns.points import PointControl
from ..unknowns.protocol import Unknowns
from .search import Search


def moved(problem: ControlProblem, mesh: MeshArrays | None, steps: int) -> ControlProblem:
    """To rank 0's mesh, or with none to its own. Fields follow as they are evaluated."""
    model, time = problem.model, problem.time
    if model.mesh.comm.bcast(mesh is not None):
        model = replace(model, mesh=build_finer(mesh, model.mesh))
    time = time if steps == time.steps else replace(time, step=time.end / steps)
    # The origin names the sides in messages. It is no longer this problem's case.
    return replace(problem, model=model, time=time)._from(problem._origin)


def with_fitted_control(problem: ControlProblem, accuracy: float) -> ControlProblem:
    """With cells that follow its region and the jumps of its bounds."""
    if problem.actuators or not (parts := limits_of_control(problem)):
        return problem
    arrays = splittable(Topology(space := Space(problem.model.mesh)))

    def split() -> MeshArrays | None:
        given = arrays and in_order(arrays)[0]
        fine = given and Fitting(parts, {}, problem.time, accuracy).mesh(given)
        return None if fine is given else fine

    return moved(problem, kept_on_root(space.comm, split), problem.time.steps)


@dataclass(frozen=True)
class Gain:
    """Relative to the cost, unless that `is_nought`. `cells` has each of the control's cells' share
    of that in space."""

    space: float
    time: float
    cells: ndarray
    is_nought: bool

    @property
    def total(self) -> float:
        return self.space + self.time


@dataclass(frozen=True)
class ControlTrials:
    """At a level's optimal control, which the `search` has found. `tick` is called at each
    iteration."""

    level: Level
    control: ndarray
    accuracy: float
    search: Search
    tick: Callable[[], object]

    iterations: int = 4
    enough: float = 0.15  # of the accuracy: what a trial may leave to gain
    halving: float = 2.0  # halved steps gain 3/4 of all at second order, and 1/2 at a jump
    above_negligible: float = 10.0  # the least gain that is told from it
    aim: float = 0.5  # of the room, in each direction
    most_splits: int = 2  # at once, as the order holds only near the limit

    @property
    def _least_scale(self) -> float:
        return self.above_negligible * self.search.negligible / self.accuracy

    @property
    def _scale(self) -> float:
        """The least that the cost may be."""
        estimate = self.level.estimate
        assert estimate is not None
        return max(estimate.scale / (1 + estimate.cost_error), self._least_scale)

    def _improved(self, discrete: Discrete, start: ndarray) -> tuple[Iterate, Outcome, float]:
        """The first iterate, the last, and what is left after that. A bound on it is pessimistic
        where the cost is flat, so the gain so far stands in for a larger one."""
        horizon = Horizon(discrete)
        functional, space = TransposedFunctional(horizon), control_space(horizon)
        first = evaluate(functional, space, space.clip(start))
        settings = Optimizer(max_iterations=self.iterations)
        goal = Goal(math.inf, 0.0, self.enough * self.accuracy * self._scale)
        scaling = Scaling(None, discrete.cost.omega)
        if learnt := self.search.warm_start:
            scaling.first_step = learnt.unscaled_step if learnt.weight else learnt.step
        found = minimize(first, settings, goal, lambda *_: self.tick(), scaling=scaling)
        horizon.states.forget()
        gain, left = max(first.cost - found.cost, 0.0), found.remaining_decrease or 0.0
        return first, found, left if found.status == Status.CONVERGED else min(left, gain)

    def _in_time(self) -> float:
        own = self.level.discrete
        problem = moved(own.problem, None, 2 * own.time.steps)
        steps = own.steps.on(replace(problem.time, snapshots=own.time.snapshots))
        discrete = Discrete(problem, replace(own.resolution, steps=steps), like=own)
        first, found, left = self._improved(discrete, self.control.repeat(2, axis=0))
        return self.halving * max(first.cost - found.cost, 0) + left

    def _in_space(self) -> tuple[float, ndarray]:
        """The lumped norms overstate a control's price, and these have no such error."""
        own, estimate = self.level.discrete, self.level.estimate
        if own.problem.actuators or estimate is None:
            return 0.0, np.zeros(own.case_space.cells)
        discrete, before = own, estimate.cost
        if own.space.degree == 1:  # or else it would hardly feel more than the field has
            raised = replace(own.resolution, degree=own.space.degree + 1)
            discrete, before = (
                Discrete(own.problem, raised, like=own),
                before + estimate.changes["space"].cost,
            )
        points, space = PointControl(own.problem, discrete.system), own.case_space
        start = points.of_linear(discrete.space.lowered(discrete.transfer(self.control)))
        first, found, left = self._improved(discrete.with_unknowns(cast(Unknowns, points)), start)
        moved_by = (
            found.control - start if found.iterations else first.zeta / (discrete.cost.omega or 1)
        )
        moves = discrete.transfer.projected(points.source(np.square(moved_by).sum(axis=0)))
        slopes = self.control.reshape(len(start), -1, space.corners).var(axis=2).sum(axis=0)
        cells = space.volumes * (np.maximum(space.by_cell(moves).mean(axis=1), 0) + slopes)
        return abs(before - found.cost) + left, cells

    def gain(self) -> Gain:
        in_space, cells = self._in_space()
        return Gain(
            in_space / self._scale,
            self._in_time() / self._scale,
            cells,
            self._scale == self._least_scale,
        )

    def _splits(self, errors: ndarray, kept: float) -> ndarray:
        """How often to halve each cell for this share of the sum, if each time leaves a quarter."""
        gains = np.outer(errors, 0.75 * 0.25 ** np.arange(self.most_splits))
        share = min((1 - kept) * errors.sum() / (gains.sum() or 1), 0.98)
        return bulk(gains.ravel(), share).reshape(gains.shape).sum(axis=1)

    def finer(self, gain: Gain, room: float) -> ControlProblem:
        """The problem whose control leaves less than `room` to gain."""
        own, aim = self.level.discrete, self.aim * room
        steps, space, fine = own.time.steps, own.case_space, None
        if gain.time > aim:
            steps *= min(math.ceil(math.sqrt(gain.time / aim)), 2**self.most_splits)
        if gain.space > aim:
            arrays, errors = mesh_arrays(Topology(space)), space.gather(gain.cells)

            def split() -> MeshArrays:
                assert arrays is not None
                mesh, order, _ = in_order(arrays)
                counts = self._splits(errors[order], aim / gain.space)
                return split_repeatedly(
                    mesh, counts if can_split_locally(mesh) else np.ones_like(counts)
                )

            fine = kept_on_root(space.comm, split)
        return moved(own.problem, fine, steps)
