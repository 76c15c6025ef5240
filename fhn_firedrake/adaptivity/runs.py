"""What is kept of one control's solve: its cost, and its state in the results' own space."""

import math
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from ..optimizers.controls import ControlSpace
from ..optimizers.sites import SiteSpace
from ..stepping.horizon import Horizon, Step, Watch


def control_space(horizon: Horizon) -> ControlSpace:
    unknowns, objective = horizon.discrete.unknowns, horizon.discrete.problem.objective
    step = horizon.time.step
    lower, upper = unknowns.limits(horizon.window.first, horizon.steps)
    weights, sparsity = step * unknowns.weights, objective.sparsity
    if sparsity and objective.sparse_in == "space":
        # The weights hold the step, and the L2 norm in time only its root.
        return SiteSpace(weights, lower, upper, sparsity / math.sqrt(step), unknowns.total)
    return ControlSpace(weights, lower, upper, sparsity, unknowns.total)


@dataclass(frozen=True, eq=False)
class Run:
    """`states` has L2 projections, by species and time of the grid. `ranges` has the least and the
    greatest value that each had before that, on this rank, unless it was in that space already."""

    parts: dict[str, float]
    states: ndarray
    ranges: ndarray | None
    cost_of_state: float

    @property
    def cost(self) -> float:
        return sum(self.parts.values())


def observed(horizon: Horizon, control: ndarray, watch: Watch | None = None) -> Run:
    """Over the whole time. `watch` gets each step too."""
    discrete, species = horizon.discrete, horizon.discrete.dynamics.species
    shape, is_own = (species.stop, horizon.steps + 1), discrete.space is discrete.case_space
    states, ranges = np.empty((*shape, discrete.case_space.size)), np.empty((*shape, 2))

    def keep(index: int, state: ndarray) -> None:
        states[:, index] = discrete.transfer.projected(state)
        if not is_own:
            ranges[:, index].T[:] = (
                state.min(axis=1, initial=np.inf),
                state.max(axis=1, initial=-np.inf),
            )

    def see(step: Step) -> None:
        if step.n == discrete.steps.before(index := horizon.row_of(step.n) + 1):
            keep(index, step.record[-1, species])
        if watch:
            watch(step)

    keep(0, horizon.window.state[species])
    if horizon.is_at(control) and horizon.is_stored:
        for step in horizon.forward():
            see(step)
    else:
        horizon.states.forget()  # then the cost is the very one that a simulation gives
        horizon.solve(control, watch=see)
    parts = horizon.parts | {"sparsity": control_space(horizon).l1_cost(control)}
    return Run(parts, states, None if is_own else ranges, horizon.cost_of_state)


def extrapolated(run: Run, in_space: Run, in_time: Run) -> Run:
    """With what each trial has added to it (the combination technique)."""
    assert in_space.ranges is not None
    moves = in_time.states - run.states
    ends = moves.min(axis=2, initial=np.inf), moves.max(axis=2, initial=-np.inf)
    parts = {n: max(x + (in_time.parts[n] - run.parts[n]), 0.0) for n, x in in_space.parts.items()}
    ranges = in_space.ranges + np.dstack(ends)
    return Run(parts, in_space.states + moves, ranges, in_space.cost_of_state)
