"""Whole runs to an accuracy."""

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
from fhn_firedrake.analyses.accuracy import limits
from fhn_firedrake.analyses.accuracy.grids import moved
from fhn_firedrake.analyses.accuracy.indicators import vertex_errors
from fhn_firedrake.analyses.accuracy.level import Level
from fhn_firedrake.analyses.solution import cost_parts
from fhn_firedrake.fem.gathering import arrays_of
from fhn_firedrake.fem.transfer import Transfer
from fhn_firedrake.functionals.od import OdFunctional
from fhn_firedrake.meshes.refining import split
from fhn_firedrake.problem import memory
from fhn_firedrake.stepping.discrete import Discrete
from fhn_firedrake.stepping.horizon import Horizon
from fhn_firedrake.stepping.transposed import Derivatives


def notes(result):
    return " ".join(result.summary["notes"])


def solved_to(accuracy, problem, exact):
    """Returns the result, and its estimate over its true error."""
    result = fhn.optimize(problem, accuracy=accuracy)
    found, error = result.summary["accuracy"], abs(result.cost / exact - 1)
    assert result.status == "converged" and result.stationarity <= 1e-4
    assert error < accuracy and error / 2 <= found["cost_error"] <= accuracy
    assert found["relative_to"] == "cost" and "measured against" not in notes(result)
    return result, found["cost_error"] / error


def test_known_optima_are_reached_and_the_estimate_is_near_the_error():
    problems = known.one_actuator, known.closed_form
    ratios = [solved_to(share, *each())[1] for each in problems for share in (1e-2, 1e-3)]
    assert np.median(ratios) < 3


def test_trials_that_stop_early_find_the_errors_that_whole_optimisations_do():
    problem = moved(known.cheap_control()[0], None, 16)
    problem = replace(problem, model=replace(problem.model, mesh=fd.UnitIntervalMesh(16)))
    result = fhn.optimize(problem, accuracy=0.01, max_seconds=1e-3)
    parts = result.summary["accuracy"]["levels"][0]["evidence"]["estimate"]["parts"]
    finer = {
        "space": replace(problem, model=replace(problem.model, mesh=fd.UnitIntervalMesh(32))),
        "time": moved(problem, None, 32),
    }
    cost = fhn.optimize(problem).cost
    for name, each in finer.items():
        error = (cost - fhn.optimize(each).cost) * 4 / 3
        assert parts[name]["error"] == pytest.approx(error, rel=0.05, abs=1e-3 * cost)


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


def test_a_strip_that_the_first_levels_miss_is_found():
    problem, exact = known.thin_strip()
    assert fhn.optimize(problem).cost == pytest.approx(exact, rel=0.2)
    result, _ = solved_to(1e-2, problem, exact)
    assert result.summary["accuracy"]["levels"][0]["cells"] == 50
    assert result.mesh.num_cells() < 100  # uniform cells of the strip's width would be 1,000


@pytest.mark.two_ranks
def test_an_edge_that_two_levels_put_in_the_same_wrong_place():
    result, _ = solved_to(1e-2, *known.region())
    assert fhn.simulate(result.problem, result).cost == pytest.approx(result.cost, rel=1e-8)


def test_a_region_that_holds_no_cell_of_the_first_mesh():
    problem, exact = known.region(0.1)
    with pytest.raises(ValueError, match="region is empty"):
        fhn.optimize(problem)
    solved_to(1e-2, problem, exact)


def test_a_jump_that_the_flow_carries_and_both_mesh_and_step_smooth():
    assert solved_to(0.02, *known.carried_jump(speed=0.2))[1] > 1


@pytest.mark.parametrize(
    ("scheme", "speed", "accuracy"), [("sdirk2", 0.2, 0.05), ("backward-euler", 0.05, 0.03)]
)
def test_a_jump_whose_cost_is_mostly_the_controls(scheme, speed, accuracy):
    assert solved_to(accuracy, *known.steered_jump(speed, scheme))[1] > 1


def switched(source, step):
    """The optimal control takes away half of what the source leaves of y(1)."""
    model = fhn.Model(fd.UnitIntervalMesh(1), source={"y": source}, kinetics={"y": 0})
    goal = fhn.Objective(terminal=fhn.Misfit(), tikhonov=1)
    return fhn.ControlProblem(model, goal, fhn.TimeGrid(1, step, "sdirk2"))


def test_a_jump_in_time_at_a_round_time_is_put_between_the_steps():
    result, _ = solved_to(1e-3, switched("t <= 0.3", 0.25), 0.3**2 / 4)
    assert result.problem.time.steps in range(20, 200, 20) and "first order" not in notes(result)


