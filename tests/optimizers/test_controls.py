import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fhn_firedrake.optimizers.controls import ControlSpace

numbers = st.integers(-40, 40).map(lambda n: n / 8)
steps = st.sampled_from([0.25, 1.0, 4.0])


@st.composite
def spaces(draw):
    lower, upper = sorted([draw(numbers), draw(numbers)])
    lower, upper = draw(st.sampled_from([lower, -np.inf])), draw(st.sampled_from([upper, np.inf]))
    return ControlSpace(np.ones(1), lower, upper, abs(draw(numbers)) * draw(st.booleans()))


def prox(space, point, step):
    return space.prox(np.array([[point]], dtype=float), step).item()


@given(spaces(), numbers, steps)
def test_prox_minimises_its_objective(space, point, step):
    candidates = np.clip(np.linspace(-6, 6, 385), space.lower, space.upper)
    objective = (candidates - point) ** 2 / 2 + step * space.sparsity * np.abs(candidates)
    assert prox(space, point, step) == pytest.approx(candidates[objective.argmin()])


@given(spaces(), numbers, numbers)
def test_zeta_is_the_speed_at_which_the_prox_path_leaves(space, control, gradient):
    control, step = space.clip(control), 2.0**-10
    zeta = space.zeta(np.array([[control]]), np.array([[gradient]])).item()
    assert zeta == pytest.approx((control - prox(space, control - step * gradient, step)) / step)
