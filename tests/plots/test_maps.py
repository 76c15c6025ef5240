import numpy as np
import pytest
from mesh_files import box, pipe

from fhn_firedrake.meshes.arrays import measures
from fhn_firedrake.plots.cuts import cut_through, outline, surface
from fhn_firedrake.plots.fields import maps_figure
from fhn_firedrake.plots.frames import Frames, Quantity
from fhn_firedrake.plots.sampling import Raster


@pytest.mark.parametrize(
    ("sizes", "is_true"), [((2, 2), True), ((1, 3), True), ((8, 1), True), ((40, 1), False)]
)
def test_a_domain_keeps_its_proportions_unless_it_is_very_long(sizes, is_true):
    points, cells = box((2, 2), sizes)
    frames = Frames(points[cells], [1.0], [Quantity("a", [np.ones((1, cells.size))])] * 3)
    figure, axes, _ = maps_figure(frames, frames.quantities, 1)
    figure.draw_without_rendering()
    assert figure.get_tightbbox().x0 >= 0
    drawn = axes[0, 0].get_window_extent()
    assert np.isclose(drawn.width / drawn.height, sizes[0] / sizes[1], rtol=0.01) == is_true


def test_a_map_has_the_field_at_each_pixel_and_nothing_outside():
    triangle = np.array([[[0.0, 0.0], [4.0, 0.0], [0.0, 2.0]]])
    image = Raster(triangle, (0, 4), (40, 20))(triangle[0] @ [1, 3])
    x1, x2 = np.meshgrid(np.arange(0.05, 4, 0.1), np.arange(0.05, 2, 0.1))
    inside, outside = x1 + 2 * x2 < 3.7, x1 + 2 * x2 > 4.3
    assert image[inside] == pytest.approx((x1 + 3 * x2)[inside]) and np.isnan(image[outside]).all()


def test_a_long_channel_is_cropped_to_where_a_species_leaves_its_rest():
    points, cells = box((100, 1), (100, 1))
    voltage = np.where(np.abs(points[cells][..., 0].ravel() - 20) < 5, 40.0, -85.0)
    left, right = Frames(points[cells], [1.0], [Quantity("V", [voltage[None]], rest=-85)]).span
    assert 13 < left < 16 and 24 < right < 27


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
