"""The field's hard problems, with default settings."""

import runpy

import pytest
from helpers import ROOT

import fhn_firedrake as fhn

UNBOUNDED = {"domain.h": 1.25, "control.lower": None, "control.upper": None}


def solves(result):
    return result.summary["state_solves"] + result.summary["hessian_actions"]


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"optimizer.method": "newton"},
        {"optimizer.beta": "hager-zhang"},
        {"optimizer.gradient": "do", "time.snapshots": 10},
    ],
    ids=str,
)
def test_example_1_without_bounds(settings):
    """The optimum is from an independent NumPy solver."""
    result = fhn.optimize(fhn.load("spacetime", UNBOUNDED | settings))
    assert result.status == "converged" and solves(result) <= 45
    assert -1e-10 < result.cost - 1.6618294e-3 <= result.summary["remaining_decrease"] + 1e-10
    assert result.summary["remaining_decrease"] < 1e-3 * result.cost


def test_a_nucleus_is_held():
    """To hold it exactly costs 2.4383e-7, by finite differences, so the optimum is lower."""
    result = fhn.optimize(fhn.load("nucleus"))
    assert result.status == "converged" and solves(result) <= 45
    assert 0.995 * 2.4383e-7 < result.cost < 1.0005 * 2.4383e-7


@pytest.mark.slow
def test_a_spiral_is_put_out():
    result = fhn.optimize(runpy.run_path(ROOT / "demos" / "spiral.py")["spiral_problem"]())
    assert result.summary["uncontrolled_cost"] == pytest.approx(1983.26, rel=1e-5)
    assert result.status == "converged" and result.cost < 95.5 and solves(result) <= 200
    assert result.y[-1].dat.data_ro.max() < 0.05
