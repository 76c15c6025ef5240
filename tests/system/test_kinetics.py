"""Users' kinetics, against SciPy, closed forms and the stock tape."""

import math
from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
import ufl
from helpers import (
    SCHEMES,
    assert_derivatives_are_right,
    excited,
    functional,
    l2_error,
    orders,
    wavy,
)
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import fhn_firedrake as fhn
from fhn_firedrake.errors import SolveError

pytestmark = pytest.mark.two_ranks
ALIEV_PANFILOV = {
    "y": "k*y*(y - a)*(1 - y) - y*z",
    "z": "(0.002 + 0.2*z/(y + 0.3))*(-z - k*y*(y - a - 1))",
}
NUMBERS = {"k": 8, "a": 0.15}
# As text, and for SciPy.
KINETICS = {
    "rational": (
        ALIEV_PANFILOV,
        lambda t, y, z: (
            8 * y * (y - 0.15) * (1 - y) - y * z,
            (0.002 + 0.2 * z / (y + 0.3)) * (-z - 8 * y * (y - 1.15)),
        ),
    ),
    "exponential, in time": (
        {"y": "(1 - y)*exp(z) - y", "z": "sin(3*t) + y^2.5 - tanh(z)"},
        lambda t, y, z: ((1 - y) * math.exp(z) - y, math.sin(3 * t) + y**2.5 - math.tanh(z)),
    ),
    "piecewise": (
        {"y": "where(y < 0.5, y, 1 - y) - a*max(z, 0.2)", "z": "abs(y - 0.6)"},
        lambda t, y, z: (min(y, 1 - y) - 0.15 * max(z, 0.2), abs(y - 0.6)),
    ),
}


def uniform(kinetics, end, steps, scheme="sdirk2", **initial):
    model = fhn.Model(
        fd.UnitIntervalMesh(4), initial=initial, kinetics=kinetics, parameters=NUMBERS
    )
    return fhn.ControlProblem(
        model, fhn.Objective(fhn.Misfit()), fhn.TimeGrid(end, end / steps, scheme)
    )


def value(function):
    return fd.assemble(function * fd.dx)


@pytest.mark.parametrize("name", KINETICS)
def test_a_uniform_state_follows_the_ode(name):
    text, rates = KINETICS[name]
    exact = solve_ivp(lambda t, s: rates(t, *s), (0, 2), [0.3, 0.1], rtol=1e-12, atol=1e-14).y[
        :, -1
    ]
    results = [fhn.simulate(uniform(text, 2, steps, y=0.3, z=0.1)) for steps in (40, 160)]
    coarse, fine = (np.abs([value(r.y[-1]), value(r.z[-1])] - exact).max() for r in results)
    assert coarse < (2 / 40) ** 2 and fine < (2 / 160) ** 2
    # At a kink, the error depends on where in a step it falls.
    assert name == "piecewise" or coarse / fine == pytest.approx(16, rel=0.1)


def test_a_fisher_front_is_of_second_order():
    """Ablowitz and Zeppetella's travelling wave, of speed 5 / sqrt(6)."""
    wave = "(1 + exp((x1 - 10)/sqrt(6) - 5*t/6))^-2"

    def error(n):
        mesh, sides = fd.IntervalMesh(10 * n, 30), dict.fromkeys([1, 2], {"y": wave})
        model = fhn.Model(
            mesh, initial={"y": wave}, dirichlet=sides, kinetics=lambda y, z: y * (1 - y)
        )
        problem = fhn.ControlProblem(
            model, fhn.Objective(fhn.Misfit()), fhn.TimeGrid(3, 1 / n, "sdirk2")
        )
        x1 = fd.SpatialCoordinate(mesh)[0]
        return l2_error(fhn.simulate(problem).y[-1], (1 + fd.exp((x1 - 10) / 6**0.5 - 2.5)) ** -2)

    assert orders([error(n) for n in (4, 8, 16)]) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.slow
def test_derivatives_with_rational_kinetics(scheme):
    kinetics = ALIEV_PANFILOV | {"z": f"{ALIEV_PANFILOV['z']} + t*x1*y^2/(1 + z^2)"}
    assert_derivatives_are_right(excited(scheme, 4, kinetics=kinetics, parameters=NUMBERS))


@pytest.mark.slow
def test_derivatives_with_one_species_and_snapshots():
    goal = fhn.Objective(fhn.Misfit(natural_until=0.2), fhn.Misfit(y=0.1), tikhonov=0.01)
    data = {"initial": {"y": "x1 / 6"}, "source": {}}
    assert_derivatives_are_right(
        excited(objective=goal, snapshots=2, kinetics="exp(-y) * (1 + t)", **data)
    )


@pytest.mark.slow
def test_rates_that_vary_in_three_dimensions_are_the_stock_tapes():
    model = fhn.Model(
        fd.UnitCubeMesh(2, 1, 1), initial={"y": "x1 * x3"}, kinetics=("exp(2*x2 - y) - z", "y*x3")
    )
    assert_derivatives_are_right(
        fhn.ControlProblem(
            model, fhn.Objective(fhn.Misfit()), fhn.TimeGrid(0.1, 0.1, "backward-euler")
        )
    )


@pytest.mark.parametrize(
    "kinetics",
    [
        {"y": "-9*y*(y - 0.02)*(y - 1) - z", "z": "0.1*(5*y - z)"},
        lambda y, z: (-fd.Constant(9) * y * (y - 0.02) * (y - 1) - z, 0.5 * y - 0.1 * z),
        lambda y, z, t: fd.dot(
            fd.as_matrix([[-9 * (y - 0.02) * (y - 1), -1], [0.5, -0.1]]), fd.as_vector([y, z])
        ),
    ],
    ids=["text", "function", "vector"],
)
def test_the_built_in_kinetics_are_one_among_others(kinetics):
    def figures(**model):
        od, space = functional(excited(**model), "od")
        control = wavy(od.horizon.discrete, 0)
        return od.value(control), space.norm(od.gradient()), space.norm(od.hessian_action(control))

    assert figures(kinetics=kinetics) == pytest.approx(figures(), rel=1e-8)


