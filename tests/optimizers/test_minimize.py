from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize

from fhn_firedrake.errors import SolveError
from fhn_firedrake.optimizers.controls import ControlSpace
from fhn_firedrake.optimizers.iterate import evaluate
from fhn_firedrake.optimizers.line_search import WEAK_WOLFE, Trial
from fhn_firedrake.optimizers.minimize import minimize
from fhn_firedrake.optimizers.ncg import ShannoCG
from fhn_firedrake.optimizers.newton import SemismoothNewton
from fhn_firedrake.optimizers.safeguards import Hybrid
from fhn_firedrake.optimizers.scaling import Scaling
from fhn_firedrake.optimizers.stopping import Goal
from fhn_firedrake.problem.settings import CHOICES, Optimizer

SIZE = 30
RNG = np.random.default_rng(1)
MATRIX = RNG.standard_normal((SIZE, SIZE)) * 0.85 ** np.arange(SIZE)
TARGET, WEIGHTS = RNG.standard_normal(SIZE), RNG.uniform(0.5, 2, SIZE)
WAYS = [{"method": "newton"}] + [
    {"method": "ncg", "beta": beta, "line_search": search}
    for beta in CHOICES["beta"]
    for search in CHOICES["line_search"]
]
METHODS = [
    way | {"preconditioner": name} for way in [{}, *WAYS] for name in CHOICES["preconditioner"]
]


class LeastSquares:
    """It fails to solve where the control is larger than `reach`."""

    noise = 0.0

    def __init__(self, reach=np.inf):
        self.reach, self.failures, self.solves = reach, 0, 0

    def value(self, control, *, tolerance=0.0):
        self.solves += 1
        if np.abs(control).max() > self.reach:
            self.failures += 1
            raise SolveError
        self.u = control[0]
        return ((MATRIX @ self.u - TARGET) ** 2).sum() / 2 + 0.05 * self.u @ self.u

    def gradient(self):
        return (MATRIX.T @ (MATRIX @ self.u - TARGET) + 0.1 * self.u)[None] / WEIGHTS

    def hessian_action(self, v):
        return (MATRIX.T @ MATRIX @ v[0] + 0.1 * v[0])[None] / WEIGHTS


class DoubleWells(LeastSquares):
    def value(self, control, *, tolerance=0.0):
        self.u = control
        return (WEIGHTS * (control**2 - 1) ** 2).sum()

    def gradient(self):
        return 4 * self.u * (self.u**2 - 1)

    def hessian_action(self, v):
        return (12 * self.u**2 - 4) * v


class ExactMetric:
    """That of LeastSquares."""

    can_help = is_cautious = True

    def factor(self, fed, weight):
        root = np.sqrt(WEIGHTS)
        values, vectors = np.linalg.eigh(MATRIX.T @ MATRIX / root / root[:, None])
        return fed * root @ (vectors / np.sqrt(1 + values / weight)) @ vectors.T / root

    adjoint_factor = factor


class Flat:
    """One steep direction holds nearly all of the gradient, and the flat ones all of the gain."""

    noise = 0.0

    def __init__(self, flattest):
        self.curvatures = np.append(1, np.geomspace(flattest, 1e3 * flattest, 199))[None]

    def value(self, control, *, tolerance=0.0):
        self.offset = control - 1
        return 1e-4 + (self.curvatures * self.offset**2).sum() / 2

    def gradient(self):
        return self.curvatures * self.offset

    def hessian_action(self, v):
        return self.curvatures * v


def solve(functional, space, start=0.0, **settings):
    first = evaluate(functional, space, space.clip(np.zeros((1, SIZE)) + start))
    settings, costs = Optimizer(**{"tolerance": 1e-9, "max_iterations": 2000} | settings), []
    goal = Goal(settings.tolerance * first.zeta_norm)
    has_metric = settings.preconditioner == "auto" and type(functional) is LeastSquares
    found = minimize(
        first,
        settings,
        goal,
        lambda _, at: costs.append(at.cost),
        scaling=Scaling(ExactMetric() if has_metric else None),
    )
    return found.status, found, costs


def scipy_optimum(lower, upper, mu):
    """With u split into its positive and negative parts, the problem is smooth."""
    smooth = LeastSquares()

    def cost(parts):
        value = smooth.value((parts[:SIZE] - parts[SIZE:])[None])
        gradient, l1 = smooth.gradient()[0] * WEIGHTS, mu * np.tile(WEIGHTS, 2)
        return value + l1 @ parts, np.append(gradient, -gradient) + l1

    bounds = [(max(lower, 0), max(upper, 0))] * SIZE + [(max(-upper, 0), max(-lower, 0))] * SIZE
    options = {"ftol": 1e-15, "gtol": 1e-10}
    return scipy.optimize.minimize(
        cost, np.zeros(2 * SIZE), jac=True, bounds=bounds, options=options
    ).fun


