"""Optima to an accuracy that is asked for, which refines the control too."""

import gc
import re
from dataclasses import replace
from weakref import WeakSet

import firedrake as fd
import numpy as np
import pytest
from helpers import excited

import fhn_firedrake as fhn
from benchmarks import known
from fhn_firedrake.adaptivity.estimate import Aim, Change, Estimate
from fhn_firedrake.adaptivity.limits import Limits
from fhn_firedrake.adaptivity.refinement import Refinement
from fhn_firedrake.analyses.control_gain import moved
from fhn_firedrake.analyses.search import Search
from fhn_firedrake.functionals.od import OdFunctional
from fhn_firedrake.problem import memory
from fhn_firedrake.problem.steps import Steps
from fhn_firedrake.stepping.discrete import Discrete
from fhn_firedrake.stepping.horizon import Horizon


def solved_to(accuracy, problem, exact):
    """Returns the result, and its estimate over its true error."""
    result = fhn.optimize(problem, accuracy=accuracy)
    found, error = result.summary["accuracy"], abs(result.cost / exact - 1)
    assert result.status == "converged" and result.stationarity <= 1e-4
    assert error < accuracy and error / 2 - 1e-7 <= found["cost_error"] <= accuracy
    assert found["relative_to"] == "cost" and result.problem.time.scheme == "auto"
    return result, found["cost_error"] / error


def test_known_optima_are_reached_and_the_estimate_is_near_the_error():
    requests = (known.one_actuator, 1e-2), (known.one_actuator, 1e-3), (known.closed_form, 1e-3)
    ratios = [solved_to(share, *each())[1] for each, share in requests]
    assert np.median(ratios) < 3


@pytest.mark.two_ranks
@pytest.mark.parametrize("pulse", [None, "0.3 + cos(9 * t)"])
def test_operators_that_are_lent_to_other_steps_give_the_same_gradient(pulse):
    problem = excited("sdirk2", steps=2, pulse=pulse)
    lender, finer = Discrete(problem), moved(problem, None, 6)
    assert lender.system.transports.od_is_exact
    lent, own = (OdFunctional(Horizon(Discrete(finer, like=each))) for each in (lender, None))
    control = lent.horizon.discrete.zero_control() + 0.1
    assert lent.horizon.space is lender.space
    assert lent.value(control) == pytest.approx(own.value(control), rel=1e-9)
    assert lent.gradient() == pytest.approx(own.gradient(), rel=1e-6, abs=1e-9)


def test_a_strip_that_the_controls_cells_miss_is_found():
    result, _ = solved_to(1e-2, *known.thin_strip())
    assert result.summary["accuracy"]["levels"][0]["cells"] == 50
    assert result.mesh.num_cells() < 100  # uniform cells of the strip's width would be 1,000


@pytest.mark.two_ranks
@pytest.mark.parametrize("edge", [0.3, 0.1])
def test_a_region_ends_where_its_condition_does_even_within_the_first_cell(edge):
    result, _ = solved_to(1e-2, *known.region(edge))
    assert fhn.simulate(result.problem, result).cost == pytest.approx(result.cost, rel=1e-2)


def test_jumps_that_the_flow_carries():
    solved_to(0.02, *known.carried_jump(speed=0.2))
    solved_to(0.05, *known.steered_jump(speed=0.2))


def reachable(**changes):
    """The target is the state under the control x, and the control is free."""
    model = fhn.Model(fd.UnitIntervalMesh(4), kinetics={"y": 0}, d_y=0)
    goal = fhn.Objective(fhn.Misfit(y="x1 * t"))
    return replace(
        fhn.ControlProblem(model, goal, fhn.TimeGrid(1, 0.25), fhn.Bounds(-2, 2)), **changes
    )


def test_a_cost_of_zero_is_measured_against_the_state():
    result = fhn.optimize(reachable(), accuracy=1e-3)
    assert result.status == "converged" and result.cost < 1e-8
    assert result.summary["accuracy"]["relative_to"] == "uncontrolled_cost"
    result = fhn.simulate(reachable(), "x1")
    assert (result.status, result.summary["accuracy"]["relative_to"]) == ("simulated", "state")
    result = fhn.optimize(reachable(objective=fhn.Objective(fhn.Misfit())), accuracy=1e-3)
    assert (result.status, result.cost, result.summary["accuracy"]["cost_error"]) == (
        "converged",
        0,
        0,
    )


