from dataclasses import replace
from unittest.mock import Mock

import pytest
from helpers import SCHEMES, excited, tuned

import fhn_firedrake as fhn
from fhn_firedrake.stepping import solvers

pytestmark = pytest.mark.two_ranks
NATURAL = fhn.Objective(fhn.Misfit(natural_until=0.2), fhn.Misfit(y=0.1), 0.01, 0.005)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("apply", [1, 4])
@pytest.mark.parametrize("objective", [None, NATURAL], ids=["given", "natural"])
def test_a_whole_window_gives_the_open_loop_optimum(scheme, apply, objective):
    problem = tuned(excited(scheme, objective=objective), tolerance=1e-6)
    result = fhn.mpc(problem, horizon=4, apply=apply)
    assert result.status == "converged" and len(result.history) == 4 // apply
    assert result.cost == pytest.approx(fhn.optimize(problem).cost, rel=1e-8)


def test_feedback_beats_the_open_loop_on_another_plant():
    problem = excited(steps=8)
    plant = replace(problem.model, c1=12, source={"y": "where(t > 0.1, 2, 0)"})
    result = fhn.mpc(problem, horizon=4, apply=2, plant=plant)
    assert fhn.simulate(problem, result, plant=plant).cost == pytest.approx(result.cost, rel=1e-9)
    assert result.cost < fhn.simulate(problem, fhn.optimize(problem), plant=plant).cost


def test_windows_and_a_disturbed_plant_reuse_the_factorisations(monkeypatch):
    made = Mock(wraps=solvers.with_solver)
    monkeypatch.setattr(solvers, "with_solver", made)
    problem = excited(steps=8)
    fhn.mpc(problem, horizon=3, plant=replace(problem.model, source={"y": 1}))
    assert made.call_count == 2  # the state's and the adjoint's
