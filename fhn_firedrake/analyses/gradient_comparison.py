"""The OD gradients against DO, on the user's problem."""

import math
import time
import tracemalloc
from dataclasses import replace

import numpy as np
from firedrake import Function
from numpy import ndarray

from ..adaptivity.runs import control_space
from ..aliases import OnStage, OnStep, Table
from ..functionals.protocol import Functional
from ..optimizers.controls import ControlSpace
from ..optimizers.iterate import Iterate
from ..problem.definition import ControlProblem
from ..problem.memory_limit import memory_limit
from ..stepping.discrete import Discrete
from ..stepping.horizon import Horizon
from .accuracy import resolved
from .gradient_refinement import refinement_study, relative
from .search import Search, functional_for
from .witness import Witness

VARIANTS = ("od", "od-same-index", "do")
_EPSILONS = 4.0 ** -np.arange(8)  # the last squared is 4e-9, about the steps' tolerance
_FITTED = slice(3, 6)  # of those: small enough for the order to show, and far above that tolerance
_NUDGE = 0.01  # a control that is small beside an excitation of 1


def _angle(space: ControlSpace, a: ndarray, b: ndarray) -> float:
    """In degrees. The arc cosine would lose small angles."""
    a, b = a * space.norm(b), b * space.norm(a)
    if space.norm(a) == 0:
        return math.nan
    return math.degrees(2 * math.atan2(space.norm(a - b), space.norm(a + b)))


def _differences(space: ControlSpace, gradient: ndarray, witness: ndarray) -> Table:
    rows = [(a[None], b[None]) for a, b in zip(gradient, witness, strict=True)]
    return {
        "relative_difference": relative(space, gradient, witness),
        "angle_degrees": _angle(space, gradient, witness),
        "relative_difference_by_step": [relative(space, a, b) for a, b in rows],
        "angle_by_step": [_angle(space, a, b) for a, b in rows],
    }


def _measured(
    discrete: Discrete, name: str, control: ndarray
) -> tuple[float, ndarray, dict[str, float]]:
    """The cost and gradient at `control`, reached from another control as in an optimisation."""

    def build(first: ndarray) -> Functional:
        functional = functional_for(Horizon(discrete), name)
        functional.value(first)
        return functional

    functional = build(control + _NUDGE)
    functional.gradient()
    started = time.perf_counter()
    cost, gradient = functional.value(control), functional.gradient()
    seconds = time.perf_counter() - started
    # Tracing is slow, so it comes last, when everything has been compiled.
    was_tracing = tracemalloc.is_tracing()
    tracemalloc.start()
    tracemalloc.reset_peak()
    before = tracemalloc.get_traced_memory()[0]
    try:
        build(control).gradient()
        peak = discrete.space.comm.allreduce(tracemalloc.get_traced_memory()[1] - before)
    finally:
        if not was_tracing:
            tracemalloc.stop()
    return cost, gradient, {"seconds": seconds, "megabytes": peak / 1e6}


def _taylor(
    functional: Functional, space: ControlSpace, control: ndarray, gradients: Table, on_step: OnStep
) -> Table:
    # Along the true gradient, and scaled unevenly in time.
    scales = np.random.default_rng(0).uniform(0.5, 1.5, (len(control), 1))
    direction = gradients["do-stock"] * scales
    direction *= _NUDGE / 2 * space.norm(np.ones_like(control)) / space.norm(direction)
    middle = functional.value(control)
    costs = []
    for eps in (*_EPSILONS, *-_EPSILONS):
        costs.append(functional.value(control + eps * direction))
        on_step(len(costs), 2 * len(_EPSILONS), None)
    ahead, behind = np.reshape(costs, (2, -1))
    central = (ahead - behind) / (2 * _EPSILONS)
    found = {}
    for name, gradient in gradients.items():
        slope = space.inner(gradient, direction)
        remainders = np.abs(ahead - middle - _EPSILONS * slope)
        tail = np.maximum(remainders[_FITTED], np.finfo(float).tiny)
        found[name] = {
            "taylor_remainders": remainders.tolist(),
            "taylor_order": float(np.polyfit(np.log(_EPSILONS[_FITTED]), np.log(tail), 1)[0]),
            "finite_difference_errors": np.abs(1 - slope / central).tolist(),
        }
    return found


