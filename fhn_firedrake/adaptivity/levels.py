"""A level is one control's run at one resolution, with the trials that estimate its error."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

from numpy import ndarray

from ..aliases import Table
from ..errors import InputError, SolveError
from ..fem.gathering import mesh_arrays
from ..fem.space import Space
from ..fem.topology import Topology
from ..linear.anderson import Accuracy
from ..meshes.arrays import MeshArrays
from ..meshes.plex import build_finer
from ..meshes.refining import in_order
from ..parallel import kept_on_root
from ..problem.definition import ControlProblem
from ..problem.model import Model
from ..problem.steps import Steps
from ..stepping.discrete import Discrete
from ..stepping.horizon import Horizon, Step
from ..stepping.resolution import Resolution
from .estimate import DIRECTIONS, Aim, Change, Estimate, figures, species_sizes
from .fitting import Fitting
from .indicators import Bends, Spectrum
from .runs import Run, extrapolated, observed


def splittable(topology: Topology) -> MeshArrays | None:
    """On rank 0. None on all, for periodic links that are no shifts along axes."""
    with suppress(InputError):
        return mesh_arrays(topology)
    return None


def fitted(problem: ControlProblem, plant: Model | None, accuracy: float) -> Resolution:
    """The coarsest at which nothing of the data falls between the nodes."""
    grid, mesh = problem.time, problem.model.mesh
    grid = grid if grid.scheme == "auto" else replace(grid, scheme="ark4")
    space = Space(mesh)  # which checks it
    fitting = replace(Fitting.of(problem, plant, accuracy), grid=grid)
    arrays = splittable(Topology(space)) if fitting.shapes_the_mesh else None

    def work() -> tuple[MeshArrays | None, Steps]:
        given = arrays and in_order(arrays)[0]
        fine = given and fitting.mesh(given)
        return None if fine is given else fine, fitting.steps(fine)

    fine, steps = kept_on_root(mesh.comm, work) or (None, None)
    is_split, steps = mesh.comm.bcast((fine is not None, steps))
    degree = Resolution.as_stated(problem).degree
    return Resolution(build_finer(fine, mesh) if is_split else mesh, degree, steps)


def failed_when_finer(failure: Exception | None) -> str:
    return f"at a finer resolution, {failure}"


@dataclass(eq=False)
class Level:
    """Under "auto", an estimated `run` is extrapolated. `obstacle` says why it has no estimate, or
    why no finer level follows, and `failure` is a trial's. `seconds` and `newton_steps` are those
    of one run."""

    discrete: Discrete
    run: Run
    seconds: float
    newton_steps: int
    estimate: Estimate | None = None
    edges: ndarray | None = None
    bends: ndarray | None = None
    obstacle: str | None = None
    failure: Exception | None = None

    def excess(self, aim: Aim) -> float:
        return self.estimate.excess(aim) if self.estimate else math.inf

    @property
    def figures(self) -> Table:
        discrete, space = self.discrete, self.discrete.space
        sizes = {"cells": discrete.case_space.all_cells, "steps": discrete.time.steps}
        sizes |= {"state_cells": space.all_cells, "state_steps": discrete.steps.count}
        return sizes | {"degree": space.degree, "cost": self.run.cost} | figures(self.estimate)


@dataclass(eq=False)
class Trials:
    """Those of the `discrete` problem, with the `plant` in its model's place if there is one. They
    serve any number of controls.

    A named scheme may have missed some data whole. So its trial in time is `ark4` on fitted steps,
    and that in space adds fitted cells and a degree to this.
    """

    discrete: Discrete
    plant: Model | None
    accuracy: float

    tolerance = 1e-4  # of the accuracy, in a step: the errors of a thousand are then no matter
    negligible = 0.1  # of the accuracy: an error that is not worth a closer look
    smooth_decay = 0.2  # of a cost's change, from degree to degree; a jump's is three times that
    sharp_degree = 4  # from which the cells keep all waves up to some length, and none beyond
    beyond_named = 1.25  # the safety of a trial whose order is at least twice the run's

    def _streamed(self, discrete: Discrete) -> Horizon:
        """A named scheme's own run is solved to all digits."""
        is_exact = discrete.resolution is self.discrete.resolution and self._is_named
        share = max(self.tolerance * self.accuracy, discrete.dynamics.accuracy.of_solution)
        return Horizon(
            discrete, is_reversed=False, accuracy=None if is_exact else Accuracy(share, 1.0)
        )

    def _made(self, resolution: Resolution) -> Discrete:
        discrete = Discrete(
            self.discrete.problem, resolution, like=self.discrete, is_reversed=False
        )
        return discrete.with_plant(self.plant)

    @property
    def _is_named(self) -> bool:
        return self.discrete.time.scheme != "auto"

    @cached_property
    def _reference(self) -> Resolution:
        own = self.discrete.resolution
        if not self._is_named:
            return own
        found = fitted(self.discrete.problem, self.plant, self.accuracy)
        return replace(found, steps=found.steps.divided(1 + (own.steps.tableau.order == 4)))

    @cached_property
    def own(self) -> Discrete:
        return self.discrete.with_plant(self.plant)

    @cached_property
    def in_time(self) -> Discrete:
        steps = self._reference.steps.divided(1 if self._is_named else 2)
        return self._made(replace(self.discrete.resolution, steps=steps))

    @cached_property
    def in_space(self) -> Discrete:
        return self._made(replace(self._reference, degree=self._reference.degree + 1))

    def run(self, control: ndarray, horizon: Horizon | None = None) -> Level:
        """Without an estimate. The `horizon` may be at the control already."""
        horizon = horizon or self._streamed(self.own)
        marks = [time.perf_counter()]

        def watch(step: Step) -> None:
            marks[1:] = [*marks[1:2], time.perf_counter()]  # the first step also compiles

        work, count = horizon.discrete.work, len(horizon.numbers)
        before, run = work.newton_steps, observed(horizon, control, watch)
        seconds = (marks[-1] - marks[-2]) * count / max(count - 1, 1)
        return Level(self.discrete, run, seconds, work.newton_steps - before)

    def _cost_at(self, degree: int, steps: Steps, control: ndarray) -> float:
        trial = self._made(replace(self._reference, degree=degree, steps=steps))
        return observed(self._streamed(trial), control).cost

    def _if_slow(self, estimate: Estimate, control: ndarray) -> float:
        """The cost's error in space, by its own decay. A jump that the flow carries is smeared
        until it looks smooth, and only the costs at lower degrees show how slowly it converges.
        Without them, that is taken to be the worst."""
        in_space, in_time = (estimate.changes[direction].cost for direction in DIRECTIONS)
        degree, steps, change = self._reference.degree, self._reference.steps, abs(in_space)
        worst, is_sharp = degree + 2, degree >= self.sharp_degree
        felt = worst * (change + is_sharp * abs(in_time)) / (self.accuracy * estimate.scale)
        if degree == 1 or felt <= self.negligible or self._is_named:
            return worst * change
        with suppress(SolveError):
            lower = self._cost_at(degree - 1, steps, control)
            before, distance = abs(estimate.cost - lower), 1
            if degree > 2 and change > Estimate.slowest_decay * before:  # it is small by chance
                before, distance = abs(lower - self._cost_at(degree - 2, steps, control)), 2
            if is_sharp or change > self.smooth_decay**distance * before:
                # What a degree adds the steps may damp again, so that neither trial sees it.
                both = self._cost_at(degree + 1, self.in_time.steps, control)
                change = max(change, abs(both - estimate.cost - in_time))
            return change * Estimate.for_degree(
                (change / before) ** (1 / distance) if before else 1
            )
        return worst * change

    def estimated(
        self, level: Level, control: ndarray, tick: Callable[[], object] = lambda: None
    ) -> Level:
        """Of a run of this control. A trial that fails is the level's obstacle. `tick` is called at
        each step."""

        def watched(trial: Discrete, watch: Spectrum | Bends) -> Run:
            return observed(self._streamed(trial), control, lambda step: (watch(step), tick()))

        run, space = level.run, self.discrete.case_space
        scales, safety = 1 / species_sizes(run, space), Estimate.halving
        try:
            in_time = watched(self.in_time, bends := Bends(self.in_time, scales))
            scales = 1 / species_sizes(in_time, space)
            spectrum = Spectrum(self.in_space, scales)
            in_space = watched(self.in_space, spectrum)
        except (SolveError, InputError) as failure:  # the data may be bad between coarse nodes
            return replace(
                level,
                obstacle=failed_when_finer(failure),
                failure=failure.with_traceback(None),
            )
        if self.discrete.steps.tableau.order < 4:
            safety = self.beyond_named
        before = in_time if self._is_named else run
        changes = {
            "space": Change.between(before, in_space, space, Estimate.for_degree(spectrum.decay)),
            "time": Change.between(run, in_time, space, safety),
        }
        cost_of_state = max(run.cost_of_state, in_space.cost_of_state)
        estimate = Estimate(run.cost, cost_of_state, changes, is_extrapolated=not self._is_named)
        slower = replace(changes["space"], at_least=self._if_slow(estimate, control))
        least = self.negligible * self.accuracy * estimate.is_extrapolated
        return replace(
            level,
            run=extrapolated(run, in_space, in_time) if estimate.is_extrapolated else run,
            estimate=replace(estimate, changes=changes | {"space": slower}, least=least),
            edges=spectrum.edges,
            bends=bends.by_step,
        )
