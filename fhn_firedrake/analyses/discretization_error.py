"""How far the cost and the final state of a control are from those of the continuous problem."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy import ndarray

from ..problem.definition import Bounds, ControlProblem
from ..problem.time import SCHEMES
from ..stepping.discrete import Discrete
from ..stepping.horizon import Horizon
from ..stepping.space import Space
from .refinement import carry_rows, refined
from .solution import cost_parts

GOAL = 0.01  # the relative error of the final state for which a step is advised
_SPACE_ORDER = 2


@dataclass(frozen=True)
class _Simulated:
    space: Space
    cost: float
    final_y: ndarray


def _simulate(problem: ControlProblem, control: ndarray, source: Space) -> _Simulated:
    discrete = Discrete(replace(problem, bounds=Bounds()))
    if discrete.space.mesh is not source.mesh:
        control = carry_rows(control, source, discrete.space)
    horizon = Horizon(discrete)
    horizon.solve(np.repeat(control, discrete.time.steps // len(control), axis=0))
    return _Simulated(
        discrete.space, sum(cost_parts(horizon).values()), horizon.final_state[0].copy()
    )


def _richardson(coarse: _Simulated, fine: _Simulated, order: int) -> dict[str, float]:
    """The coarse result's errors: of the cost, with its sign, and relative ones."""
    factor = 2**order / (2**order - 1)
    coarse_y = carry_rows(coarse.final_y[None], coarse.space, fine.space)[0]
    fields = np.array([factor * (coarse_y - fine.final_y), fine.final_y])
    error, size = np.sqrt(fine.space.inner_products(fields, fields))
    cost_error = factor * (coarse.cost - fine.cost)
    scale = max(abs(coarse.cost - cost_error), fine.cost)
    return {
        "cost": cost_error,
        "cost_relative": abs(cost_error) / scale if scale else 0.0,
        "final_state_relative": float(error / size) if size else 0.0,
    }


def discretization_errors(
    problem: ControlProblem, control: ndarray, space: Space
) -> dict[str, Any]:
    """Simulates the same control with half the step, and on a mesh refined once."""
    time = problem.time

    def in_time(scheme: str) -> tuple[_Simulated, dict[str, float]]:
        coarse, fine = (
            _simulate(
                replace(problem, time=replace(time, scheme=scheme, step=step)), control, space
            )
            for step in (time.step, time.step / 2)
        )
        return coarse, _richardson(coarse, fine, SCHEMES[scheme].order)

    def step_for_goal(scheme: str, errors: dict[str, float]) -> float:
        shrink = (errors["final_state_relative"] / GOAL) ** (1 / SCHEMES[scheme].order)
        return time.step / max(math.ceil(shrink), 1)

    base, time_errors = in_time(time.scheme)
    steps = {time.scheme: step_for_goal(time.scheme, time_errors)}
    if time.scheme != "sdirk2" and time_errors["final_state_relative"] > GOAL:
        steps["sdirk2"] = step_for_goal("sdirk2", in_time("sdirk2")[1])
    space_errors = _richardson(base, _simulate(refined(problem, 1), control, space), _SPACE_ORDER)

    def larger(measure: str) -> str:
        return "time" if time_errors[measure] >= space_errors[measure] else "space"

    return {
        "time": time_errors,
        "space": space_errors,
        "dominant": larger("final_state_relative"),
        "dominant_in_cost": larger("cost_relative"),
        "advised_steps": steps,
    }
