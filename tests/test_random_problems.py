"""Properties of whole problems. See `budget` for how to search for longer."""

import json
import select
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from helpers import ROOT, as_if_large, control_of, functional, largest_carried, read_json, wavy
from hypothesis import event, given
from mpi4py import MPI
from random_problems import budget, either, problems, write_case
from rank_server import figures

import fhn_firedrake as fhn
from fhn_firedrake.adaptivity.ladder import Ladder
from fhn_firedrake.adaptivity.levels import Trials
from fhn_firedrake.adaptivity.packing import unpacked
from fhn_firedrake.analyses.discretization_error import refined
from fhn_firedrake.analyses.optimum import Optimum
from fhn_firedrake.analyses.search import Search
from fhn_firedrake.functionals.stock import stock_functional
from fhn_firedrake.stepping.discrete import Discrete
from fhn_firedrake.stepping.horizon import Horizon


@contextmanager
def case_of(drawn):
    with tempfile.TemporaryDirectory() as folder, as_if_large(drawn["mesh"]["is_large"]):
        yield write_case(drawn, Path(folder))


def assert_matches_the_stock_tape(drawn):
    with case_of(drawn) as case:
        compare_with_the_stock_tape(fhn.load(case))


def compare_with_the_stock_tape(problem):
    do, space = functional(problem, "do")
    discrete = do.horizon.discrete
    control = wavy(discrete, 0)
    if 0 in (moving := discrete.system.transports.of) and moving[0].form.artificial:
        event("flow enters a side that has no value")
        assert largest_carried(discrete.system, until=10 * problem.time.end) < 3
    stock = stock_functional(discrete, control)
    cost, gradient = float(stock.reduced.functional), stock.gradient()
    for ours in [do] + [functional(problem, "od")[0]] * discrete.system.transports.od_is_exact:
        assert ours.value(control) == pytest.approx(cost, rel=1e-6, abs=1e-16)
        assert space.norm(ours.gradient() - gradient) <= 1e-6 * space.norm(gradient) + 1e-10


@pytest.mark.slow
@budget(2)
@given(problems(plain=True))
def test_cost_and_gradient_are_the_stock_tapes_on_a_rectangle(drawn):
    assert_matches_the_stock_tape(drawn)


@pytest.mark.slow
@budget(6)
@given(problems())
def test_cost_and_gradient_are_the_stock_tapes(drawn):
    assert_matches_the_stock_tape(drawn)


@pytest.mark.slow
@budget(12)
@given(problems(), either([None, -0.5, 1.5]), either([0, 1, 3, 40]))
def test_an_optimisation_keeps_its_word_and_its_saved_cost(drawn, start, limit):
    with case_of(drawn) as case:
        problem = fhn.load(case, {"optimizer.max_iterations": limit})
        result = fhn.optimize(replace(problem), start=start)  # a copy, whose case is restated
        loaded = fhn.load_result(result.save(case.with_name("run"), plots=False))
    event(result.status)
    do, space = functional(problem, "do")
    zero = do.horizon.discrete.zero_control()

    def at(control):
        cost, gradient = do.value(control) + space.l1_cost(control), do.gradient()
        return cost, space.norm(space.zeta(control, gradient)), space.norm(gradient)

    control = control_of(result)
    cost, zeta, _ = at(control)
    assert np.array_equal(control, space.clip(control))
    again = fhn.simulate(loaded.problem, loaded).cost
    assert [result.cost, loaded.cost, again] == pytest.approx([cost] * 3, rel=1e-6, abs=1e-14)
    assert cost <= at(space.clip(zero + (start or 0)))[0] * (1 + 1e-8) + 1e-14
    # The costs in the history are rough, so each iterate's own is computed again.
    shown = []
    search = Search(Horizon(Discrete(problem)))
    outcome = search.run(
        None if start is None else zero + start, lambda _, each: shown.append(each)
    )
    assert outcome.cost <= min(at(each.control)[0] for each in shown) * (1 + 1e-6) + 1e-14
    assert cost <= min(row["cost"] for row in result.history) * (1 + 1e-4) + 1e-14
    _, first_zeta, first_gradient = at(space.clip(zero))
    if result.status == "converged" and first_gradient:
        assert zeta <= 1.01e-4 * (first_zeta or first_gradient) + 1e-9


def replayed(result, accuracy):
    """The cost of its control, at the resolution that it stored."""
    problem, control = result.problem, control_of(result)
    trials = Trials(Discrete(problem, unpacked(result._resolution, problem)), None, accuracy)
    return trials.estimated(trials.run(control), control).run.cost


