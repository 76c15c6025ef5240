from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
import scipy.optimize
from helpers import SCHEMES, as_discrete, excited, orders, rows, tuned

import fhn_firedrake as fhn
from fhn_firedrake.problem.settings import CHOICES

SPARSE = {"domain.h": 1.25, "control.sparsity": 1 / 200}


def boxed(scheme="backward-euler", mu=0.02, **bounds):
    problem = excited(scheme)
    objective = replace(problem.objective, sparsity=mu)
    return replace(
        problem, objective=objective, bounds=fhn.Bounds(**{"lower": -1, "upper": 0.1} | bounds)
    )


# The values are from an independent NumPy solver of the same discrete problem.
@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("case", "settings", "uncontrolled", "optimum", "extremes"),
    [
        ("spacetime", {}, 2.465114189e-1, 5.61198e-2, (-0.2, 0)),
        ("terminal", {"domain.h": 0.5}, 2.718510888e-3, 6.737489e-4, (0, 0.0973)),
        ("terminal", SPARSE, 2.641878445e-3, 2.381027e-3, (0, 0.1949)),
    ],
)
def test_reference_values(case, settings, uncontrolled, optimum, extremes):
    result = fhn.optimize(as_discrete(case, settings | {"optimizer.tolerance": 1e-5}))
    control = result.summary["control"]
    assert result.status == "converged"
    assert result.summary["uncontrolled_cost"] == pytest.approx(uncontrolled, rel=1e-8)
    assert result.cost == pytest.approx(optimum, rel=1e-5)
    assert (control["min"], control["max"]) == pytest.approx(extremes, abs=1e-4)
    near = next(row for row in result.history if row["cost"] < optimum * (1 + 1e-4))
    assert near["state_solves"] <= (25 if case == "spacetime" else 45)


@pytest.mark.parametrize(("scheme", "within"), [("backward-euler", 2e-2), ("sdirk2", 1e-3)])
def test_the_closed_form_optimum(scheme, within):
    integral = "where(t < 0.25, 2*t, where(t < 0.75, 3*t - 2*t^2 - 0.125, 1))"
    problem = fhn.ControlProblem(
        fhn.Model(fd.UnitSquareMesh(1, 1), c1=0, epsilon=0),
        fhn.Objective(fhn.Misfit(y=f"{integral} + 1", weight_z=0), tikhonov=0.25, sparsity=0.25),
        fhn.TimeGrid(1, 1 / 100, scheme),
        fhn.Bounds(-2, 2),
        fhn.Optimizer(tolerance=1e-8),
    )
    result = fhn.optimize(problem)
    middles = np.array(result.times[1:]) - 0.005
    assert result.cost == pytest.approx(23 / 24, rel=within)
    assert np.abs(rows(result.control[1:]).T - np.clip(3 - 4 * middles, 0, 2)).max() < 2 * within


@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_method_reaches_one_optimum(scheme):
    variants = [{"method": "newton"}, {"gradient": "do"}, {"method": "newton", "gradient": "do"}]
    variants += [{"method": name, "preconditioner": "none"} for name in CHOICES["method"]]
    variants += [{key: value} for key in ("beta", "line_search") for value in CHOICES[key]]
    problem = boxed(scheme)
    results = [fhn.optimize(tuned(problem, tolerance=1e-7, **variant)) for variant in variants]
    assert {result.status for result in results} == {"converged"}
    # A simulation starts from no guess, so its own error is the same for each.
    costs = [fhn.simulate(problem, result).cost for result in results]
    assert costs == pytest.approx([costs[0]] * len(results), rel=1e-10)
    assert [result.cost for result in results] == pytest.approx(costs, rel=3e-9)


@pytest.mark.two_ranks
@pytest.mark.parametrize("method", CHOICES["method"])
@pytest.mark.parametrize(("lower", "upper"), [(-1, 0.1), (None, 0), (-1, -0.2), (None, None)])
def test_the_projection_formula_holds_at_the_vertices(method, lower, upper):
    result = fhn.optimize(tuned(boxed(lower=lower, upper=upper), method=method, tolerance=1e-8))
    u, p = rows(result.control[1:]), rows(result.p[:-1])
    shrunk = np.sign(p) * np.maximum(np.abs(p) - 0.02, 0)
    assert result.status == "converged" and result.stationarity <= 1.01e-8
    at_one_node = result.summary["zeta_norm"] / np.sqrt(0.1 * 0.5 / 3)
    assert u == pytest.approx(np.clip(-shrunk / 0.01, lower, upper), abs=at_one_node / 0.01 + 1e-12)
    assert np.array_equal(u, np.clip(u, lower, upper))
    assert set(u[np.abs(p) < 0.02 - 1e-7]) <= {np.clip(0, lower, upper)}


@pytest.mark.two_ranks
def test_a_region_and_bounds_that_vary():
    problem = boxed(lower="-t * x1", region="x1 < 2")
    result = fhn.optimize(tuned(problem, method="newton"))
    space = result.control[0].function_space()
    x1 = fd.Function(space).interpolate(fd.SpatialCoordinate(result.mesh)[0]).dat.data_ro
    u, lower = rows(result.control[1:]), -np.outer(result.times[1:], x1)
    assert result.status == "converged"
    assert not u[:, x1 > 2.01].any() and (u >= lower - 1e-14).all()
    assert result.summary["control"]["min"] == pytest.approx(-0.4 * 2)


