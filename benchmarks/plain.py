"""The model as a competent Firedrake user would write it: Newton and MUMPS on the mixed space,
and the stock tape. It shares no form with the package, only the initial strip and the velocity."""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake import avg, dot, grad, jump
from firedrake.adjoint import Control, ReducedFunctional

from fhn_firedrake.fem.space import Space
from fhn_firedrake.fem.strips import project_strip
from fhn_firedrake.forms.fields import as_ufl
from fhn_firedrake.functionals.do import TapedFunctional
from fhn_firedrake.functionals.tapes import private_tape
from fhn_firedrake.problem.definition import ControlProblem
from fhn_firedrake.stepping.discrete import Discrete

MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
dx, lumped = fd.dx(degree=4), fd.dx(scheme="KMV", degree=1)


class Channel:
    """The terms of a bundled channel case, which has a Dirichlet inlet and natural targets."""

    def __init__(self, problem: ControlProblem) -> None:
        model, objective = problem.model, problem.objective
        self.model, self.space = model, Space(model.mesh)
        self.pairs = self.space.functions * self.space.functions
        self.rate = fd.Constant(1 / problem.time.step)
        self.start = fd.Function(self.pairs)
        self.start.dat[0].data[:] = project_strip(self.space, model.initial["y"])
        misfit = objective.tracking or objective.terminal
        self.natural_steps = round((misfit.natural_until or misfit.natural_at) / problem.time.step)
        self.numbers = tuple(map(fd.Constant, (model.c1, model.c2, model.c3, model.epsilon)))

    def cubic(self, y: Any) -> Any:
        return self.numbers[0] * y * (y - self.numbers[1]) * (y - 1)

    def coupling(self, y: Any, z: Any) -> Any:
        """The linear part of FitzHugh-Nagumo's reaction."""
        (c3, epsilon), (w, r) = self.numbers[2:], fd.TestFunctions(self.pairs)
        return (z * w + epsilon * (z - c3 * y) * r) * dx

    def reaction(self, y: Any, z: Any) -> Any:
        w, r = fd.TestFunctions(self.pairs)
        if self.model.kinetics is None:
            return self.cubic(y) * w * dx + self.coupling(y, z)
        k, a = (fd.Constant(self.model.parameters[name]) for name in "ka")  # Aliev-Panfilov's
        recovery = (0.002 + 0.2 * z / (y + 0.3)) * (z + k * y * (y - a - 1))
        return ((k * y * (y - a) * (y - 1) + y * z) * w + recovery * r) * dx

    def linear_terms(self, y: Any, z: Any) -> Any:
        """All of a step but the reaction, the old state and the control."""
        model, mesh, (w, r) = self.model, self.model.mesh, fd.TestFunctions(self.pairs)
        velocity = fd.as_vector([as_ufl("", each, mesh, None) for each in model.velocity])
        n, edge, dS, inlet = (
            fd.FacetNormal(mesh),
            fd.FacetArea(mesh),
            fd.dS(degree=4),
            fd.ds(1, degree=4),
        )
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

        y_in, z_in = map(fd.Constant, model.dirichlet[1].values())
        return (
            self.rate * (y * w + z * r) * dx
            + transport(fd.Constant(model.d_y), y, w, y_in)
            + transport(fd.Constant(model.d_z), z, r, z_in)
        )


def plain_functional(problem: ControlProblem) -> TapedFunctional:
    """Recorded at u = 0."""
    channel, time, objective = Channel(problem), problem.time, problem.objective
    scalars, start, tests = channel.space.functions, channel.start, fd.TestFunction(channel.pairs)
    state, old, u = fd.Function(channel.pairs), fd.Function(channel.pairs), fd.Function(scalars)
    y, z = fd.split(state)
    residual = (
        channel.linear_terms(y, z)
        + channel.reaction(y, z)
        - channel.rate * dot(old, tests) * dx
        - u * tests[0] * lumped
    )
    solver = fd.NonlinearVariationalSolver(
        fd.NonlinearVariationalProblem(residual, state), solver_parameters=MUMPS
    )

    def march(controls: list) -> Any:
        state.assign(start)
        for control in controls:
            old.assign(state)
            u.assign(control)
            solver.solve()
            yield state

    controls = [fd.Function(scalars) for _ in range(time.steps)]
    natural = [each.copy(deepcopy=True) for each in march(controls[: channel.natural_steps])]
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
        reduced = ReducedFunctional(cost, [Control(each) for each in controls], tape=tape)
    space = channel.space
    return TapedFunctional(
        reduced, lambda row: [space.function(row)], time.step * space.vertex_weights
    )


def smooth_control(discrete: Discrete, seed: int) -> np.ndarray:
    """An admissible control that has nothing to do with the previous one."""
    x1, x2, *_ = discrete.space.vertices.reshape(discrete.space.size, -1).T
    phase, bounds = np.random.default_rng(seed).uniform(0, 6, 3), discrete.problem.bounds
    t = np.array(discrete.time.times[1:])[:, None]
    wave = np.sin(x1 / 4 + phase[0]) * np.cos(x2 + phase[1]) * np.cos(5 * t + phase[2])
    return (bounds.lower + bounds.upper) * np.maximum(wave, 0) * np.exp(-x1 / 30)