def test_a_jump_that_the_end_of_a_step_sees_early_is_of_first_order():
    result, ratio = solved_to(0.05, switched("t < 0.5", 0.25), 0.5**2 / 4)
    assert ratio > 1 and "source.y jumps at the end of a step" in notes(result)
    # The state is uniform, so all of the error is in time.
    found, error = result.summary["accuracy"], abs(result.cost / (0.5**2 / 4) - 1)
    assert found["time"] > error > 10 * found["space"]


def test_a_sharp_start_that_the_cost_does_not_see_asks_for_no_short_steps():
    """Heat from a thin strip, of which only the longest modes are left at the end."""
    model = fhn.Model(
        fd.IntervalMesh(8, 4), initial={"y": fhn.Strip(0, 0.01, 100)}, kinetics={"y": 0}
    )
    goal = fhn.Objective(terminal=fhn.Misfit(), tikhonov=4)
    problem = fhn.ControlProblem(
        model, goal, fhn.TimeGrid(1, 0.25, "sdirk2"), actuators={"all": fhn.Actuator()}
    )
    modes = np.exp(-2 * (np.pi * np.arange(1, 9) / 4) ** 2).sum() / 4
    assert solved_to(1e-2, problem, 1 / 16 + modes)[0].problem.time.steps < 100


GOALS = {
    "given": None,
    "held": fhn.Objective(fhn.Misfit(natural_until=0.2, then="hold"), tikhonov=0.01),
    "natural": fhn.Objective(fhn.Misfit(natural_until=0.1), fhn.Misfit(natural_at=0.2), 0.01, 0.01),
}


@pytest.mark.two_ranks
@pytest.mark.parametrize(("goal", "snapshots"), [("given", None), ("held", 2), ("natural", None)])
def test_the_residuals_add_up_to_the_change_of_the_cost(goal, snapshots):
    problem = excited("sdirk2", cells=(24, 6), objective=GOALS[goal], snapshots=snapshots)
    arrays = arrays_of(problem.model.mesh)
    finer = moved(problem, split(arrays)[0] if arrays else None, problem.time.steps)
    coarse, fine = (Horizon(Discrete(each)) for each in (problem, finer))
    for horizon in (coarse, fine):
        horizon.solve(np.tile(0.2 * np.cos(horizon.space.vertices[..., 0].ravel()), (4, 1)))
    shares, _ = vertex_errors(
        coarse, fine, Derivatives(fine).adjoint(), Transfer(coarse.space, fine.space)
    )
    costs = [sum(cost_parts(horizon).values()) for horizon in (coarse, fine)]
    # What is missing is of second order in the state's error.
    assert shares.sum() == pytest.approx(costs[0] - costs[1], abs=0.02 * np.abs(shares).sum())


def reachable(**changes):
    """The target is the state under the control cos(pi x) t, and the control is free."""
    model = fhn.Model(fd.UnitIntervalMesh(4), kinetics={"y": 0}, d_y=0)
    goal = fhn.Objective(fhn.Misfit(y="cos(pi * x1) * t^2 / 2"))
    return replace(
        fhn.ControlProblem(model, goal, fhn.TimeGrid(1, 0.25), fhn.Bounds(-2, 2)), **changes
    )


def test_a_cost_of_zero_is_measured_against_the_uncontrolled_one():
    result = fhn.optimize(reachable(), accuracy=1e-3)
    assert result.status == "converged" and result.cost < 1e-3 / 80
    assert result.summary["accuracy"]["relative_to"] == "uncontrolled_cost"
    assert "measured against that" in notes(result)


def test_nothing_to_gain_on_any_level():
    result = fhn.optimize(reachable(objective=fhn.Objective(fhn.Misfit())), accuracy=1e-3)
    assert (result.status, result.cost, result.summary["accuracy"]["cost_error"]) == (
        "converged",
        0,
        0,
    )


def bistable():
    """Its minima are a small push, and one that lifts y over the threshold."""
    model = fhn.Model(fd.UnitIntervalMesh(1), kinetics={"y": "20*y*(y - 0.5)*(1 - y)"})
    goal = fhn.Objective(terminal=fhn.Misfit(y=1, weight_y=2), tikhonov=1)
    return fhn.ControlProblem(model, goal, fhn.TimeGrid(1, 0.1, "sdirk2"))


def test_a_jump_to_another_minimum_is_named(monkeypatch):
    stays = fhn.optimize(bistable(), accuracy=1e-2)
    monkeypatch.setattr(Level, "start_from", lambda level, _: level.discrete.zero_control() + 1.2)
    jumps = fhn.optimize(bistable(), accuracy=1e-2)
    assert stays.y[-1].dat.data_ro.max() < 0.5 < jumps.y[-1].dat.data_ro.min()
    assert "jumped" not in notes(stays)
    assert "from level 1 to 2 the optimum jumped to another local minimum" in notes(jumps)


