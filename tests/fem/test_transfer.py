import firedrake as fd
import numpy as np
import pytest

from fhn_firedrake.fem.space import Space
from fhn_firedrake.fem.transfer import Transfer, interpolation


def test_a_plane_in_each_cell_is_carried_to_a_refinement_exactly():
    a, b, c, d = np.array([[0, 0], [2, 0.3], [0.4, 1.5], [2.2, 2]])
    coarse = np.array([[a, b, c], [b, d, c]])
    fine = np.array([[d, c, (b + c) / 2], [(a + b) / 2, c, a], [(b + c) / 2, b, d]])

    def values(cells, parents):
        x, y = cells.T
        return np.where(parents, x - y, 1 + x).T.ravel()

    matrix, covers = interpolation(coarse, fine)
    assert covers and matrix @ values(coarse, [0, 1]) == pytest.approx(values(fine, [1, 0, 1]))


def test_a_bound_stays_exact_on_a_cell_that_was_halved_many_times():
    coarse = np.array([[[0.1], [0.8]]])
    matrix, _ = interpolation(coarse, 0.1 + 0.7 * np.array([[[0], [1]], [[4], [5]]]) / 2**17)
    assert (matrix @ np.array([-3.0, -3.0]) == -3).all()


@pytest.mark.two_ranks
def test_to_finer_cells_of_a_higher_degree_and_back():
    coarse, fine = Space(fd.UnitIntervalMesh(4)), Space(fd.UnitIntervalMesh(8)).of_degree(3)
    transfer, nodes = Transfer(coarse, fine), coarse.vertices.ravel()
    x = fd.Function(fine.functions).interpolate(fd.SpatialCoordinate(fine.mesh)[0]).dat.data_ro
    assert transfer(nodes) == pytest.approx(x)
    # A tent on each coarse cell has the mean 1/2. A parabola is lowered by h^2/6.
    tents = 1 - np.abs(8 * x % 2 - 1)
    assert transfer.projected(tents + x**2) == pytest.approx(0.5 + nodes**2 - 1 / 96)
