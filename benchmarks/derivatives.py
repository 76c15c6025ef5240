"""Gradients and Hessian actions against the two Firedrake models, which they must agree with."""

from statistics import median
from typing import Any

import numpy as np
from common import cost_and_gradient, discretized, fast, table, timed
from plain import plain_functional, smooth_control
from tuned import TunedFunctional

from fhn_firedrake.stepping.discrete import Discrete

SPREAD = {
    "Example 1": ("spacetime", {}),
    "v_max = 0": ("spacetime", {"flow.v_max": 0}),
    "v_max = 128": ("spacetime", {"flow.v_max": 128}),
    "excited front": ("spacetime", {"dirichlet.inlet.y": 1, "initial.y": {"strip": [0, 10]}}),
    "d = 0.001": ("spacetime", {"model.d_y": 1e-3, "model.d_z": 1e-3}),
    "Example 2, h = 0.5": ("terminal", {"domain.h": 0.5}),
}
TYPED = {"kinetics": {"y": "-9*y*(y - 0.02)*(y - 1) - z", "z": "0.1*(5*y - z)"}, "model": None}
ALIEV_PANFILOV = {
    "parameters": {"k": 8, "a": 0.15},
    "kinetics.y": "k*y*(y - a)*(1 - y) - y*z",
    "kinetics.z": "(0.002 + 0.2*z/(y + 0.3))*(-z - k*y*(y - a - 1))",
    "model": None,
}


def difference(found: Any, expected: Any) -> float:
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))


def peers(discrete: Discrete) -> list[Any]:
    """The plain and the tuned model, each after its first gradient."""
    plain, tuned = plain_functional(discrete.problem), TunedFunctional(discrete.problem)
    plain.gradient()
    cost_and_gradient(tuned, discrete.zero_control())
    return [plain, tuned]


def fast_seconds(
    discrete: Discrete, gradient: str = "od", repeats: int = 9
) -> tuple[float, float, Any]:
    """The median time, the sweeps per step, and the result at the control with seed 0."""
    functional, stages = fast(discrete, gradient), discrete.dynamics
    cost_and_gradient(functional, smooth_control(discrete, 99))
    solvers = stages.solver(), stages.solver("od" if gradient == "od" else "transposed")
    before = sum(solver.iteration.sweeps for solver in solvers)
    runs = [
        timed(cost_and_gradient, functional, smooth_control(discrete, s))
        for s in reversed(range(repeats))
    ]
    sweeps = sum(solver.iteration.sweeps for solver in solvers) - before
    return median(run[0] for run in runs), sweeps / (2 * repeats * discrete.time.steps), runs[-1][1]


def peer_seconds(discrete: Discrete, peer: Any, ours: Any) -> tuple[float, float]:
    """The peer's seconds, and how far its result is from ours, at the control with seed 0."""
    seeds = range(5 if isinstance(peer, TunedFunctional) else 1)
    runs = [timed(cost_and_gradient, peer, smooth_control(discrete, s)) for s in reversed(seeds)]
    gap = max(map(difference, ours, runs[-1][1]))
    assert gap < 1e-6, gap  # the peers stop at a relative residual of 1e-8
    return median(run[0] for run in runs), gap


def floor(discrete: Discrete) -> float:
    """One pair of triangular solves per step, forward and backward."""
    load, out = np.ones((2, discrete.space.size))
    blocks = [
        b for name in ("matrices", "od") for b in discrete.dynamics.solver(name).blocks.values()
    ]

    def solves() -> None:
        for block in blocks:
            for _ in range(discrete.time.steps):
                block.solver.solve([load], [out])

    return median(timed(solves)[0] for _ in range(5))


def gradient() -> None:
    header = ["case", "plain, s", "tuned, s", "ours, s", "ratio to plain", "to tuned"]
    row = table(
        "Each further cost and gradient",
        [*header, "sweeps per step", "over the floor", "difference"],
    )

    def compare(name: str, discrete: Discrete, plain: float | None = None) -> None:
        seconds, sweeps, ours = fast_seconds(discrete, repeats=3 if plain else 9)
        others = [TunedFunctional(discrete.problem)] if plain else peers(discrete)
        times, gaps = zip(*(peer_seconds(discrete, peer, ours) for peer in others), strict=True)
        times = (plain, *times) if plain else times
        ratios = (each / seconds for each in times)
        row(name, *times, seconds, *ratios, sweeps, seconds / floor(discrete), f"{max(gaps):.0e}")

    for name, (case, settings) in SPREAD.items():
        compare(name, discretized(case, settings))
    short = discretized("terminal", {"time.end": 0.2, "terminal.natural_at": 0.1})
    slow, _ = peer_seconds(short, peers(short)[0], fast_seconds(short, repeats=1)[2])
    discrete = discretized("terminal")
    slow *= discrete.time.steps / short.time.steps
    compare("Example 2, h = 0.125 (plain from 4 steps)", discrete, slow)


def kinetics() -> None:
    header = ["kinetics", "case", "against", "theirs, s", "ours, s", "ratio"]
    row = table("Each further cost and gradient, with typed kinetics", header)
    for name in ("Example 1", "excited front"):
        case, settings = SPREAD[name]
        pair = discretized(case, settings), discretized(case, settings | TYPED)
        runs = [[fast_seconds(each) for each in pair] for _ in range(3)]
        built_in, typed = (median(run[0] for run in column) for column in zip(*runs, strict=True))
        assert max(map(difference, runs[0][0][2], runs[0][1][2])) < 1e-8
        ratio = f"{typed / built_in:.2f} times as long"
        row("the paper's", name, "the built-in", built_in, typed, ratio)
        discrete = discretized(case, settings | ALIEV_PANFILOV)
        (seconds, _, ours), plain = fast_seconds(discrete), plain_functional(discrete.problem)
        plain.gradient()
        slow, _ = peer_seconds(discrete, plain, ours)
        row("Aliev-Panfilov", name, "plain", slow, seconds, f"{slow / seconds:.3g} times faster")


def hessian() -> None:
    discrete = discretized("spacetime")
    control, direction = smooth_control(discrete, 0), smooth_control(discrete, 1)
    ours, others = fast(discrete, "do"), peers(discrete)
    for functional in (ours, *others):
        cost_and_gradient(functional, control)
        functional.hessian_action(control)
    seconds = median(timed(ours.hessian_action, direction)[0] for _ in range(9))
    row = table(
        "The fast tape on Example 1", ["work", "against", "theirs, s", "the tape's, s", "ratio"]
    )
    for name, peer in zip(("plain", "tuned"), others, strict=True):
        slow, expected = timed(peer.hessian_action, direction)
        gap = difference(ours.hessian_action(direction), expected)
        assert gap < 1e-6, gap
        row("Hessian action", name, slow, seconds, f"{slow / seconds:.3g} times faster")
    od, do = (fast_seconds(discrete, name, repeats=15)[0] for name in ("od", "do"))
    row("cost and gradient", "OD", od, do, f"{do / od:.2f} times as long")
