"""How far the cost and the final state of a control are from those of the continuous problem."""

import math
from contextlib import suppress
from dataclasses import replace
from time import perf_counter

import numpy as np
from numpy import ndarray

from ..adaptivity.estimate import DIRECTIONS, Change
from ..adaptivity.levels import Trials
from ..adaptivity.runs import observed
from ..aliases import Table
from ..errors import InputError, SolveError
from ..fem.gathering import arrays_of
from ..meshes.arrays import MeshArrays
from ..meshes.plex import build_finer
from ..meshes.refining import split_repeatedly
from ..parallel import kept_on_root
from ..problem.definition import ControlProblem
from ..problem.memory import Footprint
from ..problem.memory_limit import memory_limit
from ..problem.settings import Request
from ..problem.steps import Steps
from ..problem.time import SCHEMES
from ..stepping.discrete import Discrete
from ..stepping.horizon import Horizon
from .accuracy import ladder_for
from .solution import of_interest, species_roles


def refined(problem: ControlProblem, times: int) -> ControlProblem:
    """Halves every edge `times` times. Fields move to the new mesh as they are evaluated."""
    coarse = problem.model.mesh
    dimension = coarse.topological_dimension
    cells = coarse.comm.allreduce(coarse.cell_set.size) * 2.0 ** min(dimension * times, 300)
    Footprint.of(problem, cells, dimension).check(memory_limit(coarse.comm))
    # Not a MeshHierarchy, which starts from the coordinates that the mesh was made with.
    arrays = arrays_of(coarse)

    def halved() -> MeshArrays | None:
        return arrays and split_repeatedly(arrays, np.full(len(arrays.cells), times))

    fine = build_finer(kept_on_root(coarse.comm, halved), coarse)
    return replace(problem, model=replace(problem.model, mesh=fine))


def watched_rows(discrete: Discrete) -> list[int]:
    """The species whose errors are reported: those that count or are controlled. In the paper's
    model z only follows y."""
    roles = species_roles(discrete)
    if set(roles) <= {"y", "z"} and "y" in roles and roles["y"]["controlled"]:
        return [list(roles).index("y")]
    return list(map(list(roles).index, of_interest(roles)))


GOAL = 0.01  # the relative error of the final state for which a step is advised


def _errors(change: Change, scale: float, rows: list[int]) -> dict[str, float]:
    """With no safety: of the cost, with its sign, and relative ones, of the cost and of the worst
    species."""
    return {
        "cost": -change.cost,
        "cost_relative": abs(change.cost) / scale,
        "final_state_relative": float(change.at_end[rows].max()),
    }


def discretization_errors(
    discrete: Discrete, control: ndarray, horizon: Horizon | None = None
) -> Table:
    """By the trials of the error estimate. If they are out of reach, the errors are None, and
    `failure` says why. The `horizon` may be at the control already."""
    ladder = ladder_for(discrete.problem, None, perf_counter(), Request(), is_reversed=False)
    level = ladder.examined(discrete, control, horizon)
    time, rows = discrete.time, watched_rows(discrete)
    if not (estimate := level.estimate):
        unknown = dict.fromkeys([*DIRECTIONS, "dominant", "dominant_in_cost"])
        return unknown | {"advised_steps": {}, "failure": level.obstacle}
    found = {n: _errors(change, estimate.scale, rows) for n, change in estimate.changes.items()}

    def step_for_goal(scheme: str, change: Change) -> float:
        shrink = (change.at_end[rows].max() / GOAL) ** (1 / SCHEMES[scheme].order)
        return time.step / max(math.ceil(shrink), 1)

    steps = {}
    if time.scheme != "auto":
        steps[time.scheme] = step_for_goal(time.scheme, estimate.changes["time"])
    if time.scheme == "backward-euler" and steps[time.scheme] < time.step:
        second = replace(discrete.resolution, steps=Steps.of(replace(time, scheme="sdirk2")))
        with suppress(InputError, SolveError):
            both = (
                Discrete(discrete.problem, second, like=discrete),
                Trials(discrete, None, GOAL).in_time,
            )
            run, trial = (observed(Horizon(each, is_reversed=False), control) for each in both)
            steps["sdirk2"] = step_for_goal(
                "sdirk2", Change.between(run, trial, discrete.case_space, 1)
            )

    def larger(measure: str) -> str:
        return max(found, key=lambda name: found[name][measure])

    dominant = {
        "dominant": larger("final_state_relative"),
        "dominant_in_cost": larger("cost_relative"),
    }
    return found | dominant | {"advised_steps": steps}
