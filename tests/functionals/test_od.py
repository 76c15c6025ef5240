import numpy as np
import pytest
from helpers import SCHEMES, excited, functional, orders, wavy

import fhn_firedrake as fhn
from fhn_firedrake.analyses.search import Search

TERMS = {
    "tracking y": fhn.Objective(fhn.Misfit(y="t * x1", weight_y=2, weight_z=0)),
    "tracking z": fhn.Objective(fhn.Misfit(z=0.3, weight_y=0, weight_z=3)),
    "natural": fhn.Objective(fhn.Misfit(natural_until=0.2)),
    "terminal y": fhn.Objective(terminal=fhn.Misfit(natural_at=0.2, weight_y=2, weight_z=0)),
    "terminal z": fhn.Objective(terminal=fhn.Misfit(z=0.3, weight_y=0, weight_z=3)),
    "tikhonov": fhn.Objective(fhn.Misfit(weight_y=1e-9, weight_z=0), tikhonov=0.7),
}
MODELS = {
    "Neumann outlet": {},
    "Dirichlet outlet": {"dirichlet": {1: {"y": 0.1, "z": 0}, 2: {"y": 0, "z": 0.1}}},
    "different sides": {"dirichlet": {1: {"y": 0.1}, 2: {"z": 0.1}}},
    "d_z = 0": {"d_z": 0},
}


def assert_matches_differences(problem):
    od, space = functional(problem, "od")
    control, direction = (wavy(od.horizon.discrete, seed) for seed in (0, 1))
    od.value(control)
    slope = space.inner(od.gradient(), direction)
    values = [od.value(control + k * 0.005 * direction) for k in (-2, -1, 1, 2)]
    assert slope == pytest.approx(np.dot([1, -8, 8, -1], values) / (12 * 0.005), rel=1e-6)


@pytest.mark.parametrize("term", TERMS)
@pytest.mark.parametrize("model", MODELS)
def test_gradient_matches_finite_differences(term, model):
    assert_matches_differences(excited(objective=TERMS[term], **MODELS[model]))


@pytest.mark.two_ranks
@pytest.mark.parametrize("model", MODELS)
def test_gradient_matches_finite_differences_with_sdirk(model):
    assert_matches_differences(excited("sdirk2", **MODELS[model]))


def difference_to_do(problem, name):
    (do, space), (other, _) = functional(problem, "do"), functional(problem, name)
    for each in (do, other):
        each.value(do.horizon.discrete.zero_control())
    return space.norm(other.gradient() - do.gradient()) / space.norm(do.gradient())


@pytest.mark.parametrize("scheme", SCHEMES)
def test_od_equals_do_and_the_same_index_is_first_order(scheme):
    assert difference_to_do(excited(scheme), "od") < 1e-9
    found = [difference_to_do(excited(scheme, steps), "od-same-index") for steps in (64, 128)]
    assert orders(found)[0] == pytest.approx(1, abs=0.2)


@pytest.mark.two_ranks
def test_a_divergent_flow_parts_them_and_the_default_follows():
    divergent = excited(velocity=["1 + x1", 0])
    assert difference_to_do(divergent, "od") > 0.05
    for problem, expected in ((divergent, "do"), (excited(), "od")):
        assert Search(functional(problem, "do")[0].horizon).gradient == expected


def test_a_far_larger_q_does_not_hide_an_error_in_p():
    def gradient(weight_z):
        objective = fhn.Objective(fhn.Misfit(weight_z=weight_z))
        od, _ = functional(excited(objective=objective, c3=0), "od")
        od.value(wavy(od.horizon.discrete, 0))
        return od.gradient()

    # With c3 = 0 the control does not reach z.
    assert gradient(1e8) == pytest.approx(gradient(0), abs=1e-8)
