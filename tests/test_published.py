"""Values from the literature, as docs/published.md lists them."""

import math

import firedrake as fd
import numpy as np
import pytest
from helpers import orders

import fhn_firedrake as fhn

PULSE_SPEED = 0.5480462612
HEAT_COST = 36.425798


def front_position(y):
    """Where y last falls through a half, by the cells' means."""
    cells = fd.FunctionSpace(y.function_space().mesh(), "DG", 0)
    x, means = (
        fd.Function(cells).interpolate(each).dat.data_ro
        for each in (fd.SpatialCoordinate(cells.mesh())[0], y)
    )
    x, means = np.sort(x), means[np.argsort(x)]
    last = np.flatnonzero(means > 0.5)[-1]
    return np.interp(0.5, means[[last + 1, last]], x[[last + 1, last]])


def pulse_speed(h):
    """Carter, de Rijk and Sandstede (2016), whose z equation has eps (y - gamma z)."""
    model = fhn.Model(
        fd.IntervalMesh(round(300 / h), 300),
        initial={"y": fhn.Strip(0, 20)},
        d_z=0,
        kinetics={"y": "y*(y - a)*(1 - y) - z", "z": "eps*(y - gamma*z)"},
        parameters={"a": 0.0997212, "eps": 0.0021398784312, "gamma": 3.5},
    )
    time = fhn.TimeGrid(400, h, "sdirk2")
    y = fhn.simulate(fhn.ControlProblem(model, fhn.Objective(fhn.Misfit()), time)).y
    return (front_position(y[-1]) - front_position(y[round(250 / h)])) / 150


def heat_cost(n):
    """OPTPDE's mpdist2: the heat equation on a square of side 2, steered along its first mode."""
    mesh, weight, decay = fd.SquareMesh(2 * n, 2 * n, 2), 0.05, math.pi**2 / 2
    x1, x2 = fd.SpatialCoordinate(mesh)
    mode = fd.sin(math.pi * x1 / 2) * fd.sin(math.pi * x2 / 2)

    def state(t):  # under the optimal control, (e - e^t) mode / weight
        return (math.e / decay - fd.exp(t) / (1 + decay)) / weight

    def target(t):  # from the adjoint equation, with p = -weight u
        return (state(t) + fd.exp(t) + decay * (math.e - fd.exp(t))) * mode

    walls = dict.fromkeys([1, 2, 3, 4], {"y": 0})
    problem = fhn.ControlProblem(
        fhn.Model(mesh, initial={"y": state(0.0) * mode}, dirichlet=walls, kinetics={"y": 0}),
        fhn.Objective(fhn.Misfit(y=target), tikhonov=weight),
        fhn.TimeGrid(1, 1 / (2 * n), "sdirk2"),
        optimizer=fhn.Optimizer(tolerance=1e-7),
    )
    result = fhn.optimize(problem)
    assert result.status == "converged"
    return result.cost


def heater(n):
    """DOpElib's OPT/InstatPDE example 3, whose one amplitude is 1 - t."""
    mode, walls = "sin(x1) * sin(x2)", dict.fromkeys([1, 2, 3, 4], {"y": 0})
    target = f"{mode} * ((3 - 2*t - 3*exp(-2*t))/4 + 4/pi^2 + 8*(1 - t)/pi^2)"
    problem = fhn.ControlProblem(
        fhn.Model(fd.SquareMesh(n, n, math.pi), dirichlet=walls, kinetics={"y": 0}),
        fhn.Objective(fhn.Misfit(y=target), tikhonov=1),
        fhn.TimeGrid(1, 1 / n, "sdirk2"),
        optimizer=fhn.Optimizer(tolerance=1e-7),
        actuators={"heater": fhn.Actuator(mode)},
    )
    result = fhn.optimize(problem)
    assert result.status == "converged"
    middles = np.array(result.times[1:]) - 0.5 / n
    return result.cost, np.abs(result.actuators["heater"][1:] - (1 - middles)).max()


def test_the_optimum_of_one_actuator():
    costs, dose_errors = np.transpose([heater(n) for n in (8, 16, 32)])
    assert orders(costs - (26 / (3 * math.pi**2) + 1 / 6)) == pytest.approx(2, abs=0.2)
    assert orders(dose_errors) == pytest.approx(2, abs=0.3)


def test_the_speed_of_a_pulse():
    errors = [pulse_speed(h) - PULSE_SPEED for h in (1, 0.5, 0.25)]
    assert orders(errors) == pytest.approx(2, abs=0.2)


def test_the_optimal_cost_of_a_heat_equation():
    errors = [heat_cost(n) - HEAT_COST for n in (4, 8, 16)]
    assert orders(errors) == pytest.approx(2, abs=0.2)