def test_sdirk_is_suggested_where_backward_euler_needs_many_steps(monkeypatch):
    monkeypatch.setattr("fhn_firedrake.analyses.accuracy.job._MOST_LEVELS", 2)
    problem, _ = known.closed_form()
    assert "sdirk2" not in notes(fhn.optimize(problem, accuracy=0.1))
    assert "sdirk2" in notes(fhn.optimize(problem, accuracy=1e-5))


def test_a_near_miss_is_made_up_by_iterations_and_not_by_trials(monkeypatch):
    """The optimiser is made to claim just too much left on the last level, until it goes on."""
    problem, _ = known.one_actuator()
    plain = fhn.optimize(problem, accuracy=1e-3)
    levels, calls = plain.summary["accuracy"]["levels"], []
    assert not levels[-1]["evidence"]["estimate"]["has_trials"]
    optimise, room = Level.optimise, 1e-3 - levels[-1]["cost_error"]

    def claiming_more(level, callback, accuracy):
        status = optimise(level, callback, accuracy)
        if level.size.cells == levels[-1]["cells"]:
            calls.append(accuracy)
            left = level.outcome.remaining_decrease + (len(calls) == 1) * 1.3 * room * plain.cost
            level.optimization.outcome = replace(level.outcome, remaining_decrease=left)
        return status

    monkeypatch.setattr(Level, "optimise", claiming_more)
    result = fhn.optimize(problem, accuracy=1e-3)
    assert result.status == "converged" and len(calls) == 2 and calls[1] < 1e-3
    assert not result.summary["accuracy"]["levels"][-1]["evidence"]["estimate"]["has_trials"]


def assert_stopped(result, cause):
    found = result.summary["accuracy"]
    assert result.status == "accuracy_not_reached" and re.search(cause, notes(result))
    assert found["cost_error"] > found["asked"]
    assert found["levels"][-1]["steps"] == result.problem.time.steps == len(result.times) - 1
    assert result.history[-1]["level"] == len(found["levels"])
    assert fhn.simulate(result.problem, result).cost == pytest.approx(result.cost, rel=1e-8)


def test_a_level_that_would_not_fit_in_memory_is_not_begun(monkeypatch):
    problem, _ = known.closed_form()
    room = memory.Footprint.of(replace(problem, time=fhn.TimeGrid(1, 1 / 40)), 8, 2).gib()
    monkeypatch.setenv(memory.OVERRIDE, str(room))
    result = fhn.optimize(problem, accuracy=1e-6)
    assert_stopped(result, "GiB of memory")
    assert 2 < result.problem.time.steps < 80


def test_a_last_level_that_would_not_fit_is_made_only_as_much_smaller_as_it_must(monkeypatch):
    problem, exact = known.bounded_front()
    refused = []

    def fits(_, kind, size, held, with_metric=False):
        return (size.cells, size.time.steps) not in refused

    monkeypatch.setattr(limits.Limits, "fits", fits)
    for _ in range(3):
        last = solved_to(0.01, problem, exact)[0].summary["accuracy"]["levels"][-1]
        refused.append((last["cells"], last["steps"]))
    usual, smaller, smallest = np.prod(refused, axis=1)
    assert usual > smaller > smallest


def test_a_level_is_optimised_without_the_states_of_those_before(monkeypatch):
    horizons, optimise, held = WeakSet(), Level.optimise, []

    def noting(level, callback, accuracy):
        gc.collect()
        own = level.optimization.search.horizon
        held.append(sum(each.stored_bytes for each in horizons if each is not own))
        horizons.add(own)
        return optimise(level, callback, accuracy)

    monkeypatch.setattr(Level, "optimise", noting)
    fhn.optimize(known.closed_form()[0], accuracy=1e-3)
    assert len(held) > 2 and not any(held)


def test_the_first_level_is_estimated_however_little_time_there_is():
    result = fhn.optimize(known.closed_form()[0], accuracy=1e-3, max_seconds=1e-3)
    assert_stopped(result, "level 2 would have 2 cells and .* steps, and take about")


def test_a_level_that_runs_out_of_time_gives_way_to_the_one_before(monkeypatch):
    def spend(row):
        if row["level"] == 2:
            monkeypatch.setattr(limits.Limits, "seconds_left", -1.0)

    result = fhn.optimize(known.closed_form()[0], accuracy=1e-3, max_seconds=1e4, callback=spend)
    assert_stopped(result, "ran out during the optimisation of level 2")
    assert len(result.times) == 3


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
        fhn.optimize(reachable(), **request_)
