"""One mesh and step: its optimisation, and the trials that estimate its error."""

import gc
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

from firedrake.petsc import garbage_cleanup
from numpy import ndarray

from ...errors import SolveError
from ...meshes.arrays import MeshArrays
from ...optimizers.minimize import Goal, Status
from ...parallel import kept_on_root, on_root
from ...problem.definition import ControlProblem
from ...stepping.discrete import Discrete
from ..optimization import Optimization, Progress
from ..search import Outcome, Search
from .estimates import DIRECTIONS, Trial
from .features import Features, Findings
from .grids import moved, on_steps, ordered_mesh, trial_mesh, with_steps
from .limits import Limits, Size
from .trials import LEFT, Loose, Trials, Tried

_LOOSE_STATIONARITY = 1e-2
_ROUGH_PARTS = 8  # of a step, in the trial in time, where the data jump within steps
_FAR = 0.5  # of a control's norm


class Level:
    """`expected` is the relative error that it is likely to have."""

    def __init__(self, discrete: Discrete, started: float, expected: float) -> None:
        self.discrete, self.problem, self.comm = discrete, discrete.problem, discrete.space.comm
        self.optimization, self.expected = Optimization(discrete, started), expected
        self.size = Size(discrete.space.all_cells, discrete.time)
        self.tried: dict[str, Tried] = {}
        self.is_polished = False

    @property
    def outcome(self) -> Outcome:
        assert self.optimization.outcome is not None
        return self.optimization.outcome

    @cached_property
    def ordered(self) -> tuple[MeshArrays, ndarray] | None:
        return ordered_mesh(self.discrete.operators.topology)

    @property
    def mesh(self) -> MeshArrays:
        """On rank 0, once all ranks have asked for `ordered`."""
        assert self.ordered is not None
        return self.ordered[0]

    @cached_property
    def uncontrolled(self) -> float | None:
        horizon = self.optimization.search.horizon
        with suppress(SolveError):  # a control may be all that keeps the state finite
            horizon.solve(self.discrete.zero_control())
            return horizon.tracking + horizon.terminal
        return None

    def _loose(self, goal: Goal) -> Loose:
        least = _LOOSE_STATIONARITY * self.optimization.search.reference
        return Loose(max(goal.zeta_norm, least), self.expected, 0.0, self.uncontrolled)

    def optimise(self, callback: Callable[[Progress], object], accuracy: float | None) -> Status:
        """As far as its error warrants; or with an `accuracy`, to the case's tolerance too."""
        _ = self.uncontrolled  # first, since it moves the state

        def strict(goal: Goal) -> Goal:
            return replace(goal, share=min(goal.share, LEFT * (accuracy or 1)))

        self.optimization.search.aim = strict if accuracy else self._loose
        self.is_polished = bool(accuracy)
        return self.optimization.run(callback)

    def findings(self, features: Features) -> tuple[Findings, Findings]:
        """In space and in time."""
        _, grid = self.ordered, self.problem.time
        return on_root(
            self.comm,
            lambda: (
                features.in_space(self.mesh, settles=True),
                features.in_time(self.mesh, grid, settles=True),
            ),
        )

    def _for_trial(self, mesh: MeshArrays | None, size: Size, limits: Limits) -> ControlProblem:
        # The tape's gradient is always exact, and needs no matrices of its own.
        settings = replace(self.problem.optimizer, gradient="do")
        if not limits.fits(size, self.size, with_metric=True):
            settings = replace(settings, preconditioner="none")
        problem = replace(self.problem, optimizer=settings)._from(self.problem._origin)
        return moved(problem, mesh, size.time.steps)

    def trials(
        self,
        features: Features,
        findings: tuple[Findings, Findings],
        limits: Limits,
        on_stage: Callable[[str], object],
        *,
        is_first: bool,
    ) -> dict[str, Trial]:
        search, grid, dimension = (
            self.optimization.search,
            self.problem.time,
            self.discrete.space.dimension,
        )
        is_rough = [bool(each.rough.any()) for each in findings]
        shorter = with_steps(grid, grid.steps * (_ROUGH_PARTS if is_rough[1] else 2))
        sizes = {
            "time": Size(self.size.cells, shorter),
            "space": Size(self.size.cells * 2**dimension, grid),
        }
        sizes = {name: sizes[name] for name in sizes if name not in self.tried}
        for name, size in sizes.items():
            limits.check(f"the trial in {name}", "trial", size, self.size, is_first=is_first)
        if "space" in sizes:
            mesh = kept_on_root(self.comm, lambda: trial_mesh(self.mesh, features, is_rough[0]))
            sizes["space"] = Size(self.comm.bcast(mesh and len(mesh.cells)), grid)
        trials = Trials(
            search,
            self.outcome,
            self._loose(Goal(0.0)),
            lambda: limits.check_clock("a trial", is_first=is_first),
        )
        for name in sizes:
            limits.check(f"the trial in {name}", "trial", sizes[name], self.size, is_first=is_first)
            on_stage(f"trial in {name}")
            started = time.perf_counter()
            if name == "space":
                self.tried[name] = trials.in_space(self._for_trial(mesh, sizes[name], limits))
            else:
                order = 1 if is_rough[1] else self.discrete.scheme.order
                self.tried[name] = trials.in_time(self._for_trial(None, sizes[name], limits), order)
            if not is_first:  # which may have compiled
                limits.observe("trial", sizes[name], time.perf_counter() - started)
            self.collect_garbage()
        return {name: self.tried[name].trial for name in DIRECTIONS}

    def collect_garbage(self) -> None:
        """A solve's arrays lie in cycles, and the next must not begin on top of them."""
        if self.size.work > 1e6:
            gc.collect()
            garbage_cleanup(self.comm)

    def _carried(self, control: ndarray, source: "Level | Tried") -> ndarray:
        space = source.space if isinstance(source, Tried) else source.discrete.space
        return on_steps(self.discrete.actuation.carried(control, space), self.size.time.steps)

    def start_from(self, before: "Level") -> ndarray:
        """Its control, with what each of its trials changed, in the directions that are refined."""
        own = self._carried(before.outcome.control, before)
        start, is_refined = (
            own.copy(),
            {
                "space": self.size.cells > before.size.cells,
                "time": self.size.time.steps > before.size.time.steps,
            },
        )
        for name, tried in before.tried.items():
            if is_refined[name] and tried.control is not None:
                start += self._carried(tried.control, tried) - own
        return start

    def distance(self, control: ndarray) -> float:
        space, own = self.optimization.search.space, self.outcome.control
        return space.norm(own - control) / (max(space.norm(own), space.norm(control)) or 1.0)

    def has_jumped_from(self, before: "Level", is_surprising: bool) -> bool:
        """Whether the control has moved far, and either the cost `is_surprising` too, or the level
        before has a second minimum near the new control."""
        if self.distance(self._carried(before.outcome.control, before)) < _FAR:
            return False
        if is_surprising:
            return True
        search = Search(before.optimization.search.horizon)
        search.reference, search.aim = before.optimization.search.reference, before._loose
        try:
            back = search.run(before._carried(self.outcome.control, self), lambda *_: None)
        except SolveError:
            return False
        noise = sum(each.remaining_decrease or 0.0 for each in (back, before.outcome))
        is_other = abs(back.cost - before.outcome.cost) > 3 * noise
        return (
            back.status == Status.CONVERGED
            and is_other
            and before.distance(back.control) > _FAR / 2
        )
