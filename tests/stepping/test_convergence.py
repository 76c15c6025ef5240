"""Manufactured solutions. The forcing is derived from the strong form, by UFL."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from firedrake import cos, div, dot, exp, grad, pi, sin
from helpers import functional, l2_error, orders

import fhn_firedrake as fhn

C1, C2, C3, EPSILON = 9, 0.02, 5, 0.1
SIDES = (1, 2, 3, 4)


def rate(field, t):
    time = ufl.variable(t)
    return ufl.algorithms.expand_derivatives(ufl.diff(field(time), time))


def manufactured(mesh, time, y, z, p=None, q=None, d=1.0, speed=1.0, u=None, omega=0.0):
    """The problem whose state is (y, z) under the control u, and whose adjoint is (p, q)."""
    x = fd.SpatialCoordinate(mesh)
    flow, diffusion = (
        fd.as_vector([fd.Constant(speed) * (1 + x[1] * (1 - x[1])), 0]),
        fd.Constant(d),
    )

    def left(field, t, sign=1):
        spread = diffusion * div(grad(field(t)))
        return sign * (rate(field, t) + dot(flow, grad(field(t)))) - spread

    def source_y(t):
        return left(y, t) + C1 * y(t) * (y(t) - C2) * (y(t) - 1) + z(t) - (u(t) if u else 0)

    def target_y(t):
        slope = C1 * (3 * y(t) ** 2 - 2 * (1 + C2) * y(t) + C2)
        return y(t) - (left(p, t, -1) + slope * p(t) - EPSILON * C3 * q(t))

    model = fhn.Model(
        mesh,
        flow,
        initial={"y": y, "z": z},
        dirichlet={side: {"y": y, "z": z} for side in SIDES},
        source={"y": source_y, "z": lambda t: left(z, t) + EPSILON * (z(t) - C3 * y(t))},
        d_y=d,
        d_z=d,
    )
    objective = fhn.Objective(fhn.Misfit())
    if p:
        objective = fhn.Objective(
            fhn.Misfit(target_y, lambda t: z(t) - (left(q, t, -1) + EPSILON * q(t) + p(t))),
            fhn.Misfit(lambda t: y(t) - p(t), lambda t: z(t) - q(t)),
            omega,
        )
    return fhn.ControlProblem(model, objective, time)


def fields(mesh, in_time):
    x1, x2 = fd.SpatialCoordinate(mesh)
    bubble = sin(pi * x1) * sin(pi * x2)
    return {
        "y": lambda t: 0.4 * in_time(t) * cos(2 * x1 + x2),
        "z": lambda t: 0.2 * in_time(t) * sin(x1 - 2 * x2),
        "p": lambda t: in_time(t) * bubble,
        "q": lambda t: 0.5 * in_time(t) * bubble,
    }


def errors(cells, time, in_time, **options):
    """Of y and z at the end, and of the hand-written p and q at the start."""
    mesh = fd.UnitSquareMesh(cells, cells)
    exact = fields(mesh, in_time)
    od, _ = functional(manufactured(mesh, time, **exact, **options), "od")
    od.value(od.horizon.discrete.zero_control())
    found = [*od.horizon.end.state, *list(od.adjoints())[-1].sum(axis=0)]
    times = map(fd.Constant, (time.end, time.end, 0, 0))
    return [
        l2_error(od.horizon.space.function(values), field(t))
        for values, field, t in zip(found, exact.values(), times, strict=True)
    ]


def varying(frequency):
    return lambda t: cos(fd.Constant(frequency) * t + 0.7)


@pytest.mark.parametrize(("d", "least"), [(1.0, 1.85), (1e-5, 1.5)])
def test_order_in_space(d, least):
    time = fhn.TimeGrid(0.2, 0.05, "backward-euler")
    found = orders([errors(cells, time, varying(0), d=d) for cells in (8, 16, 32)])[-1]
    assert least < found.min() and found.max() < 2.3


def test_order_in_time_of_state_and_adjoint():
    found = [
        errors(64, fhn.TimeGrid(0.25, 0.25 / n, "backward-euler"), varying(6), d=1.0)
        for n in (8, 16)
    ]
    assert orders(found)[-1] == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(("scheme", "order"), [("backward-euler", 1), ("sdirk2", 2)])
def test_order_in_time_with_moving_boundary_data(scheme, order):
    """The solution is linear in space, which leaves only the error in time."""
    mesh = fd.UnitSquareMesh(2, 2)
    x1, x2 = fd.SpatialCoordinate(mesh)

    def y(t):
        return 0.5 * sin(2 * t) * (1 + x1) / 2

    def z(t):
        return exp(-t) * x2

    exact_cost = (0.25 * (0.5 - np.sin(4) / 8) * 7 / 12 + (1 - np.exp(-2)) / 6) / 2
    found = []
    for steps in (80, 160):
        time = fhn.TimeGrid(1, 1 / steps, scheme)
        result = fhn.simulate(manufactured(mesh, time, y, z, d=0.05))
        found.append([l2_error(result.y[-1], y(1.0)), result.cost - exact_cost])
    assert orders(found)[0] == pytest.approx(order, abs=0.2)


def test_a_smooth_optimal_control_is_of_second_order_in_space():
    found = []
    for cells in (8, 16, 32):
        mesh = fd.UnitSquareMesh(cells, cells)
        exact, omega = fields(mesh, varying(0)), fd.Constant(0.1)

        def u(t, exact=exact, omega=omega):
            return -exact["p"](t) / omega

        problem = manufactured(
            mesh, fhn.TimeGrid(0.2, 0.05, "backward-euler"), **exact, u=u, omega=0.1
        )
        result = fhn.optimize(problem)
        found.append(l2_error(result.control[2], u(fd.Constant(0))))
    assert orders(found)[-1] == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("flow", [0, 3])
def test_a_front_travels_at_its_known_speed(flow):
    speed, steepness = flow + np.sqrt(4.5) * 0.96, np.sqrt(4.5)
    mesh = fd.RectangleMesh(200, 1, 20, 0.1)
    x1, _ = fd.SpatialCoordinate(mesh)

    def front(t):
        return 1 / (1 + exp(fd.Constant(steepness) * (x1 - 6 - fd.Constant(speed) * t)))

    model = fhn.Model(mesh, [flow, 0], {"y": front}, {1: {"y": front}}, epsilon=0)
    time = fhn.TimeGrid(1, 0.01, "sdirk2")
    result = fhn.simulate(fhn.ControlProblem(model, fhn.Objective(fhn.Misfit()), time))
    travelled = fd.assemble((result.y[-1] - result.y[0]) * fd.dx) / 0.1
    assert travelled == pytest.approx(speed, rel=1e-3)
    assert l2_error(result.y[-1], front(1.0)) < 1e-3
