import numpy as np
import pytest
from mesh_files import box

from fhn_firedrake.plots.sampling import line_through


@pytest.mark.parametrize(
    ("sizes", "wave", "axis"),
    [
        ((16, 2), lambda x, t: x[0] - t, 0),
        ((1, 16), lambda x, t: x[1] - t, 1),
        ((16, 16), lambda x, t: np.hypot(x[0] - 2, x[1] - t), 1),
        ((16, 16), lambda x, t: np.hypot(x[0] - t, x[1] - 14), 0),
        ((2, 2, 16), lambda x, t: x[2] - t, 2),
    ],
)
def test_a_profile_runs_through_the_wave(sizes, wave, axis):
    points, cells = box([2 * size for size in sizes], sizes)
    nodes = points[cells].reshape(-1, len(sizes)).T
    fields = [np.exp(-(wave(nodes, t) ** 2)) for t in (2, 5, 8)]
    line = line_through(points[cells], fields)
    assert line.axis == axis
    peaks = [line.positions[np.nanargmax(line(field))] for field in fields]
    assert peaks == pytest.approx([2, 5, 8], abs=0.3)


def test_a_profile_of_a_constant_does_not_run_through_the_hole_of_a_pipe():
    points, cells = box((4, 3, 3), (4, 3, 3))
    wall = points[cells][np.abs(points[cells].mean(axis=1)[:, 1:] - 1.5).max(axis=1) > 0.5]
    constant = np.full(4 * len(wall), 7.0)
    assert np.nanmax(line_through(wall, [constant])(constant)) == pytest.approx(7)
