import numpy as np
import pytest
from mesh_files import box, pipe

from fhn_firedrake.meshes.arrays import measures
from fhn_firedrake.plots.cuts import cut_through, outline, surface
from fhn_firedrake.plots.frames import Frames
from fhn_firedrake.plots.run import _fields_figure


@pytest.mark.parametrize(
    ("sizes", "is_true"), [((2, 2), True), ((1, 3), True), ((8, 1), True), ((40, 1), False)]
)
def test_a_domain_keeps_its_proportions_unless_it_is_very_long(sizes, is_true):
    points, cells = box((2, 2), sizes)
    frames = Frames(points[cells], [1.0], dict.fromkeys("abc", [np.ones(cells.size)]))
    figure, axes, _ = _fields_figure(frames, 1)
    figure.draw_without_rendering()
    drawn = axes[0, 0].get_window_extent()
    assert np.isclose(drawn.width / drawn.height, sizes[0] / sizes[1], rtol=0.01) == is_true


def test_a_cut_runs_through_the_wave_and_is_exact_for_a_linear_field():
    points, cells = box((8, 6, 4), (4, 3, 2))
    nodes = points[cells].reshape(-1, 3)
    spot = np.exp(-8 * ((nodes - [1, 0.5, 0.5]) ** 2).sum(axis=1))
    cut = cut_through(points[cells], [spot])
    assert cut(spot).max() > 0.4 and measures(cut.cells).sum() == pytest.approx(12, rel=0.01)
    assert cut(nodes[:, 0] + 2 * nodes[:, 1]) == pytest.approx(cut.cells.reshape(-1, 2) @ [1, 2])
    corners = outline(cut.view.flat(surface(points[cells]))).get_extents().get_points()
    assert corners == pytest.approx(np.array([[0, 0], [4, 3]]), abs=0.01)


def test_a_winding_vessel_is_cut_along_all_its_length():
    points, cells = pipe((60, 4, 4), 30)
    points[:, 1:] += 3 * np.column_stack([np.sin(points[:, 0] / 4), np.cos(points[:, 0] / 4)])
    along = cut_through(points[cells])(points[cells][..., 0].ravel())
    assert np.histogram(along, 15, (0, 30))[0].min() > 0
