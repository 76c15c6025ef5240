"""The second-order check of a control, and the bound on its distance to a local minimum."""

import math
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import partial

import numpy as np
from numpy import ndarray

from ..adaptivity.levels import fitted
from ..adaptivity.packing import unpacked
from ..adaptivity.runs import control_space
from ..aliases import Comm, OnStage, Table
from ..errors import SolveError
from ..forms.linearisation import is_smooth
from ..functionals.do import DoFunctional
from ..optimizers.iterate import Iterate, evaluate
from ..parallel import largest
from ..problem import checks
from ..problem.definition import ControlProblem
from ..stepping.curvature import Curvature
from ..stepping.discrete import Discrete
from ..stepping.horizon import Horizon
from ..stepping.resolution import Resolution
from .accuracy import resolved
from .bfgs import bfgs_delta
from .controls import control_rows
from .delta import Delta
from .discretization_error import GOAL, discretization_errors, refined
from .eigenvalues import Eigenvalue
from .solution import Solution

# Both are shares, and leave room above the 1e-10 to which each time step is solved.
_GRADIENT_ERROR, _COST_ERROR = 1e-9, 1e-6


@dataclass(frozen=True)
class CertificateOptions:
    refine: int = 0
    bfgs: bool = False
    max_hessian_actions: int = 2000
    sharp: bool = False

    def __post_init__(self) -> None:
        checks.make_builtin(self)
        checks.count("refine", self.refine, least=0)
        checks.count("the limit on Hessian actions", self.max_hessian_actions, least=1)


def _verdict(free: Eigenvalue | None) -> str:
    if free is None:
        return "no_free_nodes"
    if free.value <= 0:
        return "not_positive"
    is_shown = free.converged if free.test == "lanczos" else free.lower_limit > 0
    return "positive" if is_shown else "eigensolver_not_converged"


def _strongly_active(point: Iterate, tikhonov: float, comm: Comm) -> ndarray:
    """The nodes at a bound or at 0 that the gradient keeps there, by more than its own error.

    Where it does not push at all, the curvature decides whether they stay.
    """
    space, control, gradient = point.space, point.control, point.gradient
    terms = np.abs(gradient) + tikhonov * np.abs(control)
    error = _GRADIENT_ERROR * largest(comm, terms.max(initial=0))
    shifts = (-error, error, error * np.sign(gradient))  # the last tries a whole site
    stays = [space.zeta(control, gradient + shift) == 0 for shift in shifts]
    is_pushed = (gradient != 0) | (space.sparsity > 0)
    return ~space.free(control) & np.all(stays, axis=0) & is_pushed


def _error_bound(free: Eigenvalue | None, zeta_norm: float) -> float | None:
    if free is None:
        return 0.0
    if _verdict(free) != "positive":
        return None
    # Only Lanczos on the whole Hessian is sure to have brought its value near delta.
    return 2 * zeta_norm / (free.value if free.test == "lanczos" else free.lower_limit)


def _kinds(figures: Table) -> dict[str, str]:
    """What each figure about delta or an error is worth. Nothing is a bound across a switch."""
    names = "delta_free", "delta_all", "error_bound", "discretization_error", "delta_bfgs"
    kinds = {name: "estimate" for name in names if figures.get(name) is not None}
    for name, found in figures["eigensolver"].items():
        if found:
            kind = "bound" if found["test"] == "curvature" else "probable_bound"
            holds = figures["smooth_kinetics"]
            kinds[f"eigensolver.{name}.lower_limit"] = kind if holds else "estimate"
    return kinds


def evaluated_at(discrete: Discrete, control: ndarray) -> tuple[DoFunctional, Iterate]:
    horizon = Horizon(discrete)
    functional, space = DoFunctional(horizon), control_space(horizon)
    return functional, evaluate(functional, space, space.clip(control))


