from itertools import combinations_with_replacement

import firedrake as fd
import numpy as np
import pytest

from fhn_firedrake.fem.space import Space
from fhn_firedrake.fem.transfer import Transfer, interpolation


@pytest.mark.parametrize("degree", [1, 2, 4])
def test_a_polynomial_in_each_cell_is_carried_to_a_refinement_exactly(degree):
    a, b, c, d = np.array([[0, 0], [2, 0.3], [0.4, 1.5], [2.2, 2]])
    coarse = np.array([[a, b, c], [b, d, c]])
    fine = np.array([[d, c, (b + c) / 2], [(a + b) / 2, c, a], [(b + c) / 2, b, d]])

    def values(cells, parents):
        x, y = cells[:, list(combinations_with_replacement(range(3), degree))].mean(axis=2).T
        return np.where(parents, (x - y) ** degree, 1 + x * y ** (degree - 1)).T.ravel()

    matrix, covers = interpolation(coarse, fine, degree)
    assert covers and matrix @ values(coarse, [0, 1]) == pytest.approx(values(fine, [1, 0, 1]))


def test_a_bound_stays_exact_on_a_cell_that_was_halved_many_times():
    coarse = np.array([[[0.1], [0.8]]])
    matrix, _ = interpolation(coarse, 0.1 + 0.7 * np.array([[[0], [1]], [[4], [5]]]) / 2**17, 1)
    assert (matrix @ np.array([-3.0, -3.0]) == -3).all()


@pytest.mark.two_ranks
def test_the_transpose_and_the_projection():
    coarse, fine = Space(fd.UnitIntervalMesh(4)), Space(fd.UnitIntervalMesh(8))
    transfer, x = Transfer(coarse, fine), fine.vertices.ravel()
    nodes = coarse.whole(coarse.vertices.ravel())
    loads = coarse.total(transfer.transposed(fine.times_mass(x)))
    assert loads @ nodes == pytest.approx(1 / 3)
    # A tent on each coarse cell has no slope there, and the mean 1/2.
    assert transfer.projected(np.round(8 * x) % 2 + x) == pytest.approx(0.5 + nodes)
