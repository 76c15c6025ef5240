"""Carries out the plan's tasks, each on one core."""

import math
import time

import firedrake as fd
import numpy as np
from numpy import ndarray

from ..adaptivity.runs import control_space
from ..aliases import Table
from ..analyses.bfgs import bfgs_delta
from ..analyses.certificate import CertificateOptions, evaluated_at, second_order_check
from ..analyses.optimization import Optimization
from ..cases.case import BUNDLED, read_case
from ..fem.transfer import Transfer
from ..runs.loading import load_problem
from ..stepping.discrete import Discrete
from ..stepping.horizon import Horizon
from .plan import Continuation, ErrorStudy, Solve, Task
from .store import Store

SHOWN_TIME = {1: 0.75, 2: 1.0}
_CASES = {1: "spacetime.toml", 2: "terminal.toml"}
# The strip [2, 2.2], interpolated at the nodes of h = 0.125.
_INTERPOLATED_STRIP = "max(0, min(1, 8 * min(x1 - 1.875, 2.25 - x1)))"
_NEWTON_FROM = 1e-4  # below this omega_u the free set keeps changing, and CG is the faster


def _discrete(solve: Solve) -> Discrete:
    is_newton = solve.tolerance <= 1e-8 and solve.omega >= _NEWTON_FROM
    settings = {
        "time.scheme": "backward-euler",
        "domain.h": solve.h,
        "flow.v_max": solve.v_max,
        "model.c1": solve.c1,
        "control.tikhonov": solve.omega,
        "control.sparsity": solve.mu,
        "optimizer.method": "newton" if is_newton else "ncg",
        "optimizer.preconditioner": "none",
        "optimizer.stopping": solve.stopping,
        "optimizer.tolerance": solve.tolerance,
        "optimizer.max_iterations": solve.max_iterations,
    }
    if solve.strip == "interpolated":
        settings["initial.y"] = _INTERPOLATED_STRIP
    case = read_case(BUNDLED / _CASES[solve.example], settings)
    return Discrete(load_problem(case, fd.COMM_SELF))


def _solve(solve: Solve, store: Store, start: ndarray | None = None, keep: bool = False) -> None:
    """`keep` stores the whole control, and not only what the figures show."""
    if solve in store:
        return
    began, discrete = time.process_time(), _discrete(solve)
    job = Optimization(discrete, time.perf_counter(), by_gradient_alone=True)
    job.control = start
    solution = job.solution(job.run(lambda _: None))
    shown = discrete.time.index("the time shown", SHOWN_TIME[solve.example])
    arrays = {
        "cells": discrete.space.vertices,
        "u": solution.control[shown].dat.data_ro,
        "y": solution.y[shown].dat.data_ro,
    }
    figures = solution.summary | {
        "method": discrete.problem.optimizer.method,
        "steps": discrete.time.steps,
        "cpu_seconds": time.process_time() - began,
    }
    store.put(solve, figures, arrays | ({"control": job.control} if keep else {}))


def _continuation(task: Continuation, store: Store) -> list[Table]:
    for before, solve in zip((None, *task.solves), task.solves, strict=False):
        _solve(solve, store, None if before is None else store.array(before, "control"), keep=True)
    last = task.solves[-1]
    discrete = _discrete(last)
    horizon, step = Horizon(discrete), discrete.time.step
    space, is_tracking = control_space(horizon), bool(discrete.cost.running)

    def norms(pairs: ndarray, weight: float) -> dict[str, float]:
        squares = weight * discrete.space.inner_products(pairs, pairs).sum(axis=0)
        return dict(zip("yz", np.sqrt(squares).tolist(), strict=True))

    def states(control: ndarray) -> ndarray:
        horizon.solve(control)
        return np.array([record[-1] for record in horizon.states.forward()])

    reference_control = store.array(last, "control")
    reference, rows = states(reference_control), []
    for solve in task.solves:
        control, figures = store.array(solve, "control"), store.figures(solve)
        distances = norms(states(control) - reference, step)
        ends = [each.moments[-1] for each in horizon.backward()] if is_tracking else [horizon.end]
        differences = [at.state if at.natural is None else at.state - at.natural for at in ends]
        misfits = norms(np.array(differences), step if is_tracking else 1)
        # What sets this problem apart from the reference, against what the two solves left over.
        perturbation = (solve.omega - last.omega) * space.norm(control * space.free(control))
        leftover = figures["zeta_norm"] + store.figures(last)["zeta_norm"]
        distances |= {"u": space.norm(control - reference_control)}
        is_resolved = leftover <= 0.1 * perturbation
        rows.append({"misfits": misfits, "distances": distances, "resolved": is_resolved})
    return rows


def _error_study(task: ErrorStudy, store: Store) -> list[Table]:
    for solve in task.solves:
        _solve(solve, store, keep=True)
    fine, reference = _discrete(task.solves[-1]), store.array(task.solves[-1], "control")
    space, rows = control_space(Horizon(fine)), []
    options = CertificateOptions(max_hessian_actions=task.max_hessian_actions, sharp=True)
    for solve in task.solves[:-1]:
        coarse = _discrete(solve)
        carried = Transfer(coarse.space, fine.space)(store.array(solve, "control"))
        check = second_order_check(
            evaluated_at(fine, carried), options, lambda _: None, on_all=False
        )
        error = space.norm(carried - reference)
        rows.append(check | {"error": error, "delta_bfgs": bfgs_delta(coarse)})
    return rows


def carry_out(task: Task, store: Store) -> None:
    if isinstance(task, Solve):
        _solve(task, store)
        return
    began = time.process_time()
    missing = [solve for solve in task.solves if solve not in store]
    rows = (
        _continuation(task, store) if isinstance(task, Continuation) else _error_study(task, store)
    )
    solving = math.fsum(store.figures(solve)["cpu_seconds"] for solve in missing)
    store.put(task, {"rows": rows, "cpu_seconds": time.process_time() - began - solving}, {})
