import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from fhn_firedrake.optimizers.iterate import evaluate
from fhn_firedrake.optimizers.minimize import minimize
from fhn_firedrake.optimizers.sites import SiteSpace
from fhn_firedrake.optimizers.stopping import Goal
from fhn_firedrake.problem.settings import Optimizer

SHAPE = (3, 4)
tables = arrays(float, SHAPE, elements=st.integers(-24, 24).map(lambda n: n / 8), fill=st.nothing())
steps = st.sampled_from([1e-6, 0.25, 1.0, 4.0])


@st.composite
def spaces(draw):
    a, b = draw(tables), draw(tables)
    boxes = [(-abs(a), abs(b)), (np.minimum(a, b), np.maximum(a, b)), (0, abs(b)), (-np.inf, 0)]
    lower, upper = draw(st.sampled_from([*boxes, (-np.inf, np.inf)]))
    return SiteSpace(np.ones(SHAPE[1]), lower, upper, draw(st.sampled_from([0.3, 1.1, 2.7])))


@given(spaces(), tables, steps, st.integers(0, 99))
def test_prox_minimises_its_objective(space, point, step, seed):
    def objective(u):
        squares = ((u - point) ** 2).sum(axis=-2)
        return squares / 2 + step * space.sparsity * np.linalg.norm(u, axis=-2)

    found = space.prox(point.copy(), step)
    assert np.array_equal(found, space.clip(found))
    moves = np.random.default_rng(seed).standard_normal((300, *SHAPE))
    others = space.clip(found + moves * np.logspace(-5, 0, 300)[:, None, None])
    # The objective is strongly convex, so it must rise by half the squared distance.
    rises = objective(others) - objective(found)
    assert (rises >= ((others - found) ** 2).sum(axis=1) / 2 - 1e-12).all()


def test_prox_is_not_a_shrink_and_then_a_clip():
    # With u = (3, 4): u - v + 5 u / |u| is 0 in the first place, and pushes up in the second.
    space = SiteSpace(np.ones(1), upper=4.0, sparsity=5.0)
    assert space.prox(np.array([[6.0], [100.0]]), 1.0)[:, 0] == pytest.approx([3, 4])


@given(spaces(), tables, tables, arrays(bool, SHAPE[1]))
def test_zeta_is_the_speed_at_which_the_prox_path_leaves(space, control, gradient, is_on):
    control, step = space.clip(control * is_on), 1e-8
    speed = (control - space.prox(control - step * gradient, step)) / step
    assert space.zeta(control, gradient) == pytest.approx(speed, abs=1e-4)


@given(spaces(), tables, tables)
def test_the_slope_of_the_prox_path(space, control, velocity):
    step, gap = 0.7123, 1e-6
    before, at, after = (space.prox(control + s * velocity, s) for s in step + gap * np.r_[-1:2])
    rate = space.prox_rate(at, velocity, step)
    assert rate == pytest.approx((after - before) / (2 * gap), abs=1e-5)


def test_the_curvature_is_the_second_difference_of_the_cost():
    control, direction = np.random.default_rng(0).standard_normal((2, *SHAPE))
    space, gap = SiteSpace(np.arange(1.0, 5.0), sparsity=0.3), 1e-4
    costs = [space.l1_cost(control + s * direction) for s in (-gap, 0, gap)]
    action = space.add_l1_curvature(np.zeros(SHAPE), control, direction)
    assert space.inner(action, direction) == pytest.approx(np.diff(costs, 2)[0] / gap**2, rel=1e-5)


class LeastSquares:
    noise, actions = 0.0, 0
    random = np.random.default_rng(2)
    matrix = random.standard_normal((40, 48)) * 0.9 ** np.arange(40)[:, None]
    target = 2 * random.standard_normal(40)

    def value(self, control, *, tolerance=0.0):
        self.u = control
        return ((self.matrix @ control.ravel() - self.target) ** 2).sum() / 2

    def gradient(self):
        return ((self.matrix @ self.u.ravel() - self.target) @ self.matrix).reshape(6, 8)

    def hessian_action(self, v):
        return (self.matrix @ v.ravel() @ self.matrix).reshape(6, 8)


def reference(lower, upper, mu):
    """ADMM on three copies, whose steps are a linear solve, a shrink and a clip."""
    matrix, target = LeastSquares.matrix, LeastSquares.target
    inverse = np.linalg.inv(matrix.T @ matrix + 2 * np.eye(48))
    shrunk, clipped, first, second = np.zeros((4, 6, 8))
    for _ in range(3000):
        u = (inverse @ (target @ matrix + (shrunk - first + clipped - second).ravel())).reshape(
            6, 8
        )
        shrunk = (u + first) * np.maximum(1 - mu / np.linalg.norm(u + first, axis=0), 0)
        clipped = np.clip(u + second, lower, upper)
        first, second = first + u - shrunk, second + u - clipped
    return shrunk


@pytest.mark.parametrize(("method", "most"), [("ncg", 300), ("newton", 15)])
@pytest.mark.parametrize(("lower", "upper"), [(-np.inf, np.inf), (-0.2, 0.3), (0, 0.3)])
def test_both_methods_find_the_sites(method, most, lower, upper):
    functional, space = LeastSquares(), SiteSpace(np.ones(8), lower, upper, 4.0)
    first = evaluate(functional, space, np.zeros((6, 8)))
    settings = Optimizer(method=method, max_iterations=most)
    found = minimize(first, settings, Goal(1e-10 * first.zeta_norm), lambda *_: None)
    status, last = found.status, found
    expected = reference(lower, upper, 4.0)
    assert status == "converged" and 0 < expected.any(axis=0).sum() < 8
    assert np.array_equal(last.control.any(axis=0), expected.any(axis=0))
    assert last.control == pytest.approx(expected, abs=1e-7)