def _optimization(like: Discrete, gradient: str, on_step: OnStep) -> Table:
    problem = replace(like.problem, optimizer=replace(like.problem.optimizer, gradient=gradient))
    discrete = Discrete(problem, like.resolution, like=like)
    costs: list[float] = []

    def report(iteration: int, iterate: Iterate) -> None:
        costs.append(iterate.cost)
        on_step(iteration, None, iterate.cost)

    outcome = (search := Search(Horizon(discrete))).run(None, report)
    return {
        "status": str(outcome.status),
        "cost": outcome.cost,
        "stationarity": search.stationarity(outcome.zeta_norm),
        "iterations": outcome.iterations,
        "state_solves": discrete.work.state_solves,
        "costs": costs,
    }


def _as_sources(discrete: Discrete, control: ndarray) -> ndarray:
    sources = []
    for index, row in enumerate(control):
        end = discrete.steps.times[discrete.steps.before(index + 1) - 1][-1]
        discrete.unknowns.add_source(rhs := np.zeros(discrete.system.shape), row, end)
        sources.append(discrete.transfer.projected(rhs.sum(axis=0)))
    return np.array(sources)


def gradient_figures(
    problem: ControlProblem, callback: OnStage, on_step: OnStep
) -> tuple[Table, dict[str, Function]]:
    """The contents of gradients.json, and root mean squares in time for the picture.

    `callback` gets each stage's name, and `on_step`, which is not collective, the steps within it.
    """
    discrete = resolved(problem, Discrete.zero_control)
    nodes = discrete.case_space
    discrete.footprint.check_stock_tape(memory_limit(nodes.comm))
    horizon = Horizon(discrete)
    space, fast = control_space(horizon), functional_for(horizon, "do")
    control = space.clip(discrete.zero_control())
    is_on_target = horizon.is_negligible(fast.value(control))
    if is_on_target:  # there would be no gradient to compare
        control = control + _NUDGE
    for matrices in ("od", "transposed"):
        discrete.dynamics.solver(matrices)  # before any clock runs

    callback("recording the stock tape")
    stock = Witness(discrete, control, on_step)
    figures: Table = {}
    gradients = {}
    for name in (*VARIANTS, "do-stock"):
        callback(f"gradient: {name}")
        cost, gradients[name], figures[name] = (
            stock.measured() if name == "do-stock" else _measured(discrete, name, control)
        )
        figures[name]["cost"] = cost
    del stock
    witness = gradients["do-stock"]
    callback("Taylor remainders")
    for name, taylor in _taylor(fast, space, control, gradients, on_step).items():
        figures[name] |= taylor
    for name in VARIANTS:
        callback(f"optimisation: {name}")
        figures[name] |= _differences(space, gradients[name], witness)
        figures[name]["optimization"] = _optimization(discrete, name, on_step)
    callback("refinement study")
    figures |= {
        "relative_difference": {name: figures[name]["relative_difference"] for name in VARIANTS},
        "at": f"u = {_NUDGE}" if is_on_target else "the admissible control nearest to 0",
        "scheme": "ark4" if problem.time.scheme == "auto" else problem.time.scheme,
        "times": problem.time.times[1:],
        "epsilons": _EPSILONS.tolist(),
        "od_is_transpose": discrete.system.transports.od_is_exact,
        "refinement": refinement_study(discrete.space.comm, on_step),
    }
    fields = {"do": witness} | {name: gradients[name] - witness for name in VARIANTS[:2]}
    if problem.actuators:  # on the mesh, amplitudes show as their loads
        fields = {name: _as_sources(discrete, rows) for name, rows in fields.items()}
    roots = {name: np.sqrt((rows**2).mean(axis=0)) for name, rows in fields.items()}
    return figures, {name: nodes.function(root) for name, root in roots.items()}