def test_an_error_that_is_within_its_aim_asks_for_no_refinement():
    """The cost is off by 0.5% + 0.6%, and the species by 0.9%, all of it in space."""
    errors = {"space": (0.005, 0.009), "time": (-0.006, 0.0)}
    changes = {n: Change(a, np.array([[b]]), np.array([b]), 1.0) for n, (a, b) in errors.items()}
    estimate = Estimate(1.001, 1.0, changes, is_extrapolated=False)
    assert estimate.excess(estimate.unmet(Aim(0.01, 0.01)), "space") == pytest.approx(0.5)
    assert estimate.excess(estimate.unmet(Aim(0.02, 0.003)), "space") == pytest.approx(3)


def assert_stopped(result, cause):
    found = result.summary["accuracy"]
    assert result.status == "accuracy_not_reached" and not found["trusted"]
    assert re.search(cause, " ".join(result.summary["notes"])) and found["cost_error"] is not None
    assert result.problem.time.steps == len(result.times) - 1
    assert fhn.simulate(result.problem, result).cost == pytest.approx(
        result.cost, rel=0.01 + found["cost_error"]
    )


def test_a_level_that_would_not_fit_in_memory_is_not_begun(monkeypatch):
    problem, _ = known.closed_form()
    room = memory.Footprint.of(replace(problem, time=fhn.TimeGrid(1, 1 / 40)), 8, 2).gib()
    with monkeypatch.context() as patch:
        patch.setenv(memory.OVERRIDE, str(room))
        result = fhn.optimize(problem, accuracy=1e-6)
    assert_stopped(result, "GiB of memory")
    assert 2 < result.problem.time.steps < 80


def test_a_level_is_optimised_without_the_states_of_those_before(monkeypatch):
    horizons, run, held = WeakSet(), Search.run, []

    def noting(search, *arguments):
        gc.collect()
        held.append(sum(each.stored_bytes for each in horizons if each is not search.horizon))
        horizons.add(search.horizon)
        return run(search, *arguments)

    monkeypatch.setattr(Search, "run", noting)
    fhn.optimize(known.cheap_control()[0], accuracy=0.1)
    assert len(held) > 2 and not any(held)


def test_steps_that_are_graded_in_many_pieces_share_a_few_lengths():
    steps, random = Steps.of(fhn.TimeGrid(1, 0.05, "ark4")).divided(4), np.random.default_rng(0)
    for _ in range(2):
        bends = random.uniform(size=2 * steps.count) ** 30
        finer = Refinement().steps(steps, bends, 0.1, steps.grid.steps)
        assert finer.count > steps.count and set(steps.edges) < set(finer.edges)
        steps = finer
    shared = {k * 2**n for k in (4, 6) for n in range(5)} - {96}
    assert {round(0.05 / length, 6) for length in steps.lengths} <= shared


def test_the_first_level_is_estimated_however_little_time_there_is():
    problem, _ = known.cheap_control()
    assert_stopped(fhn.optimize(problem, accuracy=1e-3, max_seconds=1e-3), "s allowed ran out")
    result = fhn.simulate(problem, accuracy=1e-6, max_seconds=1e-3)
    assert (
        result.status == "accuracy_not_reached" and result.summary["accuracy"]["cost_error"] > 1e-6
    )


def test_a_level_that_runs_out_of_time_keeps_its_iterate(monkeypatch):
    def spend(row):
        if row["level"] == 2:
            monkeypatch.setattr(Limits, "seconds_left", -1.0)

    result = fhn.optimize(known.cheap_control()[0], accuracy=1e-3, max_seconds=1e4, callback=spend)
    monkeypatch.undo()
    assert_stopped(result, "s allowed ran out")


@pytest.mark.parametrize(
    ("request_", "cause"),
    [({"accuracy": share}, "between 0 and 1") for share in (0, 1, -0.1, 5)]
    + [({"accuracy": share}, "finite number") for share in (np.nan, "1%", True)]
    + [
        ({"max_seconds": 5}, "needs an accuracy"),
        ({"accuracy": 0.1, "max_seconds": 0}, "more than"),
    ],
)
def test_a_senseless_request_is_refused(request_, cause):
    with pytest.raises(ValueError, match=cause):
        fhn.optimize(reachable(time=fhn.TimeGrid(1, 0.25, "sdirk2")), **request_)
