"""How far the cost and the final state of a control are from those of the continuous problem."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import TypeVar

import numpy as np
from numpy import ndarray

from ..aliases import Table
from ..errors import InputError, SolveError
from ..fem.gathering import arrays_of
from ..fem.space import Space
from ..fem.transfer import Transfer
from ..meshes.arrays import MeshArrays
from ..meshes.plex import build_finer
from ..meshes.refining import split_repeatedly
from ..parallel import kept_on_root
from ..problem.definition import Bounds, ControlProblem
from ..problem.memory import Footprint
from ..problem.memory_limit import memory_limit
from ..problem.time import SCHEMES
from ..stepping.discrete import Discrete
from ..stepping.horizon import Horizon
from .solution import cost_parts, of_interest, species_roles

Value = TypeVar("Value", float, np.ndarray)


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


def richardson_error(coarse: Value, fine: Value, fall: float) -> Value:
    """That of the `coarse` value, if the `fine` one has `fall` times as much."""
    return (coarse - fine) / (1 - fall)


def watched_rows(discrete: Discrete) -> list[int]:
    """The species whose errors are reported: those that count or are controlled. In the paper's
    model z only follows y."""
    roles = species_roles(discrete)
    if set(roles) <= {"y", "z"} and "y" in roles and roles["y"]["controlled"]:
        return [list(roles).index("y")]
    return list(map(list(roles).index, of_interest(roles)))


GOAL = 0.01  # the relative error of the final state for which a step is advised
_SPACE_ORDER = 2  # of linear elements


@dataclass(frozen=True)
class Simulated:
    space: Space
    cost: float
    final_state: ndarray
    watched: list[int]

    @classmethod
    def of(cls, horizon: Horizon) -> "Simulated":
        cost, rows = sum(cost_parts(horizon).values()), watched_rows(horizon.discrete)
        return cls(horizon.space, cost, horizon.end.state.copy(), rows)


def _simulate(problem: ControlProblem, control: ndarray, source: Space) -> Simulated:
    region = problem.bounds.region if problem.actuators else None  # it cuts their shapes
    discrete = Discrete(replace(problem, bounds=Bounds(region=region)))
    control = discrete.unknowns.carried(control, source)
    horizon = Horizon(discrete)
    horizon.solve(np.repeat(control, discrete.time.steps // len(control), axis=0))
    return Simulated.of(horizon)


def _richardson(coarse: Simulated, fine: Simulated, order: int) -> dict[str, float]:
    """The coarse result's errors: of the cost, with its sign, and relative ones, of the cost and
    of the worst species."""
    fall, state = 2.0**-order, fine.final_state[fine.watched]
    carried = Transfer(coarse.space, fine.space)(coarse.final_state[fine.watched])
    fields = np.array([richardson_error(carried, state, fall), state])
    errors, sizes = np.sqrt(fine.space.inner_products(fields, fields))
    cost_error = richardson_error(coarse.cost, fine.cost, fall)
    scale = max(abs(coarse.cost - cost_error), fine.cost)
    return {
        "cost": cost_error,
        "cost_relative": abs(cost_error) / scale if scale else 0.0,
        "final_state_relative": float((errors / np.where(sizes, sizes, np.inf)).max()),
    }


def discretization_errors(
    problem: ControlProblem, control: ndarray, space: Space, known: Mapping[int, Simulated]
) -> Table:
    """Simulates the same control with half the step, and on a mesh refined once.

    Either estimate may be out of reach. It is then None, and `failure` says why. `known` has what
    is simulated already on the problem's time grid, by the number of refinements.
    """
    time, missing = problem.time, {}

    @cache
    def simulated(scheme: str, parts: int) -> Simulated:
        if (scheme, parts) == (time.scheme, 1) and 0 in known:
            return known[0]
        grid = replace(time, scheme=scheme, step=time.step / parts)
        return _simulate(replace(problem, time=grid), control, space)

    def in_time(scheme: str) -> dict[str, float]:
        return _richardson(simulated(scheme, 1), simulated(scheme, 2), SCHEMES[scheme].order)

    def in_space(scheme: str) -> dict[str, float]:
        fine = known.get(1) or _simulate(refined(problem, 1), control, space)
        return _richardson(simulated(scheme, 1), fine, _SPACE_ORDER)

    def step_for_goal(scheme: str, errors: dict[str, float]) -> float:
        shrink = (errors["final_state_relative"] / GOAL) ** (1 / SCHEMES[scheme].order)
        return time.step / max(math.ceil(shrink), 1)

    found: Table = {}
    for name, estimate in (("time", in_time), ("space", in_space)):
        try:
            found[name] = estimate(time.scheme)
        except (ValueError, RuntimeError) as failure:  # ours, or Firedrake's on carrying a field
            found[name], missing[name] = None, str(failure)
    steps = {}
    if found["time"]:
        steps[time.scheme] = step_for_goal(time.scheme, found["time"])
        if time.scheme != "sdirk2" and found["time"]["final_state_relative"] > GOAL:
            with suppress(InputError, SolveError):
                steps["sdirk2"] = step_for_goal("sdirk2", in_time("sdirk2"))

    def larger(measure: str) -> str | None:
        return None if missing else max(found, key=lambda name: found[name][measure])

    errors = found | {
        "dominant": larger("final_state_relative"),
        "dominant_in_cost": larger("cost_relative"),
        "advised_steps": steps,
    }
    if missing:
        errors["failure"] = "; ".join(f"in {name}, {cause}" for name, cause in missing.items())
    return errors
