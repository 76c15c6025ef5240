"""Weights that vary, and a target that is held."""

import math
from dataclasses import replace

import firedrake as fd
import pytest
from helpers import SCHEMES, assert_derivatives_are_right, excited

import fhn_firedrake as fhn


def at_rest(objective, rate=0, **time):
    """y = x1 e^(rate t) on [0, 2], where nothing moves."""
    model = fhn.Model(fd.IntervalMesh(8, 2), initial={"y": "x1"}, d_y=0, kinetics=[f"{rate} * y"])
    return fhn.ControlProblem(model, objective, fhn.TimeGrid(1, 0.05, "sdirk2", **time))


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("weight", "integral"),
    [
        ("x1 > 1", 7 / 3),
        ("x1 * t", 2),
        ("t", 4 / 3),
        (fhn.Strip(0.5, 1, 3), 7 / 8),
        (lambda t: 2 * t, 8 / 3),
    ],
)
def test_the_misfit_is_the_weighted_integral(weight, integral):
    problem = at_rest(fhn.Objective(fhn.Misfit(weight_y=weight), fhn.Misfit(weight_y="x1 < 1")))
    parts = fhn.simulate(problem).summary["cost_parts"]
    assert [parts["tracking"], parts["terminal"]] == pytest.approx([integral / 2, 1 / 6])


def test_a_strip_thinner_than_a_cell_counts():
    objective = fhn.Objective(terminal=fhn.Misfit(y="x1 + 1", weight_y=fhn.Strip(1.01, 1.02)))
    assert fhn.simulate(at_rest(objective)).cost == pytest.approx(0.01 / 2)


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("tracking", "terminal", "message"),
    [
        ("x1 - 0.001", 1, "tracking.weight_y is negative at x1 = 0$"),
        ("x1 * (0.9 - t)", 1, "tracking.weight_y is negative for t = 0.91"),
        (1, fhn.Strip(0, 1, -1), "terminal.weight_y is negative"),
        (1, "t", "terminal.weight_y cannot depend on t"),
        (1, lambda t: t, "terminal.weight_y cannot depend on t"),
        ("x1 > 60", 0, "there is no misfit"),
    ],
)
def test_a_wrong_weight_is_refused(tracking, terminal, message):
    with pytest.raises(ValueError, match=message):
        objective = fhn.Objective(fhn.Misfit(weight_y=tracking), fhn.Misfit(weight_y=terminal))
        fhn.simulate(at_rest(objective))


@pytest.mark.parametrize("snapshots", [None, 4])
@pytest.mark.parametrize("until", [0, 0.5, 1])
def test_the_held_target_is_the_natural_state_at_that_time(until, snapshots):
    objective = fhn.Objective(fhn.Misfit(natural_until=until, then="hold"))
    held = math.exp(-until)

    def primitive(t):  # of (e^-t - held)^2
        return -math.exp(-2 * t) / 2 + 2 * held * math.exp(-t) + held**2 * t

    cost = fhn.simulate(at_rest(objective, rate=-1, snapshots=snapshots)).cost
    assert cost == pytest.approx(4 / 3 * (primitive(1) - primitive(until)), rel=3e-3, abs=1e-15)


def test_mpc_with_a_whole_horizon_holds_the_same_target():
    misfit = fhn.Misfit(natural_until=0.2, then="hold", weight_y="x1 * t")
    problem = at_rest(fhn.Objective(misfit, tikhonov=0.1), rate=-1)
    planned = fhn.mpc(problem, horizon=20, apply=7)
    assert planned.cost == pytest.approx(fhn.optimize(problem).cost, rel=1e-6)


def test_there_must_be_a_state_to_hold():
    with pytest.raises(ValueError, match="needs tracking.natural_until"):
        fhn.Objective(fhn.Misfit(then="hold"))


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_derivatives_with_weights_that_vary(scheme):
    tracking = fhn.Misfit(natural_until=0.2, then="hold", weight_y="(x1 > 2.5) * (1 + t * x2)")
    objective = fhn.Objective(tracking, fhn.Misfit(y=0.1, weight_z="x1"), 0.01)
    problem = excited(scheme, objective=objective)
    assert_derivatives_are_right(replace(problem, time=replace(problem.time, snapshots=3)))
