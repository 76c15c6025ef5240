"""Optima with a uniform state, against SciPy's of the same ODE."""

import itertools
from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
import scipy.optimize
from helpers import control_of, tuned

import fhn_firedrake as fhn

pytestmark = pytest.mark.two_ranks
METHODS = ["ncg", "newton"]
STEPS, STEP, LENGTH, OMEGA = 5, 0.2, 2.0, 0.05
TIMES = STEP * np.arange(1, STEPS + 1)


def uniform(actuators, mu=0.0, sparse_in="space", d=1.0):
    model = fhn.Model(
        fd.IntervalMesh(4, LENGTH), initial={"y": 0.1}, d_y=d, kinetics=["y * (1 - y)"]
    )
    objective = fhn.Objective(fhn.Misfit(y="1 - t"), None, OMEGA, mu, sparse_in)
    time = fhn.TimeGrid(1, STEP, "backward-euler")
    return tuned(fhn.ControlProblem(model, objective, time, actuators=actuators), tolerance=1e-8)


def ode_cost(doses, gains, mu):
    """Backward Euler, whose step is a quadratic equation."""
    y, misfit = 0.1, 0.0
    for t, source in zip(TIMES, doses @ gains, strict=True):
        y = (STEP - 1 + np.sqrt((1 - STEP) ** 2 + 4 * STEP * (y + STEP * source))) / (2 * STEP)
        misfit += LENGTH * (y - 1 + t) ** 2 / 2
    lengths = np.sqrt(STEP * (doses**2).sum(axis=0))
    return STEP * misfit + OMEGA / 2 * (lengths**2).sum() + mu * lengths.sum()


def scipy_optimum(gains, lower, upper, mu):
    """The best of the smooth problems, one for each set of actuators that are on."""
    lower, upper = (np.broadcast_to(each, (STEPS, len(gains))) for each in (lower, upper))
    found = [
        scipy.optimize.minimize(
            lambda flat: ode_cost(flat.reshape(STEPS, -1), gains, mu),
            ((lower + 3 * upper) / 4 * on).ravel(),
            jac="3-point",
            bounds=scipy.optimize.Bounds((lower * on).ravel(), (upper * on).ravel()),
            options={"ftol": 1e-15, "gtol": 1e-9},
        )
        for on in itertools.product([0, 1], repeat=len(gains))
        if any(on)
    ]
    best = min(found, key=lambda each: round(each.fun, 10))
    return best.fun, best.x.reshape(STEPS, -1)


@pytest.mark.parametrize("method", METHODS)
def test_a_flux(method):
    problem = uniform({"drip": fhn.Actuator(3, side=2, lower=-0.5, upper=1)}, d=1e5)
    result = fhn.optimize(tuned(problem, method=method, tolerance=1e-6))
    cost, doses = scipy_optimum([3 / LENGTH], -0.5, 1, 0)
    assert result.status == "converged" and result.cost == pytest.approx(cost, rel=1e-4)
    assert control_of(result) == pytest.approx(doses, abs=1e-3)


SITES = {
    "strong": fhn.Actuator(2, lower=-0.2, upper="0.2 + t"),
    "middle": fhn.Actuator(1),
    "weak": fhn.Actuator(0.3),
}
GAINS, LOWER = [2, 1, 0.3], [-0.2, -0.5, -0.5]
UPPER = np.column_stack([0.2 + TIMES, np.ones((STEPS, 2))])


def sites(**optimizer):
    problem = replace(uniform(SITES, mu=0.05), bounds=fhn.Bounds(-0.5, 1))
    return tuned(problem, tolerance=1e-8, **optimizer)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("gradient", ["od", "do"])
def test_fixed_sites_with_active_bounds(method, gradient):
    result = fhn.optimize(sites(method=method, gradient=gradient))
    cost, doses = scipy_optimum(GAINS, LOWER, UPPER, 0.05)
    assert (doses == UPPER).any() and (doses == LOWER).any()
    assert result.status == "converged" and result.cost == pytest.approx(cost, rel=1e-8)
    assert control_of(result) == pytest.approx(doses, abs=1e-5)
    assert result.summary["actuators_off"] == ["weak"]


def test_fixed_sites_of_a_field():
    # A uniform field pays for its whole length, which scales an actuator's amplitude.
    scale = np.sqrt(LENGTH)
    result = fhn.optimize(replace(uniform({}, mu=0.05), bounds=fhn.Bounds(-0.5, 1)))
    cost, doses = scipy_optimum([1 / scale], -0.5 * scale, scale, 0.05 * scale)
    assert result.status == "converged" and result.cost == pytest.approx(cost, rel=1e-8)
    assert np.abs(control_of(result) - doses / scale).max() < 1e-5


@pytest.mark.estimated
def test_the_certificate_has_the_curvature_of_the_norm():
    result = fhn.optimize(sites())
    doses, gap = control_of(result), 1e-4
    is_free = (doses > LOWER) & (doses < UPPER) & (doses != 0)
    moves = gap * np.eye(doses.size)[is_free.ravel()].reshape(-1, *doses.shape)

    def lowest(mu):
        def second(a, b):
            values = [ode_cost(doses + move, GAINS, mu) for move in (a + b, a - b, b - a, -a - b)]
            return np.dot(values, [1, -1, -1, 1]) / (4 * gap**2 * STEP)

        return np.linalg.eigvalsh([[second(a, b) for a in moves] for b in moves])[0]

    enclosed = fhn.certify(result).figures["eigensolver"]["free"]
    assert enclosed["lower_limit"] == OMEGA < lowest(0.05) < enclosed["value"]
    figures = fhn.certify(result, sharp=True).figures
    assert (figures["verdict"], figures["free_nodes"]) == ("positive", is_free.sum())
    assert figures["delta_free"] == pytest.approx(lowest(0.05), rel=1e-3)
    assert lowest(0.05) > 1.1 * lowest(0)
    assert figures["matches_run"] and "failure" not in figures["discretization_error"]


def test_mpc_with_a_whole_horizon_finds_the_optimum():
    problem = replace(uniform(SITES), bounds=fhn.Bounds(-0.5, 1))
    cost, doses = scipy_optimum(GAINS, LOWER, UPPER, 0)
    result = fhn.mpc(problem, horizon=STEPS, apply=2)
    assert result.cost == pytest.approx(cost, rel=1e-8)
    assert control_of(result) == pytest.approx(doses, abs=1e-5)
