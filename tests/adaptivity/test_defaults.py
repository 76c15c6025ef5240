"""With no option, results are the true ones."""

import math

import firedrake as fd
import numpy as np
import pytest
from scipy.optimize import minimize

import fhn_firedrake as fhn
from benchmarks import exact
from fhn_firedrake.adaptivity.packing import unpacked
from fhn_firedrake.forms.smoothing import smoothed
from fhn_firedrake.stepping.discrete import Discrete
from fhn_firedrake.stepping.horizon import Horizon

AT_THE_END = fhn.Objective(terminal=fhn.Misfit())


def amount(result):
    return fd.assemble(result.y[-1] * fd.dx)


def inert(mesh, step=0.25, actuators=None, **model):
    model = fhn.Model(mesh, **{"kinetics": {"y": 0}} | model)
    return fhn.ControlProblem(model, AT_THE_END, fhn.TimeGrid(1, step), actuators=actuators or {})


@pytest.mark.parametrize("kind", exact.KINDS, ids=lambda kind: kind.__name__)
def test_a_random_problem_is_right_and_its_estimate_is_no_less_than_half_its_error(kind):
    """In that front two degrees agree by chance, and in that jump the steps hide what they add."""
    result, error = exact.solved(kind, {"front": 7, "carried": 5}.get(kind.__name__, 0), None)
    assert result.status in ("simulated", "converged")
    assert error < 0.01 and error / 2 - 1e-6 <= result.summary["accuracy"]["cost_error"] <= 0.01


@pytest.mark.two_ranks
def test_a_stimulus_within_a_step_and_an_actuator_within_a_cell_keep_their_amounts():
    brief = inert(fd.UnitIntervalMesh(4), source={"y": "where(0.3 < t < 0.32, 100, 0)"})
    result = fhn.simulate(brief)
    assert amount(result) == pytest.approx(2) and len(result.y) == 5
    tip = fhn.Actuator("exp(-((x1 - 0.4) / 0.002)^2) / 0.002")
    result = fhn.simulate(inert(fd.UnitIntervalMesh(4), actuators={"tip": tip}), 1)
    assert amount(result) == pytest.approx(math.sqrt(math.pi), rel=0.01)
    assert result.y[0].function_space().dim() == 8


@pytest.mark.parametrize("wound", ["0.35 < x1 < 0.65", "0.4 < x1 < 0.45"])
def test_a_side_ends_where_its_condition_does(wound):
    """With so much diffusion, y is uniform, and is the length of the wound."""
    settings = dict.fromkeys(["tracking", "initial"]) | {
        "kinetics": {"y": 0},
        "model": {"d_y": 1e4},
        "terminal": {},
    }
    settings |= {"domain": {"length": 1, "height": 1, "h": 0.25}, "time": {"end": 1, "step": 0.5}}
    settings |= {"sides.wound": f"x2 < 0.001 and {wound}", "flux.wound.y": 1}
    start, end = map(float, wound.split("< x1 <"))
    assert fhn.simulate(fhn.load("nucleus", settings)).cost == pytest.approx(
        (end - start) ** 2 / 2, rel=1e-4
    )


def test_a_layer_at_a_wall_stays_positive_in_cells_that_are_far_wider():
    """A unit flux into a half-space, where the integral of y^2 is 8 (sqrt(2) - 1) / (3 sqrt(pi
    d))."""
    result = fhn.simulate(inert(fd.UnitSquareMesh(2, 2), flux={3: {"y": 1}}, d_y=1e-5))
    assert result.cost == pytest.approx(
        4 * (math.sqrt(2) - 1) / 3 / math.sqrt(math.pi * 1e-5), rel=0.01
    )
    assert min(y.dat.data_ro.min() for y in result.y) > -1e-2 and amount(result) == pytest.approx(1)
    assert result.summary["accuracy"]["levels"][-1]["state_cells"] < 600