@pytest.mark.parametrize("method", METHODS, ids=lambda method: "-".join(method.values()))
@pytest.mark.parametrize(
    ("lower", "upper", "mu"),
    [(-np.inf, np.inf, 0), (-0.3, 0.4, 0), (-0.3, 0.4, 0.1), (0.05, 1, 0.1), (-np.inf, 0, 0.1)],
)
def test_every_method_reaches_scipys_optimum(method, lower, upper, mu):
    status, last, costs = solve(LeastSquares(), ControlSpace(WEIGHTS, lower, upper, mu), **method)
    assert status == "converged"
    assert last.cost == pytest.approx(scipy_optimum(lower, upper, mu), rel=1e-9)
    assert np.diff(costs).max() < 1e-11


@pytest.mark.parametrize("search", CHOICES["line_search"])
def test_a_failed_solve_shortens_the_step(search):
    space = ControlSpace(WEIGHTS, sparsity=1.0)
    _, unhindered, _ = solve(LeastSquares(), space)
    functional = LeastSquares(reach=1.2 * np.abs(unhindered.control).max())
    status, last, _ = solve(functional, space, line_search=search)
    assert functional.failures > 0
    assert status == "converged"
    assert last.cost == pytest.approx(scipy_optimum(-np.inf, np.inf, 1.0))


def test_an_optimum_out_of_reach_is_not_converged():
    status, last, _ = solve(LeastSquares(reach=0.01), ControlSpace(WEIGHTS))
    assert status == "line_search_failed"
    assert np.abs(last.control).max() <= 0.01


def test_the_default_search_needs_the_fewest_solves():
    solves = {}
    for search in CHOICES["line_search"]:
        solve(functional := LeastSquares(), ControlSpace(WEIGHTS, -0.3, 0.4), line_search=search)
        solves[search] = functional.solves
    assert solves.pop(Optimizer().line_search) < min(solves.values())


def flat_minimum(method, flattest, tolerance, tikhonov):
    functional = Flat(flattest)
    first = evaluate(functional, ControlSpace(np.ones(200)), np.zeros((1, 200)))
    settings, goal = Optimizer(method, max_iterations=2000), Goal(tolerance, 5 * tolerance)
    scaling = Scaling(None, tikhonov)
    return minimize(first, settings, goal, lambda *_: None, scaling=scaling)


@pytest.mark.parametrize("method", CHOICES["method"])
@pytest.mark.parametrize("tikhonov", [1e-8, 0])
def test_a_small_gradient_is_not_taken_for_a_flat_optimum(method, tikhonov):
    """After the steep direction the gradient is below 1e-4, at twice the least cost."""
    found = flat_minimum(method, 1e-8, 1e-4, tikhonov)
    left = found.cost - 1e-4
    assert found.status == "converged" and left <= 1e-3 * 1e-4
    assert left <= 2 * found.remaining_decrease <= 1e-3 * found.cost


def test_a_direction_that_the_metric_hides_is_still_followed():
    class Singular(ExactMetric):
        def factor(self, fed, weight):
            return super().factor(fed, weight) * (np.arange(SIZE) > 0)

        def adjoint_factor(self, gradient, weight):
            return super().factor(gradient * (np.arange(SIZE) > 0), weight)

    functional = LeastSquares()
    first = evaluate(functional, ControlSpace(WEIGHTS), np.zeros((1, SIZE)))
    settings, goal = Optimizer("ncg", max_iterations=2000), Goal(1e-8 * first.zeta_norm)
    found = minimize(first, settings, goal, lambda *_: None, scaling=(used := Scaling(Singular())))
    assert found.status == "converged" and used.weight
    assert found.cost == pytest.approx(scipy_optimum(-np.inf, np.inf, 0), rel=1e-7)


def test_an_inexact_slope_of_the_wrong_sign_wastes_few_trials():
    steps = []

    def uphill(step):
        steps.append(step)
        return Trial(step, 1.1 + step + step**2, 1 + 2 * step)

    assert WEAK_WOLFE(uphill, Trial(0, 1, -1, noise=0.2), 0.1, is_inexact=True) is None
    assert len(steps) <= 4


def test_an_inexact_cost_that_is_too_low_wastes_one_trial():
    steps = []

    def downhill(step):
        steps.append(step)
        return Trial(step, 1.15 - step, -1)

    assert WEAK_WOLFE(downhill, Trial(0, 1, -1, noise=0.2), 0.1, is_inexact=True) is None
    assert steps == [0.1]


@pytest.fixture
def few_pairs(monkeypatch):
    """As a large control affords. With all its pairs, CG does not stall on a small one."""
    monkeypatch.setattr(ShannoCG, "most_pairs", 40)


def test_newton_takes_over_only_where_cg_stalls(few_pairs):
    assert flat_minimum("auto", 1e-2, 1e-4, 1e-2).method == "ncg"
    stalled = flat_minimum("auto", 1e-9, 1e-12, 1e-9)
    assert (stalled.status, stalled.method) == ("converged", "ncg+newton")
    assert stalled.cost == pytest.approx(1e-4, rel=1e-9)