def second_order_check(
    at: tuple[DoFunctional, Iterate],
    options: CertificateOptions,
    callback: OnStage,
    on_all: bool = True,
) -> Table:
    functional, point = at
    horizon, space, least = functional.horizon, point.space, math.nan
    movable = np.broadcast_to(np.less(space.lower, space.upper), point.control.shape)
    free = movable & ~_strongly_active(point, horizon.discrete.cost.omega, horizon.space.comm)
    free_nodes, all_nodes = (space.total(int(mask.sum())) for mask in (free, movable))
    if not options.sharp:
        callback("curvature test")
        least = Curvature(horizon, functional.derivatives).least()

    def on(name: str, nodes: ndarray, limit: int) -> Eigenvalue:
        delta = Delta(functional, point, nodes, lambda: callback(f"delta on {name}"))
        return delta.by_lanczos(limit) if options.sharp else delta.by_curvature(limit, least)

    on_free = on("the free nodes", free, options.max_hessian_actions) if free_nodes else None
    # The bound does not rest on this one, so it gets less effort.
    everywhere = on_free if all_nodes == free_nodes else None
    if on_all and all_nodes > free_nodes:
        everywhere = on("all nodes", movable, max(options.max_hessian_actions // 3, 1))
    found = {"free": on_free, "all": everywhere}
    figures = {
        "verdict": _verdict(on_free),
        "zeta_norm": point.zeta_norm,
        **{f"delta_{name}": each and each.value for name, each in found.items()},
        "error_bound": _error_bound(on_free, point.zeta_norm),
        "control_norm": space.norm(point.control),
        "free_nodes": free_nodes,
        "all_nodes": all_nodes,
        "eigensolver": {name: each and asdict(each) for name, each in found.items()},
        "least_curvature": least if math.isfinite(least) else None,
        "smooth_kinetics": all(is_smooth(each.kinetics) for each in horizon.discrete.system.rates),
    }
    return figures | {"kinds": _kinds(figures)}


def _runs_own(problem: ControlProblem, given: Solution) -> Discrete:
    if resolution := unpacked(given._resolution, problem):
        return Discrete(problem, resolution)
    return resolved(problem, partial(control_rows, "the control", given))


def _at_like_resolution(problem: ControlProblem, own: Resolution) -> Discrete:
    mesh = fitted(problem, None, GOAL).mesh if problem.time.scheme == "auto" else problem.model.mesh
    return Discrete(problem, replace(own, mesh=mesh))


def certificate_figures(
    problem: ControlProblem, given: Solution, options: CertificateOptions, callback: OnStage
) -> Table:
    """The contents of certificate.json, less its wording."""
    discrete = _runs_own(problem, given)
    control = control_rows("the control", given, discrete)
    finer = refined(problem, options.refine) if options.refine else None  # first, as it may not fit
    functional, point = evaluated_at(discrete, control)
    cost, horizon = point.cost, functional.horizon
    # Its cost may be from a finer resolution, or from a solve that did not split the reaction off.
    found = given.summary.get("accuracy", {}) if discrete.steps.tableau.explicit else {}
    error = found.get("asked") or found.get("time")
    is_close = abs(cost - given.cost) <= max(_COST_ERROR, 2 * (error or 0)) * cost
    is_runs_own = is_close or horizon.is_negligible(cost + given.cost)
    callback("time and space errors")
    # They are those of the control as it was given, which the bounds may have clipped here.
    errors = discretization_errors(discrete, control, horizon if horizon.is_at(control) else None)
    if finer:
        del functional, point, horizon  # the arrays are freed before the next are made
        fine = _at_like_resolution(finer, discrete.resolution)
        functional, point = evaluated_at(fine, fine.unknowns.carried(control, discrete.case_space))
    figures = second_order_check((functional, point), options, callback)
    del functional, point
    figures |= {
        "cost": cost,
        "matches_run": is_runs_own,
        "refine": options.refine,
        "discretization_error": errors,
    }
    if options.bfgs:
        callback("BFGS estimate")
        with suppress(SolveError):  # it starts from u = 0, whose state need not exist
            figures["delta_bfgs"] = bfgs_delta(discrete)
    return figures | {"kinds": _kinds(figures)}