def test_the_species_are_within_their_estimate_and_nearer_than_the_levels_own():
    """A decaying mode, by its means on the case's cells."""
    mesh = fd.UnitIntervalMesh(4)
    problem = inert(mesh, 0.5, initial={"y": "cos(pi*x1)"}, kinetics={"y": "-2*y"}, d_y=0.1)
    result, (x,) = fhn.simulate(problem), fd.SpatialCoordinate(mesh)
    means, rate = fd.FunctionSpace(mesh, "DG", 0), 2 + np.pi**2 / 10
    mode = fd.project(fd.cos(np.pi * x), means)
    errors = [
        fd.norm(fd.project(y, means) - math.exp(-rate * t) * mode)
        for t, y in zip(result.times, result.y, strict=True)
    ]
    assert max(errors[1:]) / fd.norm(mode) < result.summary["accuracy"]["state_error"] <= 0.01
    plain = Horizon(Discrete(problem, unpacked(result._resolution, problem)))
    plain.solve(plain.discrete.zero_control())
    true = math.exp(-2 * rate) / 4
    assert abs(result.cost - true) < abs(plain.cost - true) / 3


def test_robertsons_kinetics_find_their_layer_at_the_start():
    """It is 1e-4 of a step. The value is the published one."""
    rates = {"a": "1e4*b*c - 0.04*a", "b": "0.04*a - 1e4*b*c - 3e7*b^2", "c": "3e7*b^2"}
    model = fhn.Model(fd.UnitIntervalMesh(1), kinetics=rates, initial={"a": 1})
    goal = fhn.Objective(terminal=fhn.Misfit(weight_a=1))
    result = fhn.simulate(fhn.ControlProblem(model, goal, fhn.TimeGrid(40, 10)))
    assert result.status == "simulated"
    assert result.state["b"][-1].dat.data_ro == pytest.approx(9.1855e-6, rel=0.01)


def test_a_stiff_run_says_so_in_its_resolution():
    """Only a control makes it so, and one who replays another must solve the same equations."""
    problem = inert(fd.UnitIntervalMesh(1), kinetics={"y": "-1e9*y^3"})
    for dose in (0, 1000):
        again = Discrete(problem, unpacked(fhn.simulate(problem, dose)._resolution, problem))
        assert again.dynamics.is_split == (dose == 0)


def test_a_step_with_several_solutions_is_divided():
    result = fhn.simulate(
        inert(fd.UnitIntervalMesh(1), 1, kinetics={"y": "4*y*(1 - y^2)"}, initial={"y": 0.1})
    )
    assert amount(result) == pytest.approx((1 + 99 * math.exp(-8)) ** -0.5, rel=0.01)
    assert result.summary["notes"] == []


def test_the_gradient_sees_a_rate_that_jumps():
    """y' = 1 + 3 (y > 0.5) + u, with a control for each half of the time."""

    def cost(u):
        crossing = 0.5 / (1 + u[0])
        return (1 + u.mean() + 3 * (1 - crossing) - 5) ** 2 / 2 + u @ u / 4

    best = minimize(cost, [1.0, 1.0], bounds=[(0, None)] * 2)
    model = fhn.Model(fd.UnitIntervalMesh(1), kinetics={"y": "1 + 3*(y > 0.5)"})
    goal = fhn.Objective(terminal=fhn.Misfit(y=5), tikhonov=1)
    result = fhn.optimize(fhn.ControlProblem(model, goal, fhn.TimeGrid(1, 0.5)))
    assert result.status == "converged" and result.cost == pytest.approx(best.fun, rel=0.01)
    assert [u.dat.data_ro[0] for u in result.control[1:]] == pytest.approx(best.x, rel=0.02)


