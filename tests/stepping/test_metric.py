from dataclasses import replace

import numpy as np
import pytest
from helpers import SCHEMES, as_discrete, excited, functional, wavy

import fhn_firedrake as fhn
from fhn_firedrake.problem.memory import Footprint
from fhn_firedrake.stepping.metric import metric_for


def metric_at(problem):
    do, space = functional(problem, "do")
    do.value(wavy(do.horizon.discrete, 0))
    do.gradient()
    return do, space, metric_for(do.horizon, do.horizon.space.vertices[..., 0].ravel() < 99)


@pytest.mark.two_ranks
@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_two_factors_are_adjoint_and_need_no_stored_states(scheme):
    problem = excited(scheme)
    do, space, metric = metric_at(problem)
    a, b = (wavy(do.horizon.discrete, seed) for seed in (1, 2))
    image = metric.factor(a, 1e-4)
    assert space.inner(image, b) == pytest.approx(space.inner(a, metric.adjoint_factor(b, 1e-4)))
    # On the same mesh, since another may be shared out otherwise.
    again = metric_at(replace(problem, time=replace(problem.time, snapshots=2)))[2].factor(a, 1e-4)
    assert space.norm(again - image) < 1e-6 * space.norm(image)


@pytest.mark.parametrize("tikhonov", [1e-2, 1e-5, 1e-8])
def test_the_spectrum_of_a_linear_problem_does_not_depend_on_the_tikhonov_weight(tikhonov):
    """Pearson, Stoll and Wathen put it between 1/2 and 1."""
    objective = fhn.Objective(fhn.Misfit(weight_y=3, weight_z=0), tikhonov=tikhonov)
    do, space, metric = metric_at(excited(cells=(2, 1), objective=objective, c1=0, epsilon=0))
    units = np.eye(4 * 12).reshape(-1, 4, 12)
    images = (do.hessian_action(metric.factor(unit, tikhonov)) for unit in units)
    matrix = [metric.adjoint_factor(image, tikhonov).ravel() / tikhonov for image in images]
    values = np.linalg.eigvals(matrix).real
    assert values.min() >= 0.5 and values.max() <= 1.001


@pytest.mark.parametrize(
    "change",
    [
        {"objective": fhn.Objective(terminal=fhn.Misfit(), tikhonov=1e-6)},
        {"objective": fhn.Objective(fhn.Misfit(weight_y=0), tikhonov=1e-6)},
        {"objective": fhn.Objective(fhn.Misfit(), tikhonov=0.1)},
        {"optimizer": fhn.Optimizer(max_iterations=3, preconditioner="none")},
        {},
    ],
    ids=["terminal", "z alone", "large weight", "none", "used"],
)
def test_the_summary_says_whether_it_was_used(change):
    problem = excited(objective=fhn.Objective(fhn.Misfit(), tikhonov=1e-6))
    problem = replace(problem, **{"optimizer": fhn.Optimizer(max_iterations=3)} | change)
    summary = fhn.optimize(problem).summary
    assert (summary["method"], summary["preconditioner"]) == ("ncg", "none" if change else "metric")


def test_it_is_left_out_where_only_the_problem_fits_in_memory(monkeypatch):
    problem = as_discrete("spacetime", {"domain.h": 2.5, "optimizer.max_iterations": 3})
    assert fhn.optimize(problem).summary["preconditioner"] == "metric"
    needed = Footprint.of(problem, problem.model.mesh.num_cells(), 2).gib()
    monkeypatch.setenv("FHN_MAX_MEMORY_GIB", repr(needed))
    assert fhn.optimize(problem).summary["preconditioner"] == "none"


@pytest.mark.two_ranks
def test_the_actuators_metric_is_the_inverse_hessian_where_their_shapes_span_the_state():
    """All is uniform, and the second shape adds nothing to the span."""
    objective = fhn.Objective(terminal=fhn.Misfit(weight_y=3, weight_z=0), tikhonov=1e-4)
    still = {"c1": 0, "epsilon": 0, "pulse": 0, "dirichlet": {}}
    problem = excited("sdirk2", objective=objective, **still)
    problem = replace(problem, actuators={"u": fhn.Actuator(1), "v": fhn.Actuator(2)})
    do, space, metric = metric_at(problem)
    a, b = np.random.default_rng(0).standard_normal((2, problem.time.steps, 2))
    image = metric.factor(a, 1e-4)
    assert space.inner(image, b) == pytest.approx(space.inner(a, metric.adjoint_factor(b, 1e-4)))
    assert metric.adjoint_factor(do.hessian_action(image), 1e-4) == pytest.approx(
        1e-4 * a, rel=1e-3
    )


def test_the_actuators_metric_halves_the_iterations_of_overlapping_electrodes():
    shapes = {f"e{k}": {"shape": f"exp(-(x1 - {k})^2 / 2)"} for k in range(5, 16)}
    settings = {"domain.h": 0.5, "time.step": 0.25, "control.tikhonov": 1e-3, "actuators": shapes}
    found = fhn.optimize(as_discrete("nucleus", settings))
    settings |= {
        "optimizer.preconditioner": "none",
        "optimizer.max_iterations": 2 * found.iterations,
    }
    without = fhn.optimize(as_discrete("nucleus", settings))
    assert (found.status, without.status) == ("converged", "max_iterations")
    assert found.cost < without.cost
