"""Gradients and Hessian actions against plain Firedrake, which they must agree with."""

from statistics import median
from typing import Any

import numpy as np
from common import cost_and_gradient, discretized, fast, table, timed
from plain import DEFAULT, REUSED, plain_functional, smooth_control

from fhn_firedrake.functionals.do import TapedFunctional
from fhn_firedrake.stepping.discrete import Discrete

SPREAD = {
    "Example 1": ("spacetime", {}),
    "v_max = 0": ("spacetime", {"flow.v_max": 0}),
    "v_max = 128": ("spacetime", {"flow.v_max": 128}),
    "excited front": ("spacetime", {"dirichlet.inlet.y": 1, "initial.y": {"strip": [0, 10]}}),
    "d = 0.001": ("spacetime", {"model.d_y": 1e-3, "model.d_z": 1e-3}),
    "Example 2, h = 0.5": ("terminal", {"domain.h": 0.5}),
}


def difference(found: Any, expected: Any) -> float:
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))


def plain(discrete: Discrete, parameters: dict[str, Any] = DEFAULT) -> TapedFunctional:
    functional = TapedFunctional(
        discrete.space, discrete.time.step, plain_functional(discrete, parameters)
    )
    functional.gradient()  # builds the adjoint solver
    return functional


def fast_seconds(
    discrete: Discrete, gradient: str = "od", repeats: int = 9
) -> tuple[float, float, Any]:
    """The median time, the sweeps per step, and the result at the control with seed 0."""
    functional, operators = fast(discrete, gradient), discrete.operators
    cost_and_gradient(functional, smooth_control(discrete, 99))
    solvers = operators.state, operators.od if gradient == "od" else operators.transposed
    before = sum(solver.iteration.sweeps for solver in solvers)
    runs = [
        timed(cost_and_gradient, functional, smooth_control(discrete, s))
        for s in reversed(range(repeats))
    ]
    sweeps = sum(solver.iteration.sweeps for solver in solvers) - before
    return median(run[0] for run in runs), sweeps / (2 * repeats * discrete.time.steps), runs[-1][1]


def compared(discrete: Discrete, peer: TapedFunctional) -> tuple[float, float, float, float]:
    """The peer's seconds, ours, our sweeps, and how far the results differ."""
    slow, (cost, gradient) = timed(cost_and_gradient, peer, smooth_control(discrete, 0))
    seconds, sweeps, found = fast_seconds(discrete)
    gap = max(difference(found[0], cost), difference(found[1], gradient))
    assert gap < 1e-6, gap  # plain Newton stops at a relative residual of 1e-8
    return slow, seconds, sweeps, gap


def floor(discrete: Discrete) -> float:
    """One pair of triangular solves per step, forward and backward."""
    load, out = np.ones((2, discrete.space.size))
    blocks = [*discrete.operators.state.blocks, *discrete.operators.od.blocks]

    def solves() -> None:
        for block in blocks:
            for _ in range(discrete.time.steps):
                block.solve(load, out, out)

    return median(timed(solves)[0] for _ in range(5))


def gradient() -> None:
    row = table(
        "One cost and gradient",
        ["case", "plain, s", "ours, s", "ratio", "sweeps per step", "over the floor", "difference"],
    )
    for name, (case, settings) in SPREAD.items():
        discrete = discretized(case, settings)
        peers = {name: DEFAULT} | (
            {"the same, plain reusing its LU": REUSED} if not settings else {}
        )
        for label, parameters in peers.items():
            slow, seconds, sweeps, gap = compared(discrete, plain(discrete, parameters))
            row(
                label,
                slow,
                seconds,
                round(slow / seconds),
                sweeps,
                seconds / floor(discrete),
                f"{gap:.0e}",
            )

    short = discretized("terminal", {"time.end": 0.2, "terminal.natural_at": 0.1})
    slow, _, _, gap = compared(short, plain(short))
    discrete = discretized("terminal")
    slow *= discrete.time.steps / short.time.steps
    seconds, sweeps, _ = fast_seconds(discrete, repeats=3)
    label = "Example 2, h = 0.125 (plain from 4 steps)"
    row(
        label, slow, seconds, round(slow / seconds), sweeps, seconds / floor(discrete), f"{gap:.0e}"
    )


def hessian() -> None:
    discrete = discretized("spacetime")
    control, direction = smooth_control(discrete, 0), smooth_control(discrete, 1)
    stock, ours = plain(discrete), fast(discrete, "do")
    for functional in (stock, ours):
        cost_and_gradient(functional, control)
        functional.hessian_action(control)
    slow, expected = timed(stock.hessian_action, direction)
    seconds = median(timed(ours.hessian_action, direction)[0] for _ in range(9))
    gap = difference(ours.hessian_action(direction), expected)
    assert gap < 1e-6, gap
    row = table(
        "The fast tape on Example 1", ["work", "against", "theirs, s", "the tape's, s", "ratio"]
    )
    row("Hessian action", "the stock tape", slow, seconds, f"{slow / seconds:.0f} times faster")
    od, do = (fast_seconds(discrete, name, repeats=15)[0] for name in ("od", "do"))
    row("cost and gradient", "OD", od, do, f"{do / od:.2f} times as long")
