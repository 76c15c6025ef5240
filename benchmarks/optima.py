"""The time to an optimum: against the peers, between our two methods, and as a whole process."""

import contextlib
import time
from collections.abc import Callable
from statistics import median
from typing import Any

import numpy as np
import scipy.optimize
from common import child, discretized, table
from derivatives import plain
from firedrake.adjoint import MinimizationProblem, TAOSolver
from firedrake.petsc import PETSc
from plain import DEFAULT, REUSED

import fhn_firedrake as fhn

_MAX_PEER_SOLVES = 50


class Finished(Exception):
    pass


def l_bfgs_b(peer: Any, discrete: Any) -> None:
    """In variables in which the Euclidean inner product is the controls' own."""
    shape, bounds = discrete.zero_control().shape, discrete.problem.bounds
    root = np.tile(np.sqrt(discrete.time.step * discrete.space.vertex_weights), shape[0])

    def cost(x: np.ndarray) -> tuple[float, np.ndarray]:
        return peer.value((x / root).reshape(shape)), peer.gradient().ravel() * root

    limits = scipy.optimize.Bounds(bounds.lower * root, bounds.upper * root)
    options = {"ftol": 0, "gtol": 0, "maxcor": 20}
    scipy.optimize.minimize(
        cost, 0 * root, jac=True, bounds=limits, method="L-BFGS-B", options=options
    )


def tao(peer: Any, discrete: Any) -> None:
    """With the l2 Riesz map: on this uniform mesh it is the controls' own up to a factor, which
    the method scales away, and unlike the consistent L2 map it suits nodal bounds."""
    for control in peer.reduced.controls:
        control.riesz_map = "l2"
    limits = [(discrete.problem.bounds.lower, discrete.problem.bounds.upper)] * discrete.time.steps
    parameters = {
        "tao_type": "bqnls",
        "tao_gatol": 0,
        "tao_grtol": 0,
        "tao_bqnls_mat_lmvm_hist_size": 20,
    }
    TAOSolver(MinimizationProblem(peer.reduced, bounds=limits), parameters).solve()


def peer_seconds(
    method: Callable, parameters: dict[str, Any], goal: float
) -> tuple[float, int, bool]:
    discrete = discretized("spacetime")
    peer, costs, times = plain(discrete, parameters), [], [time.perf_counter()]

    def watch(cost: float, _: Any) -> None:
        costs.append(cost)
        times.append(time.perf_counter())
        if cost <= goal or len(costs) == _MAX_PEER_SOLVES:
            raise Finished

    peer.reduced.eval_cb_post = watch
    with contextlib.suppress(Finished, PETSc.Error):  # TAO wraps what a callback raises
        method(peer, discrete)
    assert costs[-1] <= goal or len(costs) == _MAX_PEER_SOLVES
    return times[-1] - times[0], len(costs), costs[-1] <= goal


def first_row(result: Any, reached: Callable[[dict], bool]) -> tuple[float, int]:
    """The seconds, set-up included, and the state solves."""
    row = next(row for row in result.history if reached(row))
    return row["seconds"], row["state_solves"]


def optimum() -> None:
    goal = (1 + 1e-4) * fhn.optimize(fhn.load("spacetime", {"optimizer.tolerance": 1e-6})).cost
    runs = []
    for _ in range(5):
        result = fhn.optimize(fhn.load("spacetime"))
        seconds, solves = first_row(result, lambda row: row["cost"] <= goal)
        runs.append((seconds - result.summary["seconds"]["setup"], seconds))
    ours, with_setup = (median(column) for column in zip(*runs, strict=True))
    title = "From u = 0 to within 1e-4 of Example 1's optimum, after each one's set-up"
    row = table(title, ["solver", "seconds", "state solves", "ratio"])
    row(f"ours ({with_setup:.3g} s with its set-up)", ours, solves, 1)
    for label, method, parameters in (
        ("plain, L-BFGS-B", l_bfgs_b, DEFAULT),
        ("plain, TAO", tao, DEFAULT),
        ("plain reusing its LU, L-BFGS-B", l_bfgs_b, REUSED),
    ):
        seconds, solves, has_arrived = peer_seconds(method, parameters, goal)
        row(label, seconds, solves, f"{'' if has_arrived else 'over '}{seconds / ours:.0f}")


def methods() -> None:
    tolerances = (1e-2, 1e-4, 1e-6, 1e-8)
    header = [
        "case",
        "method",
        *(f"to {t:.0e}, s" for t in tolerances),
        "iterations",
        "state solves",
        "Hessian actions",
    ]
    row = table("CG and Newton, at h = 0.5", header)
    for case, mu in (
        ("spacetime", "0"),
        ("spacetime", "1/100"),
        ("terminal", "0"),
        ("terminal", "1/200"),
    ):
        for method in ("ncg", "newton"):
            settings = {"domain.h": 0.5, "control.sparsity": mu, "optimizer.method": method}
            settings |= {"optimizer.tolerance": 1e-8, "optimizer.max_iterations": 3000}
            result = fhn.optimize(fhn.load(case, settings))
            assert result.status == "converged"
            seconds = [
                first_row(result, lambda r, t=t: r["stationarity"] <= t)[0] for t in tolerances
            ]
            counts = (
                result.summary[key] for key in ("iterations", "state_solves", "hessian_actions")
            )
            row(f"{case}, μ = {mu}", method, *seconds, *counts)


def process() -> None:
    commands = (
        ("-c", "import firedrake"),
        ("-m", "fhn_firedrake", "solve", "spacetime", "--no-plots"),
    )
    runs = [[child(*command)[0] for command in commands] for _ in range(6)][1:]
    bare, whole = (median(column) for column in zip(*runs, strict=True))
    row = table(
        "The whole process", ["import firedrake, s", "fhn solve spacetime --no-plots, s", "ratio"]
    )
    row(bare, whole, whole / bare)
