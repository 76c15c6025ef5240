"""The second-order check of a control, and the bound on its distance to a local minimum."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass

import numpy as np
from numpy import ndarray

from ..aliases import Comm, Table
from ..errors import SolveError
from ..functionals.do import DoFunctional
from ..optimizers.iterate import Iterate, evaluate
from ..parallel import largest
from ..problem import checks
from ..problem.definition import ControlProblem
from ..stepping.discrete import Discrete
from ..stepping.horizon import Horizon
from .bfgs import bfgs_delta
from .controls import control_rows
from .discretization_error import discretization_errors
from .eigenvalues import Eigenvalue, smallest_eigenvalue
from .refinement import refined
from .solution import Solution, control_space, cost_parts

_GRADIENT_ERROR = 1e-9


@dataclass(frozen=True)
class CertificateOptions:
    refine: int = 0
    bfgs: bool = False
    max_hessian_actions: int = 2000

    def __post_init__(self) -> None:
        checks.make_builtin(self)
        checks.count("refine", self.refine, least=0)
        checks.count("the limit on Hessian actions", self.max_hessian_actions, least=1)


def _verdict(free: Eigenvalue | None) -> str:
    if free is None:
        return "no_free_nodes"
    if free.value <= 0:
        return "not_positive"
    return "positive" if free.converged else "eigensolver_not_converged"


def _held(point: Iterate, tikhonov: float, comm: Comm) -> ndarray:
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


def second_order_check(
    discrete: Discrete,
    control: ndarray,
    max_actions: int,
    callback: Callable[[str], object],
    *,
    on_all: bool = True,
) -> Table:
    horizon = Horizon(discrete)
    functional, space, comm = DoFunctional(horizon), control_space(horizon), discrete.space.comm
    point = evaluate(functional, space, space.clip(control), rough=False)
    movable = np.broadcast_to(np.less(space.lower, space.upper), control.shape)
    free = movable & ~_held(point, discrete.objective.tikhonov, comm)
    random = discrete.actuation.random(len(control))
    free_nodes, all_nodes = (space.total(int(mask.sum())) for mask in (free, movable))

    def delta(name: str, nodes: ndarray, limit: int) -> Eigenvalue | None:
        def action(direction: ndarray) -> ndarray:
            callback(name)
            smooth = functional.hessian_action(direction)
            return space.add_l1_curvature(smooth, point.control, direction)

        return smallest_eigenvalue(action, space, nodes, random, limit)

    on_free = delta("delta on the free nodes", free, max_actions)
    # The bound does not rest on this one, so it gets less effort.
    everywhere = on_free if all_nodes == free_nodes else None
    if on_all and all_nodes > free_nodes:
        everywhere = delta("delta on all nodes", movable, max(max_actions // 3, 1))
    verdict = _verdict(on_free)
    bound = 0.0 if verdict == "no_free_nodes" else None
    if on_free and verdict == "positive":
        bound = 2 * point.zeta_norm / on_free.value
    return {
        "verdict": verdict,
        "zeta_norm": point.zeta_norm,
        "delta_free": on_free and on_free.value,
        "delta_all": everywhere and everywhere.value,
        "error_bound": bound,
        "control_norm": space.norm(point.control),
        "free_nodes": free_nodes,
        "all_nodes": all_nodes,
        "eigensolver": {
            "free": on_free and asdict(on_free),
            "all": everywhere and asdict(everywhere),
        },
    }


def certificate_figures(
    problem: ControlProblem,
    given: Solution,
    options: CertificateOptions,
    callback: Callable[[str], object],
) -> Table:
    """The contents of certificate.json, less its wording."""
    discrete = Discrete(problem)
    space, control = discrete.space, control_rows("the control", given, discrete)
    checked, horizon = control, Horizon(discrete)
    horizon.solve(control_space(horizon).clip(control))
    cost = sum(cost_parts(horizon).values())
    is_runs_own = abs(cost - given.cost) <= 1e-6 * cost or horizon.is_negligible(cost + given.cost)
    del horizon
    if options.refine:
        discrete = Discrete(refined(problem, options.refine))
        checked = discrete.actuation.carried(control, space)
    figures = second_order_check(discrete, checked, options.max_hessian_actions, callback)
    del discrete, checked
    callback("time and space errors")
    figures |= {
        "cost": cost,
        "matches_run": is_runs_own,
        "refine": options.refine,
        "discretization_error": discretization_errors(problem, control, space),
    }
    if options.bfgs:
        callback("BFGS estimate")
        with suppress(SolveError):  # it starts from u = 0, whose state need not exist
            figures["delta_bfgs"] = bfgs_delta(problem)
    return figures
