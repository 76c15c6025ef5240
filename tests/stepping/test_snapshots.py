from dataclasses import replace

import numpy as np
import pytest
from helpers import SCHEMES, excited, functional, wavy

import fhn_firedrake as fhn
from fhn_firedrake.stepping.trajectory import Checkpointed

NATURAL = fhn.Objective(fhn.Misfit(natural_until=0.24), fhn.Misfit(natural_at=0.16), 0.01)


@pytest.mark.parametrize(("steps", "snapshots"), [(1, 2), (7, 2), (23, 3), (40, 7), (2000, 100)])
def test_a_schedule_reverses_every_step_within_its_budget(steps, snapshots):
    sweep, calls = Checkpointed(steps, snapshots), []

    def advance(i, previous, record, change):
        calls.append(i)
        record[:] = previous + i

    sweep.start(np.zeros(1), advance)
    sums = list(np.cumsum(np.arange(1, steps + 1)))
    assert [record[0] for record in sweep.forward()] == sums
    assert [record[0] for record in sweep.backward()] == sums[::-1]
    assert steps < 2000 or len(calls) <= 2 * steps
    assert [record[0] for record in sweep.backward()] == sums[::-1]
    assert 0 < sweep.nbytes <= 8 * snapshots


@pytest.mark.two_ranks
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("gradient", ["od", "do"])
def test_snapshots_give_the_stored_derivatives(scheme, gradient):
    problem = excited(scheme, 10, objective=NATURAL)
    stored, space = functional(problem, gradient)
    recomputed, _ = functional(replace(problem, time=replace(problem.time, snapshots=4)), gradient)
    for seed in (0, 1):
        control, direction = (wavy(stored.horizon.discrete, seed + k) for k in (0, 5))
        assert recomputed.value(control) == pytest.approx(stored.value(control), rel=1e-9)
        for ask in (lambda f: f.gradient(), lambda f, v=direction: f.hessian_action(v)):
            expected = ask(stored)
            assert space.norm(ask(recomputed) - expected) < 1e-8 * space.norm(expected)
    assert recomputed.horizon.stored_bytes < stored.horizon.stored_bytes / 2
