from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from helpers import (
    as_discrete,
    assert_derivatives_are_right,
    excited,
    functional,
    l2_error,
    orders,
    wavy,
)

import fhn_firedrake as fhn
from fhn_firedrake.errors import InputError
from fhn_firedrake.linear.anderson import Anderson
from fhn_firedrake.stepping.levels import levels_of

REVERSING = "0.3 + cos(9 * t)"


@pytest.mark.two_ranks
def test_a_bump_in_a_reversing_pulse_converges_at_second_order():
    errors = []
    for n in (20, 40, 80):
        mesh, bump = fd.IntervalMesh(5 * n, 12), {"y": "exp(-(x1 - 5)^2)"}
        sides = {1: {"y": 0}, 2: {"y": 0}}
        model = fhn.Model(mesh, 2, bump, sides, c1=0, epsilon=0, d_y=0, pulse="0.5 + 2*cos(6*t)")
        time = fhn.TimeGrid(1, 1 / n, "sdirk2")
        result = fhn.simulate(fhn.ControlProblem(model, fhn.Objective(fhn.Misfit()), time))
        (x1,), way = fd.SpatialCoordinate(mesh), 2 * (0.5 + np.sin(6) / 3)
        errors.append(l2_error(result.y[-1], fd.exp(-((x1 - fd.Constant(5 + way)) ** 2))))
    assert min(orders(errors)) > 1.9 and errors[-1] < 1e-3


@pytest.mark.slow
def test_derivatives_under_a_reversing_pulse():
    problem = excited("sdirk2", steps=3, pulse=REVERSING)
    assert_derivatives_are_right(problem)
    # Along this direction the remainder's term of fourth order is large.
    actuators = {"drip": fhn.Actuator(side=1), "all": fhn.Actuator()}
    assert_derivatives_are_right(replace(problem, actuators=actuators), largest=0.05)


def cost(problem):
    od, _ = functional(problem, "od")
    return od.value(wavy(od.horizon.discrete, 0))


@pytest.mark.two_ranks
def test_a_constant_pulse_scales_the_flow_and_a_function_is_as_its_formula():
    scaled = excited(velocity=["-6 * x2 * (2 - x2)", 0])
    assert cost(excited(pulse=-2)) == pytest.approx(cost(scaled), rel=1e-9)
    by_function = excited(pulse=lambda t: 0.3 + fd.cos(9 * t))
    assert cost(by_function) == pytest.approx(cost(excited(pulse=REVERSING)), rel=1e-9)


@pytest.mark.two_ranks
def test_few_levels_give_the_answer_of_one_for_each_stage(monkeypatch):
    problem = excited("sdirk2", steps=10, pulse=f"10 * ({REVERSING})", d_y=0, d_z=0.1)
    monkeypatch.setattr("fhn_firedrake.stepping.levels._WIDTHS", [0])
    exact = cost(problem)
    monkeypatch.setattr("fhn_firedrake.stepping.levels._WIDTHS", [0.7])
    assert cost(problem) == pytest.approx(exact, rel=1e-8)
    monkeypatch.setattr(Anderson, "most_sweeps", 0)
    assert cost(problem) == pytest.approx(exact, rel=1e-8)


def test_a_level_is_near_each_value_that_it_serves():
    values = 0.3 + np.cos(np.linspace(0, 9, 500))
    for wanted, share in ((1000, 0.14), (1, 0.5)):
        levels = levels_of(values, 0.01, wanted)
        assert all(abs(levels[s] - s) <= share * np.hypot(s, 0.01) for s in values)
    assert len(set(levels.values())) < 20


def test_mpc_and_snapshots_follow_the_pulse():
    problem = excited(steps=6, pulse=REVERSING)
    assert cost(excited(steps=6, snapshots=2, pulse=REVERSING)) == pytest.approx(cost(problem))
    assert fhn.mpc(problem, horizon=6, apply=2).cost == pytest.approx(
        fhn.optimize(problem).cost, rel=1e-3
    )


def test_a_plant_may_change_the_pulse_or_the_flow_alone():
    def plant(flow):
        settings = {
            "domain.h": 5,
            "flow.pulse": "t",
            "mpc": {"horizon": 2, "plant": {"flow": flow}},
        }
        problem = as_discrete("spacetime", settings)
        return problem._origin.plant, problem.model

    changed, model = plant({"pulse": 2})
    assert (changed.pulse, changed.velocity) == (2, model.velocity)
    assert plant({})[0].velocity is None
    changed, _ = plant({"velocity": [1, 0]})
    assert (changed.pulse, changed.velocity) == ("t", [1, 0])


def test_notes_on_a_reversal_and_on_a_pulse_that_the_steps_miss():
    def notes(pulse):
        return " ".join(fhn.simulate(excited(pulse=pulse)).summary["notes"])

    assert "enters through side 2" in notes(REVERSING) and "strays" not in notes(REVERSING)
    assert "enters" not in notes("2 + t") and "strays" in notes("1 + sin(20 * pi * t)")


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        ({"pulse": "x1"}, "cannot vary in space"),
        ({"pulse": "sqrt(0.25 - t)"}, "not finite at t = 0.3"),
        ({"pulse": 2, "velocity": None}, "there is none"),
    ],
)
def test_a_wrong_pulse_is_refused(model, cause):
    with pytest.raises(InputError, match=cause):
        fhn.simulate(excited(**model))