def test_an_optimum_that_holds_the_state_on_the_jump_of_a_sawtooth():
    """y' = 1 + mod(y, 1) + u is linear from 0 to 1, and no dose takes y below 0."""
    gains = (np.exp(0.5) - 1) * np.exp([1.5, 1, 0.5, 0])
    best = minimize(
        lambda u: (gains @ (1 + u)) ** 2 / 2 + u @ u / 4, [0.0] * 4, bounds=[(-1, None)] * 4
    )
    model = fhn.Model(fd.UnitIntervalMesh(1), kinetics={"y": "1 + mod(y, 1)"})
    goal = fhn.Objective(terminal=fhn.Misfit(y=0), tikhonov=1)
    result = fhn.optimize(fhn.ControlProblem(model, goal, fhn.TimeGrid(2, 0.5)))
    assert result.status == "converged" and result.cost == pytest.approx(best.fun, rel=0.01)


def test_a_condition_on_two_magnitudes_is_not_taken_for_a_floor():
    mesh = fd.UnitIntervalMesh(1)
    y = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(0.8)
    rate = fd.conditional(abs(y) <= abs(2 * y), 3 * fd.conditional(y > 0.5, y, 0), 7)
    assert fd.assemble(smoothed(rate, {y: 0.01}) * fd.dx) == pytest.approx(2.4)


def test_a_tiny_cost_is_held_to_itself_and_so_is_that_without_control():
    """The target is off from the decaying mode by 1e-4 of another."""
    target = "exp(-pi^2 * t / 10) * cos(pi*x1) + 1e-4"
    model = fhn.Model(
        fd.UnitIntervalMesh(2),
        initial={"y": "cos(pi*x1)"},
        kinetics={"y": 0},
        source={"y": -1},
        d_y=0.1,
    )
    result = fhn.simulate(
        fhn.ControlProblem(model, fhn.Objective(fhn.Misfit(y=target)), fhn.TimeGrid(1, 0.5)), 1
    )
    assert result.cost == pytest.approx(1e-8 / 2, rel=0.01)
    assert result.summary["uncontrolled_cost"] == pytest.approx(1 / 6, rel=0.01)
    assert result.summary["accuracy"]["uncontrolled_error"] < 0.01


@pytest.mark.estimated
def test_a_named_scheme_is_its_own_problem_and_says_how_far_off_it_is():
    model = fhn.Model(fd.UnitIntervalMesh(2), initial={"y": 1}, kinetics={"y": "-y"})
    result = fhn.simulate(
        fhn.ControlProblem(model, AT_THE_END, fhn.TimeGrid(1, 0.25, "backward-euler"))
    )
    assert result.cost == pytest.approx(1.25**-8 / 2) and result.status == "simulated"
    error = result.cost * 2 * np.e**2 - 1
    assert error < result.summary["accuracy"]["cost_error"] < 1.5 * error
    lost = fhn.Model(
        model.mesh, source={"y": "(0.3 < t < 0.32) * (0.4 < x1 < 0.41)"}, kinetics={"y": 0}
    )
    result = fhn.simulate(fhn.ControlProblem(lost, AT_THE_END, fhn.TimeGrid(1, 0.25, "sdirk2")))
    assert result.cost == 0 and result.summary["accuracy"]["cost_error"] >= 1


def test_mpc_and_the_reduced_functional_have_the_true_cost_too():
    model = fhn.Model(fd.UnitIntervalMesh(1), initial={"y": 1}, kinetics={"y": "3*y"})
    problem = fhn.ControlProblem(
        model, fhn.Objective(terminal=fhn.Misfit(), tikhonov=50), fhn.TimeGrid(2, 1)
    )
    result = fhn.mpc(problem, horizon=1)
    y, doses = 1, [u.dat.data_ro[0] for u in result.control[1:]]
    for u in doses:
        y = y * math.exp(3) + u * math.expm1(3) / 3
    assert result.cost == pytest.approx(y**2 / 2 + 25 * np.dot(doses, doses), rel=0.01)
    assert float(fhn.reduced_functional(problem).functional) == pytest.approx(
        math.exp(12) / 2, rel=0.01
    )