@pytest.mark.slow
@budget(4)
@given(problems(), either([None, -0.5, 1.5]), either([0, 1, 3, 40]))
def test_a_run_to_an_accuracy_keeps_its_word_and_its_last_level(drawn, start, limit):
    """It draws what the test above does, whose forms are then compiled once."""
    with (
        case_of(drawn) as case,
        patch.object(Ladder, "most_levels", 2),
        patch.object(Optimum, "most_controls", 2),
    ):
        problem = fhn.load(case, {"optimizer.max_iterations": 15 + limit})
        result = fhn.optimize(problem, start=start, accuracy=0.05)
        loaded = fhn.load_result(result.save(case.with_name("run"), plots=False))
        found = loaded.summary["accuracy"]
        event(f"{result.status} on level {len(found['levels'])}")
        size = loaded.problem.model.mesh.num_cells(), loaded.problem.time.steps
        assert size == (found["levels"][-1]["cells"], found["levels"][-1]["steps"])
        # A step may have no solution on a finer mesh, but no side, region or datum may be refused.
        failures = [note for note in result.summary["notes"] if " a finer " in note]
        assert all("solve failed" in note or "would" in note for note in failures)
        if result.status == "converged":
            assert found["trusted"] and found["space"] + found["time"] <= 0.05
            assert result.stationarity <= 1e-4
            assert replayed(loaded, 0.05) == pytest.approx(result.cost, rel=1e-5, abs=1e-14)
            finer = refined(loaded.problem, 1)
            finer = replace(finer, time=replace(finer.time, step=finer.time.step / 2))
            better = fhn.optimize(finer, start=loaded)
            error = 0.05 + better.summary["accuracy"]["cost_error"]
            assert result.cost == pytest.approx(better.cost, rel=error, abs=1e-14)


@pytest.mark.slow
def test_newton_ends_where_the_rounding_of_one_species_hides_the_progress_of_the_other():
    """Diffusion is 1e9 times the mass, and rounding makes about one control in six stall."""
    with case_of(read_json(ROOT / "tests" / "data" / "drawn-rounding.json")) as case:
        do, _ = functional(fhn.load(case), "do")
        controls = [wavy(do.horizon.discrete, seed) for seed in range(40)]
        found = list(map(do.value, controls))
        assert do.horizon.discrete.dynamics.newton_steps > 0
    # The kinetics are linear, so the cost is a parabola along any line.
    a, b = controls[:2]
    costs = [found[0], do.value((2 * a + b) / 3), do.value((a + 2 * b) / 3), found[1]]
    assert abs(np.diff(costs, 3)[0]) < 1e-5 * max(costs)


@pytest.fixture(scope="module")
def on_ranks(child_environment):
    script = [sys.executable, ROOT / "tests" / "rank_server.py"]
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    servers = {}

    def stop():
        while servers:
            _, server = servers.popitem()
            server.terminate()
            server.communicate(timeout=60)

    def ask(case):
        for ranks in ("2", "3"):
            if ranks not in servers:
                command = ["mpiexec", "-n", ranks, *script]
                servers[ranks] = subprocess.Popen(command, env=child_environment, **options)
            print(case, file=servers[ranks].stdin, flush=True)
            output = servers[ranks].stdout
            if not (select.select([output], [], [], 300)[0] and (line := output.readline())):
                stop()
                pytest.fail(f"{ranks} ranks crashed, or are deadlocked")
            yield json.loads(line)

    yield ask
    stop()


def assert_ranks_agree(drawn, on_ranks):
    with case_of(drawn) as case:
        one = figures(case, MPI.COMM_WORLD)
        assert one.get("error") is None
        for many in on_ranks(case):
            assert many.get("error") is None
            for key in ("cost", "od", "do", "hessian"):
                assert many[key] == pytest.approx(one[key], abs=1e-6 * one[key][0] + 1e-10), key
            assert many["summary"]["notes"] == one["summary"]["notes"]
            loaded = fhn.load_result(many["folder"])
            again = fhn.simulate(loaded.problem, loaded).cost
            assert again == pytest.approx(many["summary"]["cost"], rel=1e-6, abs=1e-14)
            is_convex = drawn["case"]["model"].get("c1") == 0 < drawn["case"]["control"]["tikhonov"]
            if is_convex and many["summary"]["status"] == one["summary"]["status"] == "converged":
                scale = one["summary"]["cost"] + one["summary"]["uncontrolled_cost"]
                assert again == pytest.approx(one["summary"]["cost"], abs=1e-4 * scale + 1e-14)


@pytest.mark.slow
@budget(4)
@given(problems(plain=True))
def test_two_and_three_ranks_agree_with_one_on_a_rectangle(on_ranks, drawn):
    assert_ranks_agree(drawn, on_ranks)


@pytest.mark.slow
@pytest.mark.long
@budget(8)
@given(problems(stiff=True))
def test_two_and_three_ranks_agree_with_one(on_ranks, drawn):
    assert_ranks_agree(drawn, on_ranks)