def test_cg_goes_on_where_there_is_no_hessian(monkeypatch, few_pairs):
    failures = []

    def fail(self, v):
        failures.append(v)
        self.offset = None  # whoever goes on must evaluate again
        raise SolveError

    monkeypatch.setattr(Flat, "hessian_action", fail)
    found = flat_minimum("auto", 1e-9, 1e-9, 1e-9)
    assert failures and found.status == "converged"
    assert found.cost == pytest.approx(1e-4, rel=1e-7)


@pytest.mark.parametrize(("trials", "offered", "ends_at"), [(1, 1, 3), (5, 1, 1), (5, 4, 3)])
def test_another_start_is_tried_if_trials_are_wasted_and_taken_if_better(trials, offered, ends_at):
    functional, space = DoubleWells(), ControlSpace(WEIGHTS)
    stuck = SimpleNamespace(restart=lambda: None, advance=lambda at, _: replace(at, trials=trials))
    hybrid = Hybrid(stuck, stuck, lambda: [np.full((1, SIZE), offered)])
    point = evaluate(functional, space, np.full((1, SIZE), 3.0))
    for _ in range(10):
        point = hybrid.advance(point, 0.0)
    assert (point.control == ends_at).all() and (functional.u == ends_at).all()


def test_an_optimal_start_is_converged_at_once():
    status, _, costs = solve(LeastSquares(), ControlSpace(WEIGHTS, sparsity=1e3))
    assert (status, len(costs)) == ("converged", 1)


def test_the_iteration_limit_is_not_convergence():
    status, _, costs = solve(LeastSquares(), ControlSpace(WEIGHTS), max_iterations=3)
    assert (status, len(costs)) == ("max_iterations", 4)


def test_the_papers_rule_stops_at_the_first_small_change():
    _, _, costs = solve(LeastSquares(), ControlSpace(WEIGHTS, -0.3, 0.4), stopping="paper")
    changes = np.abs(np.diff(costs))
    assert changes[-1] <= 1e-5 < changes[:-1].min()


def test_newton_is_safe_under_negative_curvature(monkeypatch):
    monkeypatch.setattr(SemismoothNewton, "identifying_steps", 1)
    start = np.geomspace(1e-4, 0.5, SIZE)
    status, last, _ = solve(DoubleWells(), ControlSpace(WEIGHTS), start, method="newton")
    assert status == "converged"
    assert np.abs(last.control) == pytest.approx(1)


@pytest.mark.parametrize("limit", [1, 5, 2000])
def test_inexact_costs_that_hide_a_rise_do_not_spoil_the_result(limit):
    class Flattering(DoubleWells):
        """Its inexact solves all lead to a worse minimum, and claim a large error."""

        def value(self, control, *, tolerance=0.0):
            self.noise, self.tilt = 1e4 * bool(tolerance), 0.5 + 50 * bool(tolerance)
            return super().value(control) + (WEIGHTS * (0.5 * control + 1)).sum()

        def gradient(self):
            return super().gradient() + (0.5 if self.tilt < 1 else -self.tilt)

    _, last, costs = solve(Flattering(), ControlSpace(WEIGHTS, -2, 2), -0.9, max_iterations=limit)
    # Only the well near -1 is below the start.
    assert last.cost <= WEIGHTS.sum() * ((0.81 - 1) ** 2 + 0.55) + 1e-10
    assert last.cost <= min(costs) + 1e-10 and (last.control < 0).all()


class Vague:
    """A bowl with its floor of 1000 at u = 0.1. Inexact costs claim an error above its depth."""

    def value(self, control, *, tolerance=0.0):
        self.offset, self.noise = control - 0.1, 5.0 * bool(tolerance)
        return 1000 + (WEIGHTS * self.offset**2).mean() / 2

    def gradient(self):
        return self.offset / SIZE

    def hessian_action(self, v):
        return v / SIZE


@pytest.mark.parametrize("method", METHODS, ids=lambda method: "-".join(method.values()))
def test_a_vague_cost_does_not_excuse_jumps_from_bound_to_bound(method):
    status, last, _ = solve(Vague(), ControlSpace(WEIGHTS, -1, 1), max_iterations=20, **method)
    assert status == "converged" and last.control == pytest.approx(0.1)


def test_one_flattering_cost_does_not_hide_the_best_iterate_that_was_shown(monkeypatch):
    functional, space = Vague(), ControlSpace(WEIGHTS)
    far, best, last = (
        evaluate(functional, space, np.full((1, SIZE), u), 0.01) for u in (0.9, 0.2, 0.5)
    )
    path = iter([replace(far, cost=999), replace(best, noise=0), replace(last, noise=0)])
    scripted = SimpleNamespace(restart=lambda: None, advance=lambda *_: next(path))
    monkeypatch.setattr("fhn_firedrake.optimizers.minimize._method", lambda *_: scripted)
    _, found, _ = solve(functional, space, 1.0, max_iterations=3)
    assert (found.control == 0.2).all()
