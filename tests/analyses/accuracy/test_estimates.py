"""The estimate on made-up levels, whose errors are known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad

from fhn_firedrake.analyses.accuracy import planning
from fhn_firedrake.analyses.accuracy.changes import Misfits
from fhn_firedrake.analyses.accuracy.estimates import (
    Trial,
    from_trials,
    inherited,
    measured_again,
    with_eulers_diffusion,
    with_time_shown,
)
from fhn_firedrake.analyses.accuracy.records import Record

HALVED = {"space": 0.25, "time": 0.25}


def levels(in_space, in_time, count, state_change=0.5):
    """The true cost is 1, and each level halves h and the step. The errors are functions of h."""
    found = [None]
    for h in 0.5 ** np.arange(count):
        trials = {
            name: Trial((error(h) - error(h / 2)) * 4 / 3, 0.0, state_change)
            for name, error in (("space", in_space), ("time", in_time))
        }
        found.append(
            from_trials(1 + in_space(h) + in_time(h), 2.0, 1e-3, trials, found[-1], HALVED)
        )
    return found[1:]


def test_one_level_is_not_trusted_and_two_of_the_expected_order_are():
    first, second = levels(lambda h: 0.1 * h**2, lambda h: 0.05 * h**2, 2)
    assert not first.is_trusted and second.is_trusted
    assert 1 <= second.size / (0.15 / 4) < 1.5 and second.limit == pytest.approx(1)


def test_errors_of_opposite_sign_do_not_cancel():
    last = levels(lambda h: 0.1 * h**2, lambda h: -0.1 * h**2, 2)[-1]
    assert last.cost == pytest.approx(1) and last.size >= 0.2 / 4


@pytest.mark.parametrize("order", [0.8, 1, 1.5, 3])
def test_another_order_is_not_underestimated(order):
    last = levels(lambda h: 0.1 * h**order, lambda h: 0.02 * h**order, 3)[-1]
    assert last.is_trusted and 0.999 <= last.size / (last.cost - 1) < 3


def test_levels_that_agree_by_chance_are_not_believed():
    def passing_a_peak(h):  # equal at h = 1/2 and 1/4
        return 0.1 * (h - 4 / 3 * h**2)

    first, second = levels(passing_a_peak, lambda h: 0.0, 2)
    assert second.parts["space"].error == pytest.approx(0, abs=1e-12)
    assert not second.meets(0.9 * passing_a_peak(0.5))


def test_a_growing_difference_is_not_trusted():
    assert not levels(lambda h: -0.1 + 0.001 / h, lambda h: 0.0, 3)[-1].parts["space"].is_trusted


@pytest.mark.parametrize(("state_change", "is_trusted"), [(0.01, True), (0.5, False)])
def test_a_cost_that_stands_still_is_trusted_only_if_the_state_does(state_change, is_trusted):
    (only,) = levels(lambda h: 1e-6 * h**2, lambda h: 0.0, 1, state_change)
    assert only.meets(1e-3) == is_trusted


@pytest.mark.parametrize("surprise", [0, 0.01, -0.02])
def test_an_inherited_estimate_covers_what_the_plan_did_not_foresee(surprise):
    before = levels(lambda h: 0.1 * h**2, lambda h: 0.05 * h**2, 2)[-1]
    cost = 1 + 0.15 / 16 + surprise
    assert 1 <= inherited(cost, 2.0, 0.0, before, HALVED).size / abs(cost - 1) < 3


@pytest.mark.parametrize("misreading", [0.3, 0.6, 0.8, 1, 1.25, 1.9, 3])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_level_on_the_mesh_of_a_trial_corrects_what_that_misread(misreading, sign):
    before = levels(lambda h: sign * 0.1 * h**2, lambda h: 0.02 * h**2, 2)[-1]
    space = before.parts["space"]
    space = replace(space, error=misreading * space.error, size=misreading * space.size)
    before = replace(before, parts=before.parts | {"space": space})
    cost = 1 + (sign * 0.1 + 0.02) / 16
    found = inherited(cost, 2.0, 0.0, measured_again(before, cost, 0.0, HALVED), HALVED)
    assert found.parts["space"].size >= 0.1 / 16 and found.parts["time"].size >= 0.02 / 16
    # A reading that is far off may be right, and the level's the odd one, so its doubt stays.
    is_corrected = found.limit == pytest.approx(1)
    assert is_corrected == (misreading not in (0.3, 3))
    assert found.size < (2 * max(misreading, 1) if is_corrected else 12) * 0.12 / 16


def with_a_trial_in_time(order):
    """Of a level whose true error is 0.01 / 2^order."""
    before, level = levels(lambda h: 0.0, lambda h: 0.01 * h**order, 2, state_change=0.01)
    trial = Trial(level.parts["time"].error, 0.0, 0.01)
    return with_time_shown(inherited(level.cost, 2.0, 0.0, before, HALVED), trial, before, 0.25)


@pytest.mark.parametrize(("order", "excess"), [(3, 8), (2, 2), (1, 3)])
def test_a_trial_in_time_alone_can_bear_out_an_inherited_estimate(order, excess):
    found = with_a_trial_in_time(order)
    assert found.is_trusted and 1 <= found.size / (0.01 / 2**order) < excess


def test_one_that_shows_hardly_any_order_cannot():
    assert not with_a_trial_in_time(0.3).is_trusted


def test_what_a_mesh_leaves_less_than_planned_the_steps_may_leave_more():
    estimate = levels(lambda h: 0.1 * h**2, lambda h: 0.05 * h**2, 2)[-1]
    planned = {"space": 0.3, "time": 0.3}
    for left in (0.25, 0.1):
        in_all = 0.1 * left + 0.05 * planning.kept_in_time(estimate, planned, left)
        assert in_all == pytest.approx(0.3 * (0.1 + 0.05))
    assert planning.kept_in_time(estimate, planned, 0.35) == planned["time"]


def damped_jump(by_mesh, by_euler, of_control=0.0):
    """The trials of a spectrum 1/k under exp(-by_mesh k^4 - by_euler k^2), and the true error. The
    control has the given share of the cost."""

    def integral(square):
        return quad(lambda k: square(k) / k**2, 0, np.inf)[0]

    def left(k, in_space=1, in_time=1):
        return np.exp(-in_space * by_mesh * k**4 - in_time * by_euler * k**2)

    def trial(fall, law, **finer):
        change = integral(lambda k: (left(k, **finer) - left(k)) ** 2)
        error = integral(lambda k: left(k) ** 2 - left(k, **finer) ** 2) / (1 - fall)
        misfits = Misfits(*change * np.array([1 - of_control, 1 - of_control, of_control]))
        return Trial(error, 0.0, 0.5, damping=misfits.damping(*law))

    trials = {
        "space": trial(1 / 4, (), in_space=1 / 8),
        "time": trial(1 / 2, (2, 1 / 2), in_time=1 / 2),
    }
    return trials, integral(lambda k: 1 - left(k) ** 2)


@pytest.mark.parametrize("of_control", [0, 0.9])
@pytest.mark.parametrize(("name", "rates"), [("space", (1, 0)), ("time", (0, 1))])
def test_the_change_at_a_damped_jump_tells_what_the_cost_has_lost(name, rates, of_control):
    trials, loss = damped_jump(*rates, of_control)
    assert trials[name].damping == pytest.approx(loss, rel=1e-6)
    assert from_trials(100.0, 200.0, 0.01, trials, None, {}).size > loss


@pytest.mark.parametrize("by_mesh", np.geomspace(0.01, 1000, 11))
def test_the_floor_covers_any_blend_of_the_meshs_damping_and_backward_eulers(by_mesh):
    trials, loss = damped_jump(by_mesh, 1)
    floor = sum(each.damping for each in with_eulers_diffusion(trials).values())
    assert loss < floor < 1.25 * loss


def test_that_floor_holds_where_a_cut_cell_cancels_the_meshs_error():
    trials, loss = damped_jump(10, 1)
    trials["space"] = replace(trials["space"], error=0.0, gross=-2 * trials["space"].error)
    assert sum(each.damping for each in with_eulers_diffusion(trials).values()) > loss


def size_with_damping(in_space, in_time, blend=dict):
    trials = {"space": Trial(0.01, 0, 0.5, 0, in_space), "time": Trial(0.01, 0, 0.5, 0, in_time)}
    return from_trials(1.0, 2.0, 0.01, blend(trials), None, {}).size


def test_that_floor_vanishes_with_the_damping():
    assert size_with_damping(1e-4, 1e-4, with_eulers_diffusion) == size_with_damping(0, 0) >= 0.02


def test_the_floor_for_damping_is_one_for_both_parts_together():
    smooth = size_with_damping(0, 0)
    assert size_with_damping(0.75 * smooth, 0) == smooth  # though it exceeds its own part
    assert 0.07 <= size_with_damping(0.06, 0.01) < 1.5 * 0.07


def test_a_trial_in_time_alone_does_not_undo_the_floor_for_damping():
    trials = {"space": Trial(0.0, 0, 0.01), "time": Trial(-0.01, 0, 0.5, damping=0.05)}
    before = from_trials(0.95, 2.0, 0.1, trials, None, {})
    level = inherited(0.9575, 2.0, 0.0, before, HALVED)
    found = with_time_shown(level, Trial(-0.0025, 0, 0.1), before, 0.25)
    # The jump has lost 0.05, so the true cost is 1.
    assert 1 <= found.size / (1 - 0.9575) < 1.5


def test_a_jump_is_not_tried_with_longer_steps():
    smooth = levels(lambda h: 0.01 * h**2, lambda h: 0.01 * h**2, 2)[-1]
    jump = from_trials(100.0, 200.0, 0.01, damped_jump(1, 0)[0], None, {})
    for estimate, steps in ((smooth, 100), (jump, 300)):
        assert planning.steps_for_trial(1000, 300, [Record(500, 100, 1.0, 0.0, estimate)]) == steps


def test_a_final_trial_is_kept_only_in_space_and_only_if_the_steps_barely_change_the_state():
    estimate = levels(lambda h: 1e-3 * h**2, lambda h: 1e-3 * h**2, 2)[-1]
    assert planning.still_serves(estimate, "space", 1e-3, 0.0)
    assert not planning.still_serves(estimate, "time", 1e-3, 0.0)
    moving = {**estimate.parts, "time": replace(estimate.parts["time"], least=2e-4)}
    assert not planning.still_serves(replace(estimate, parts=moving), "space", 1e-3, 0.0)
    assert planning.still_serves(estimate, "time", 1e-5, 0.0)  # another must follow


def test_only_the_cells_with_errors_are_split_unless_nearly_all_have_them():
    errors = np.array([1.0] * 10 + [1e-6] * 90)
    counts, left = planning.splits(errors, 0.3, 2)
    assert counts.tolist() == [1] * 10 + [0] * 90 and left == pytest.approx(0.25, rel=1e-3)
    assert planning.splits(np.linspace(1, 2, 100), 0.3, 2)[0].tolist() == [1] * 100
