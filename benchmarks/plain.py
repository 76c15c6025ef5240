"""The model as a competent Firedrake user would write it: Newton and MUMPS on the mixed space,
and the stock tape. It shares no form with the package, only the projected initial value."""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake import avg, dot, grad, jump
from firedrake.adjoint import Control, ReducedFunctional

from fhn_firedrake.functionals.tapes import private_tape
from fhn_firedrake.stepping.discrete import Discrete

DEFAULT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
# The first Jacobian's factorisation preconditions all later solves, forward and adjoint.
REUSED = {
    "ksp_type": "gmres",
    "ksp_rtol": 1e-9,
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "petsc",
    "pc_factor_mat_ordering_type": "amd",
    "snes_lag_preconditioner": -2,
    "snes_lag_preconditioner_persists": True,
}


def plain_functional(discrete: Discrete, parameters: dict[str, Any] = DEFAULT) -> Any:
    """For the bundled channel cases, which have a Dirichlet inlet and natural targets."""
    model, time, objective = discrete.problem.model, discrete.time, discrete.problem.objective
    mesh, tau, velocity = model.mesh, fd.Constant(time.step), discrete.operators.velocity
    scalars = fd.FunctionSpace(mesh, "DG", 1, variant="equispaced")
    state, old, start = (fd.Function(scalars * scalars) for _ in range(3))
    for dat, values in zip(start.dat, discrete.dynamics.initial, strict=True):
        dat.data[:] = values
    u, n, edge = fd.Function(scalars), fd.FacetNormal(mesh), fd.FacetArea(mesh)
    dx, dS, inlet = fd.dx(degree=4), fd.dS(degree=4), fd.ds(1, degree=4)
    lumped = fd.dx(scheme="KMV", degree=1)
    entering = (abs(dot(velocity, n)) - dot(velocity, n)) / 2

    def transport(d: Any, v: Any, w: Any, given: Any) -> Any:
        return (
            (d * dot(grad(v), grad(w)) + dot(velocity, grad(v)) * w) * dx
            + d * 6 / edge * jump(v) * jump(w) * dS
            - d * (dot(avg(grad(v)), jump(w, n)) + dot(avg(grad(w)), jump(v, n))) * dS
            + jump(v) * jump(entering * w) * dS
            + (v - given) * (d * 12 / edge * w - d * dot(grad(w), n) + entering * w) * inlet
            - d * dot(grad(v), n) * w * inlet
        )

    (y, z), (w, r) = fd.split(state), fd.TestFunctions(state.function_space())
    c1, c2, c3, epsilon, d_y, d_z, y_in, z_in = map(
        fd.Constant,
        (
            model.c1,
            model.c2,
            model.c3,
            model.epsilon,
            model.d_y,
            model.d_z,
            *model.dirichlet[1].values(),
        ),
    )
    residual = (
        ((y - old[0]) / tau + c1 * y * (y - c2) * (y - 1) + z) * w * dx
        + ((z - old[1]) / tau + epsilon * (z - c3 * y)) * r * dx
        + transport(d_y, y, w, y_in)
        + transport(d_z, z, r, z_in)
        - u * w * lumped
    )
    solver = fd.NonlinearVariationalSolver(
        fd.NonlinearVariationalProblem(residual, state), solver_parameters=parameters
    )

    def march(controls: list) -> Any:
        state.assign(start)
        for control in controls:
            old.assign(state)
            u.assign(control)
            solver.solve()
            yield state

    controls = [fd.Function(scalars) for _ in range(time.steps)]
    until = (
        objective.tracking.natural_until if objective.tracking else objective.terminal.natural_at
    )
    natural = [each.copy(deepcopy=True) for each in march(controls[: round(until / time.step)])]
    targets = natural + [fd.Function(state.function_space())] * (time.steps - len(natural))
    with private_tape() as tape:
        cost = 0
        for control, target, _ in zip(controls, targets, march(controls), strict=True):
            form = fd.Constant(objective.tikhonov / 2) * control**2 * lumped
            if objective.tracking:
                form += dot(state - target, state - target) / 2 * dx
            cost += time.step * fd.assemble(form)
        if objective.terminal:
            cost += fd.assemble(dot(state - natural[-1], state - natural[-1]) / 2 * dx)
        return ReducedFunctional(cost, [Control(each) for each in controls], tape=tape)


def smooth_control(discrete: Discrete, seed: int) -> np.ndarray:
    """An admissible control that has nothing to do with the previous one."""
    x1, x2 = discrete.space.vertices.reshape(-1, 2).T
    phase, bounds = np.random.default_rng(seed).uniform(0, 6, 3), discrete.problem.bounds
    t = np.array(discrete.time.times[1:])[:, None]
    wave = np.sin(x1 / 4 + phase[0]) * np.cos(x2 + phase[1]) * np.cos(5 * t + phase[2])
    return (bounds.lower + bounds.upper) * np.maximum(wave, 0) * np.exp(-x1 / 30)
