"""The field's hard problems, with default settings."""

import pytest
from helpers import as_discrete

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
    result = fhn.optimize(as_discrete("spacetime", UNBOUNDED | settings))
    assert result.status == "converged" and solves(result) <= 45
    assert -1e-10 < result.cost - 1.6618294e-3 <= result.summary["remaining_decrease"] + 1e-10
    assert result.summary["remaining_decrease"] < 1e-3 * result.cost


def test_a_nucleus_is_held():
    """To hold it exactly costs 2.4383e-7, by finite differences, so the optimum is lower."""
    result = fhn.optimize(as_discrete("nucleus"))
    assert result.status == "converged" and solves(result) <= 45
    assert 0.995 * 2.4383e-7 < result.cost < 1.0005 * 2.4383e-7


def test_the_metric_loses_little_in_an_unstable_medium():
    """It leaves out z, and the growth of the wave magnifies that error."""
    held = {
        "domain": {"length": 12, "height": 8, "h": 0.5},
        "time.end": 2,
        "parameters.eps": 0.1,
        "initial": {"y": "exp(-((x1 - 3)^2 + (x2 - 4)^2)/3)"},
        "tracking": {"weight_z": 0, "natural_until": 0.5, "then": "hold"},
        "optimizer.max_iterations": 50,
        "control": {"tikhonov": 1e-4},
    }
    with_it, without = (
        fhn.optimize(as_discrete("ring", held | {"optimizer.preconditioner": choice}))
        for choice in ("auto", "none")
    )
    assert with_it.summary["preconditioner"] == "metric" and with_it.cost < 2 * without.cost


SPIRAL = """
domain = { length = 40, height = 40, h = 1 }
time = { end = 45, step = 0.25, scheme = "sdirk2" }
model = { c1 = 10, c2 = 0.1, d_z = 0 }
initial = { y = "(x1 < 20)*(16 < x2 < 22)", z = "1.2*(x2 < 16)" }
tracking.weight_z = 0
control = { lower = -5, upper = 5, tikhonov = 1e-3, sparsity = 0.3 }
"""


@pytest.mark.slow
def test_a_spiral_is_put_out(tmp_path):
    (case := tmp_path / "spiral.toml").write_text(SPIRAL)
    grown = {"run": str(fhn.simulate(fhn.load(case)).save(tmp_path / "grown", plots=False))}
    settings = {"domain.h": 1.25, "time.end": 15, "initial.y": grown, "initial.z": grown}
    result = fhn.optimize(fhn.load(case, settings))
    assert result.summary["uncontrolled_cost"] == pytest.approx(1983.26, rel=1e-5)
    assert result.status == "converged" and result.cost < 95.5 and solves(result) <= 200
    assert result.y[-1].dat.data_ro.max() < 0.05