def test_parameters_reach_every_formula_of_a_problem():
    def cost(k, lam, /, **parameters):
        problem = excited(
            objective=fhn.Objective(fhn.Misfit(y=f"{k}*x1")), d_y=lam, parameters=parameters
        )
        bounds = fhn.Bounds(f"-{k}", 0, f"x1 < {lam}")
        problem = replace(problem, bounds=bounds, optimizer=fhn.Optimizer(max_iterations=0))
        return fhn.optimize(problem, start=f"-{lam}").cost

    assert cost("K", "lambda", k=0.1, Lambda=3) == pytest.approx(cost(0.1, 3), rel=1e-9)
    with pytest.raises(ValueError, match="tracking.y uses 'k', which is unknown"):
        cost("k", 3)


def test_a_stiff_rate_is_solved():
    """Backward Euler's step for y' = -1e6 y^2 is the root of a quadratic."""
    result = fhn.simulate(uniform("-1e6*y^2", 1, 1, "backward-euler", y=1))
    assert value(result.y[-1]) == pytest.approx((math.sqrt(1 + 4e6) - 1) / 2e6, rel=1e-8)


@pytest.mark.parametrize(
    ("rate", "start", "step"),
    [("1/y", 0, 1), ("sqrt(0.55 - t)", 0, 6), ("-2 + 0*max(log(y), 0)", 0.5, 3), ("y^2", 4, 1)],
)
def test_a_rate_without_a_solution_names_its_step(rate, start, step):
    with pytest.raises(SolveError, match=f"at step {step} .* smaller time step"):
        fhn.simulate(uniform(rate, 1, 10, "backward-euler", y=start))


def test_an_infinite_slope_is_named():
    with pytest.raises(SolveError, match="adjoint solve failed at step 2 .* no finite derivative"):
        fhn.optimize(replace(uniform("-sqrt(y)", 1, 2), objective=fhn.Objective(fhn.Misfit(y=1))))


@pytest.mark.parametrize(
    ("rate", "step", "note"),
    [
        ("20*y*(1 - y)*(y - 0.2)", 0.5, "several solutions"),
        ("(y > 0.2) - y", 0.1, "jumps"),
        ("20*y*(1 - y)*(y - 0.2)", 0.1, ""),
    ],
)
def test_steps_that_may_have_several_solutions_get_a_note(rate, step, note):
    problem = uniform(rate, 1, round(1 / step), "backward-euler")
    notes = fhn.simulate(problem, 2).summary["notes"]
    assert [note in each for each in notes] == [True] * bool(note)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"kinetics": ("y", "z"), "c1": 2}, "model.c1 belongs to the built-in"),
        ({"kinetics": {"z": "y"}}, "has the key 'y', which is unknown"),
        (
            {"kinetics": "y - z", "initial": {}, "source": {}, "dirichlet": {}},
            "kinetics.y uses 'z', which is unknown",
        ),
        ({"kinetics": lambda y, z: y - z}, "uses z, and no rate of z"),
        ({"kinetics": "-y"}, "initial.z is given, but the kinetics have no rate for z"),
        ({"kinetics": ("k*y", 0)}, "'k', which is unknown"),
        ({"kinetics": ("x3", 0)}, "uses x3"),
        ({"kinetics": lambda y, z: (math.exp(y), z)}, "UFL's sin, exp"),
        ({"kinetics": lambda y, z: (y if y > 0 else 0, z)}, "UFL's sin, exp"),
        ({"kinetics": lambda y, z: (y, z, y)}, "those of y and z"),
        ({"kinetics": lambda y, z: (ufl.grad(y)[0], z)}, "values of the species"),
        ({"initial": {"y": "z"}}, "cannot depend on z"),
        ({"parameters": {"ka": 1, "KA": 2}, "c1": "Ka"}, "could be ka or KA"),
        ({"parameters": {"exp": 1}}, "formulas use already"),
        ({"parameters": {"k": math.nan}}, "finite"),
    ],
)
def test_wrong_kinetics_are_refused(model, message):
    with pytest.raises(ValueError, match=message):
        fhn.simulate(excited(**model))


@pytest.mark.parametrize("power", [1, 2])
def test_a_long_step_stays_on_its_side_of_a_pole(power):
    """The step's equation has a root near -1 too, beyond the pole that turns the state back."""
    result = fhn.simulate(uniform(f"-2 + 0.001/y^{power}", 1, 1, "backward-euler", y=1))
    root = brentq(lambda y: y + 1 - 0.001 / y**power, 1e-9, 1, xtol=1e-15)
    assert value(result.y[-1]) == pytest.approx(root, rel=1e-7)


def test_a_state_that_falls_into_a_pole_names_its_step():
    with pytest.raises(SolveError, match="at step 2 .* smaller time step"):
        fhn.simulate(uniform("-2 - 0.001/y", 0.9, 3, "backward-euler", y=1))


def test_a_removable_singularity_is_no_pole():
    """As in Hodgkin and Huxley's rates."""
    exact = solve_ivp(lambda t, y: -y / np.expm1(y), (0, 2), [0.7], rtol=1e-12, atol=1e-14).y[0, -1]
    result = fhn.simulate(uniform("-y/(exp(y) - 1)", 2, 40, y=0.7))
    assert exact < 0 and value(result.y[-1]) == pytest.approx(exact, abs=(2 / 40) ** 2)