@pytest.mark.parametrize(
    "objective",
    [fhn.Objective(fhn.Misfit(), sparsity=100), fhn.Objective(fhn.Misfit(natural_until=0.4))],
    ids=["large mu", "on target"],
)
def test_no_control_may_be_optimal_at_once(objective):
    result = fhn.optimize(excited(objective=objective))
    assert (result.status, result.iterations, result.stationarity) == ("converged", 0, 0)


@pytest.mark.parametrize("method", CHOICES["method"])
def test_no_tikhonov_term(method):
    problem = replace(boxed(), objective=fhn.Objective(fhn.Misfit()))
    found = fhn.optimize(tuned(problem, method=method, tolerance=1e-6))
    nearby = fhn.optimize(replace(problem, objective=fhn.Objective(fhn.Misfit(), tikhonov=1e-7)))
    assert found.status == "converged" and found.cost == pytest.approx(nearby.cost, rel=1e-4)


def test_iterations_grow_little_with_the_mesh():
    results = [
        fhn.optimize(as_discrete("terminal", {"domain.length": 60, "domain.h": h}))
        for h in (1.25, 0.625, 0.3125)
    ]
    counts = [result.iterations for result in results]
    assert {result.status for result in results} == {"converged"}
    assert 0 < max(counts) <= 1.5 * min(counts)


@pytest.mark.two_ranks
def test_a_start_from_another_mesh_saves_work():
    coarse = fhn.optimize(as_discrete("spacetime", {"domain.h": 2.5}))
    problem = as_discrete("spacetime", {"domain.h": 1.25})
    cold, warm = fhn.optimize(problem), fhn.optimize(problem, start=coarse)
    assert warm.history[0]["cost"] < cold.history[2]["cost"]
    assert warm.cost == pytest.approx(cold.cost, rel=1e-4)
    assert fhn.optimize(problem, start=cold).iterations == 0


@pytest.mark.parametrize("gradient", ["od", "od-same-index"])
def test_a_wrong_gradient_is_never_called_converged(gradient):
    result = fhn.optimize(
        tuned(excited(velocity=["1 + x1", 0]), gradient=gradient, max_iterations=100)
    )
    assert result.status != "converged" and result.stationarity > 1e-4


def test_three_dimensions_with_ufl_and_functions(capfd):
    mesh = fd.BoxMesh(3, 1, 1, 3, 1, 1)
    x = fd.SpatialCoordinate(mesh)
    flow = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(
        fd.as_vector([1 + x[2], 0, 0])
    )
    model = fhn.Model(mesh, flow, {"y": fd.exp(-x[0])}, {1: {"y": "x3 * t", "z": 0}})
    objective = fhn.Objective(fhn.Misfit(), tikhonov=0.1)
    bounds = fhn.Bounds(region=x[0] < 2)
    result = fhn.optimize(
        fhn.ControlProblem(model, objective, fhn.TimeGrid(0.2, 0.1, "backward-euler"), bounds)
    )
    assert result.status == "converged" and result.cost < result.summary["uncontrolled_cost"]
    assert result.summary["control"]["nonzero_fraction"] == pytest.approx(2 / 3)
    assert capfd.readouterr() == ("", "")


def test_sdirk_tends_to_the_known_limit():
    settings = {"terminal.natural_at": 0.5, "tracking": None, "time.scheme": "sdirk2"}
    costs = [
        fhn.simulate(as_discrete("spacetime", settings | {"time.step": 1 / n})).cost
        for n in (40, 80, 160)
    ]
    assert orders(np.diff(costs))[0] == pytest.approx(2, abs=0.2)
    assert costs[2] + (costs[2] - costs[1]) / 3 == pytest.approx(0.3637, abs=5e-5)


def test_an_epidemic_converges_though_the_error_of_its_cost_is_underestimated():
    steps, step = 30, 0.05
    model = fhn.Model(
        fd.IntervalMesh(8, 4),
        kinetics={"S": "-3*S*I - vaccine*S", "I": "3*S*I - I", "R": "I + vaccine*S"},
        initial={"S": 0.99, "I": 0.01},
        d_I=0.05,
        control_name="vaccine",
    )
    goal = fhn.Objective(fhn.Misfit(weight_I=10), tikhonov=0.5)
    time = fhn.TimeGrid(steps * step, step, "sdirk2")
    problem = fhn.ControlProblem(model, goal, time, fhn.Bounds(0, 0.6))
    result = fhn.optimize(tuned(problem, tolerance=1e-7))

    def rates(y, u):
        return np.array([-3 * y[0] * y[1] - u * y[0], 3 * y[0] * y[1] - y[1], 5 * y[1] ** 2])

    def cost(doses):
        """The medium is uniform. Kutta's rule, with the misfit as a third unknown."""
        y = np.array([0.99, 0.01, 0])
        for u in doses:
            b = rates(y + step / 2 * (a := rates(y, u)), u)
            y = y + step / 6 * (a + 4 * b + rates(y + step * (2 * b - a), u))
        return 4 * (y[2] + 0.5 / 2 * step * doses @ doses)

    best = scipy.optimize.minimize(cost, np.zeros(steps), bounds=[(0, 0.6)] * steps, tol=1e-12)
    assert result.status == "converged" and result.summary["state_solves"] < 50
    assert result.cost == pytest.approx(best.fun, rel=2e-3)
