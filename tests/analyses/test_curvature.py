"""The curvature test and the compact part, against closed forms and the Hessian itself."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from helpers import as_discrete, excited, functional, second_order, wavy
from scipy.linalg import sqrtm

import fhn_firedrake as fhn
from fhn_firedrake.analyses.controls import control_rows
from fhn_firedrake.stepping.curvature import Curvature, negative_part
from fhn_firedrake.stepping.discrete import Discrete

pytestmark = pytest.mark.two_ranks
STEP = 0.1
GAIN = 1 / (1 / STEP + 9 * 0.02)  # of y in one step from rest, by a uniform control
BENDING = -2 * 9 * 1.02  # g''(0)


def checked(problem, limit=2000):
    discrete = Discrete(problem)
    return second_order(discrete, discrete.zero_control(), limit, sharp=False)


def at_rest(target, tikhonov, **model):
    """One step in which y stays 0, so that p = -GAIN * target."""
    model = fhn.Model(fd.UnitSquareMesh(3, 2), **(model or {"epsilon": 0}))
    objective = fhn.Objective(fhn.Misfit(y=target, weight_z=0), tikhonov=tikhonov)
    return fhn.ControlProblem(model, objective, fhn.TimeGrid(STEP, STEP, "backward-euler"))


def test_the_negative_part_of_any_matrix():
    """It is (|c| - c) / 2, where |c| is the root of the square."""
    for size in (1, 2, 4):
        c = np.random.default_rng(0).normal(size=(20, size, size))
        c += c.swapaxes(1, 2)
        assert negative_part(c) == pytest.approx(
            np.array([(sqrtm(x @ x) - x) / 2 for x in c]), abs=1e-9
        )


def test_no_hessian_action_where_c_is_not_negative():
    certificate = fhn.certify(fhn.simulate(at_rest(0.5, 1e-3)))
    figures, found = certificate.figures, certificate.figures["eigensolver"]["free"]
    assert (figures["verdict"], figures["least_curvature"]) == ("positive", 0)  # z has no weight
    assert (found["test"], found["hessian_actions"], found["lower_limit"]) == ("curvature", 0, 1e-3)
    assert certificate.error_bound == 2 * certificate.zeta_norm / 1e-3
    assert figures["kinds"]["eigensolver.free.lower_limit"] == "bound"
    assert figures["kinds"]["delta_free"] == figures["kinds"]["error_bound"] == "estimate"
    assert "the curvature test" in str(certificate) and "(a bound)" in str(certificate)


@pytest.mark.parametrize("margin", [0.01, -0.01])
def test_the_compact_part_on_either_side_of_a_saddle(margin):
    c = 1 + GAIN * BENDING
    top = -c * GAIN**2
    figures = checked(at_rest(1, (1 + margin) * top))
    found, delta = figures["eigensolver"]["free"], margin * top
    assert figures["least_curvature"] == pytest.approx(c)
    assert figures["verdict"] == ("positive" if margin > 0 else "not_positive")
    assert found["test"] == "compact_part" and found["value"] == pytest.approx(delta, rel=1e-3)
    assert found["lower_limit"] <= delta and (margin < 0 or found["lower_limit"] > 0.97 * delta)
    assert figures["kinds"]["eigensolver.free.lower_limit"] == "probable_bound"


def test_lanczos_decides_where_the_terminal_misfit_is_needed():
    """With the same weight in both misfits, c is negative and the whole Hessian is not."""
    problem = at_rest(1, 1e-3)
    terminal = fhn.Misfit(weight_y=STEP, weight_z=0)
    figures = checked(replace(problem, objective=replace(problem.objective, terminal=terminal)))
    found = figures["eigensolver"]["free"]
    assert (figures["verdict"], found["test"]) == ("positive", "lanczos")
    assert (
        found["compact_actions"] and 1e-3 < found["value"] < 1e-3 + (2 + GAIN * BENDING) * GAIN**2
    )


def test_no_tikhonov_weight_gives_no_bound_for_free():
    figures = checked(at_rest(0.5, 0), limit=3)
    assert (figures["verdict"], figures["error_bound"]) == ("eigensolver_not_converged", None)


def test_kinetics_with_a_kink_get_no_bound_on_delta():
    figures = checked(at_rest(0.5, 1e-3, kinetics=["max(y, 0)"]))
    assert figures["least_curvature"] == 1 and not figures["smooth_kinetics"]
    assert set(figures["kinds"].values()) == {"estimate"}


def test_a_coarse_example_1():
    """Its least c is from an independent NumPy solver."""
    problem = as_discrete("spacetime", {"domain.h": 1.25})
    discrete = Discrete(problem)
    control = control_rows("u", fhn.optimize(problem), discrete)
    figures = second_order(discrete, control, 2000, sharp=False)
    assert figures["least_curvature"] == pytest.approx(0.989, abs=5e-4)
    for found in (figures["eigensolver"][nodes] for nodes in ("free", "all")):
        assert (found["hessian_actions"], found["lower_limit"]) == (0, 1e-5)


def test_c_makes_up_the_hessian():
    """With a full matrix c, stage weights, weights that vary, and snapshots."""
    tracking = fhn.Misfit(y=2, z=-1, weight_y="t * x1", weight_z=0.1)
    objective = fhn.Objective(tracking, fhn.Misfit(y=1), tikhonov=0.01)
    kinetics = {"y": "-y * z - y^3", "z": "y - z^2"}
    problem = excited("sdirk2", 3, objective=objective, snapshots=2, kinetics=kinetics)
    do, space = functional(problem, "do")
    control, v, w = (wavy(do.horizon.discrete, seed) for seed in range(3))
    do.value(control), do.gradient()
    curvature = Curvature(do.horizon, do.derivatives)
    misfits = space.inner(do.hessian_action(v) - 0.01 * v, v)
    assert curvature.along(v) == pytest.approx(misfits, rel=1e-8)
    image = curvature.compact_action(v)
    assert curvature.least() < 0 < space.inner(image, v) >= -misfits
    assert space.inner(image, w) == pytest.approx(space.inner(curvature.compact_action(w), v))
