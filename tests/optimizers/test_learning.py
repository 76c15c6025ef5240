"""What one search teaches the next, on quadratics whose least cost is 1."""

import numpy as np
import pytest

from fhn_firedrake.optimizers.controls import ControlSpace
from fhn_firedrake.optimizers.iterate import evaluate
from fhn_firedrake.optimizers.minimize import minimize
from fhn_firedrake.optimizers.scaling import Scaling, WarmStart
from fhn_firedrake.optimizers.stopping import Goal
from fhn_firedrake.problem.settings import Optimizer

SIZE, TIKHONOV = 400, 1e-6
SPACE = ControlSpace(np.ones(SIZE))
MODES = np.arange(1.0, SIZE + 1)[None]


class Quadratic:
    noise = 0.0

    def __init__(self, curvatures, optimum):
        self.curvatures, self.optimum, self.solves = curvatures + TIKHONOV, optimum, 0

    def value(self, control, *, tolerance=0.0):
        self.solves += 1
        self.offset = control - self.optimum
        return 1 + (self.curvatures * self.offset**2).sum() / 2

    def gradient(self):
        return self.curvatures * self.offset


def search(functional, share, start=None, tail=None, iterations=5000):
    scaling = Scaling(None, TIKHONOV)
    assert start is None or scaling.resume(start)
    first = evaluate(functional, SPACE, np.zeros((1, SIZE)))
    settings = Optimizer(method="ncg", max_iterations=iterations)
    goal = Goal(np.inf, share, tail=tail)
    return minimize(first, settings, goal, lambda *_: None, scaling=scaling), scaling


def test_a_start_near_the_optimum_needs_no_search_for_its_first_step():
    start = search(Quadratic(MODES**-1, 1 / MODES), 1e-6)[1].warm_start
    taught, untaught = (Quadratic(MODES**-1, 1e-3 / MODES) for _ in range(2))
    search(taught, 0, start, iterations=1)
    search(untaught, 0, iterations=1)
    assert taught.solves <= 4 < 8 <= untaught.solves


def test_a_warm_start_for_a_metric_is_not_taken_without_one():
    scaling = Scaling()
    assert not scaling.resume(WarmStart(50.0, 0.01, (1e-5, 1.0), 0.5, []))
    assert (scaling.first_step, scaling.weight) == (0, None)


@pytest.mark.parametrize(
    ("curvatures", "saved"),
    [(MODES**-1, 0), (MODES**-2, 1), (np.where(MODES < 6, 1 / MODES, 1e-2 / MODES), 0)],
    ids=["mild", "flat", "with a plateau"],
)
def test_the_tail_of_a_like_search_tells_what_is_left(curvatures, saved):
    level, scaling = search(Quadratic(curvatures, np.ones_like(MODES)), 1e-6)
    optimum = 0.1 + 0.03 * np.sin(MODES)
    taught, bounded = Quadratic(curvatures, optimum), Quadratic(curvatures, optimum)
    found, _ = search(taught, 1e-4, scaling.warm_start, level.tail)
    search(bounded, 1e-4, scaling.warm_start)
    assert found.cost - 1 <= 2 * found.remaining_decrease <= 2.001e-4
    assert taught.solves + saved <= bounded.solves
