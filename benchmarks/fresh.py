"""One piece of work by one solver, set-up included, in this new process.

The clock starts after the imports, and before the mesh is made.

usage: fresh.py SOLVER CASE [GOAL]
"""

import contextlib
import json
import sys
import time
from typing import Any

from common import loaded

# isort: split
import numpy as np
import scipy.optimize
from common import cost_and_gradient, fast
from firedrake.adjoint import MinimizationProblem, TAOSolver
from firedrake.petsc import PETSc
from plain import plain_functional
from tuned import TunedFunctional

from fhn_firedrake.api import optimize
from fhn_firedrake.fem.space import Space
from fhn_firedrake.stepping.discrete import Discrete

_MAX_PEER_SOLVES = 50


class Finished(Exception):
    pass


def first_gradient(solver: str, problem: Any) -> dict[str, float]:
    """At u = 0, where the plain model's tape is recorded."""
    zero = np.zeros((problem.time.steps, 3 * problem.model.mesh.num_cells()))
    if solver == "plain":
        peer = plain_functional(problem)
        cost, _ = float(peer.reduced.functional), peer.gradient()
    else:
        functional = fast(Discrete(problem)) if solver == "ours" else TunedFunctional(problem)
        cost, _ = cost_and_gradient(functional, zero)
    return {"cost": cost}


def l_bfgs_b(solver: str, problem: Any, watch: Any) -> None:
    """In variables in which the Euclidean inner product is the controls' own."""
    peer = plain_functional(problem) if solver == "plain" else TunedFunctional(problem)
    steps, bounds = problem.time.steps, problem.bounds
    root = np.tile(np.sqrt(problem.time.step * Space(problem.model.mesh).vertex_weights), steps)

    def cost(x: np.ndarray) -> tuple[float, np.ndarray]:
        is_recorded = solver == "plain" and not x.any()
        value = (
            peer.reduced.functional if is_recorded else peer.value((x / root).reshape(steps, -1))
        )
        watch(float(value))
        return float(value), peer.gradient().ravel() * root

    limits = scipy.optimize.Bounds(bounds.lower * root, bounds.upper * root)
    options = {"ftol": 0, "gtol": 0, "maxcor": 20}
    scipy.optimize.minimize(
        cost, 0 * root, jac=True, bounds=limits, method="L-BFGS-B", options=options
    )


def tao(problem: Any, watch: Any) -> None:
    """With the l2 Riesz map: on this uniform mesh it is the controls' own up to a factor, which
    the method scales away, and unlike the consistent L2 map it suits nodal bounds."""
    reduced = plain_functional(problem).reduced
    reduced.eval_cb_post = lambda cost, _: watch(cost)
    for control in reduced.controls:
        control.riesz_map = "l2"
    limits = [(problem.bounds.lower, problem.bounds.upper)] * problem.time.steps
    parameters = {
        "tao_type": "bqnls",
        "tao_gatol": 0,
        "tao_grtol": 0,
        "tao_bqnls_mat_lmvm_hist_size": 20,
    }
    TAOSolver(MinimizationProblem(reduced, bounds=limits), parameters).solve()


def to_goal(solver: str, problem: Any, goal: float) -> dict[str, float]:
    found = {"solves": 0, "cost": np.inf}

    def watch(cost: float, solves: int | None = None) -> None:
        found.update(cost=float(cost), solves=solves or found["solves"] + 1)
        if cost <= goal or (solver != "ours" and found["solves"] == _MAX_PEER_SOLVES):
            raise Finished

    with contextlib.suppress(Finished, PETSc.Error):  # TAO wraps what a callback raises
        if solver == "ours":
            optimize(problem, callback=lambda row: watch(row["cost"], row["state_solves"]))
        elif solver == "tao":
            tao(problem, watch)
        else:
            l_bfgs_b(solver, problem, watch)
    return found


solver, case, *goal = sys.argv[1:]
started = time.perf_counter()
problem = loaded(case)
found = to_goal(solver, problem, float(goal[0])) if goal else first_gradient(solver, problem)
print(json.dumps(found | {"seconds": time.perf_counter() - started}))
