import numpy as np
import pytest

from fhn_firedrake.formulas.arrays import on_facets

ALONG = np.linspace(0, 2, 9)


def square(noise, shift=0.0):
    """The facets of its left, right, bottom and top sides, eight to each."""
    sides = [(0 * ALONG, ALONG), (0 * ALONG + 2, ALONG), (ALONG, 0 * ALONG), (ALONG, 0 * ALONG + 2)]
    points = np.array([np.column_stack(side) for side in sides]) + shift
    points += np.random.default_rng(0).uniform(*noise, points.shape)
    return np.stack([points[:, :-1], points[:, 1:]], axis=2).reshape(-1, 2, 2)


@pytest.mark.parametrize("noise", [(0, 0), (-1e-16, 1e-16), (2e-16, 4e-16), (-1e-7, 1e-7)])
@pytest.mark.parametrize(
    ("condition", "counts"),
    [
        ("x1 <= 0", [8, 0, 0, 0]),
        ("x1 > 0", [0, 8, 8, 8]),
        ("x1 == 2 or x2 - 2 >= 0", [0, 8, 0, 8]),
        ("0 < x1 < 2", [0, 0, 8, 8]),
        ("not x2 <= 0 and x1 < 1", [8, 0, 0, 4]),
        ("abs(x1 - 2) < 1e-6", [0, 8, 0, 0]),
    ],
)
def test_rounding_never_parts_a_side(condition, counts, noise):
    assert on_facets("", condition, square(noise)).reshape(4, 8).sum(axis=1).tolist() == counts


@pytest.mark.parametrize("condition", ["x1 < 1e-14", "x1 > 2 - 1e-14", "not x1 >= 1e-9"])
def test_a_tolerance_of_the_user_s_own_is_kept(condition):
    assert on_facets("", condition, square((0, 0))).sum() == 8
