import firedrake as fd
import numpy as np
import pytest
from mesh_files import box

from fhn_firedrake.fem.gathering import arrays_of
from fhn_firedrake.meshes.arrays import (
    MeshArrays,
    boundary_facets,
    corners_of,
    facet_table,
    measures,
)
from fhn_firedrake.meshes.refining import in_order, split, split_repeatedly

COUNTS = [(4,), (4, 2), (2, 2, 1)]


def marked_box(counts):
    """Side 1 is the end x1 = 0, side 2 the plane x1 = 2 inside, and side 3 the whole boundary."""
    points, cells = box(counts, [4, 1, 1][: len(counts)], jitter=0.3 * (len(counts) > 1))
    facets, _ = facet_table(cells)
    planes = {n: facets[(points[facets, 0] == x).all(axis=1)] for n, x in ((1, 0), (2, 2))}
    near = np.flatnonzero(points[cells, 0].max(axis=1) <= 2)
    return MeshArrays(points, cells, planes | {3: boundary_facets(cells)}, {7: near})


def measure(mesh, simplices):
    return measures(corners_of(mesh, simplices)).sum()


def flatness(mesh):
    corners = corners_of(mesh, mesh.cells)
    longest = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3).max(axis=(1, 2))
    return (longest ** corners.shape[2] / measures(corners)).max()


@pytest.mark.parametrize("counts", COUNTS)
@pytest.mark.parametrize("is_local", [True, False])
def test_sides_and_regions_keep_their_measures_and_the_cells_stay_joined(counts, is_local):
    coarse = marked_box(counts)
    splits = np.where(is_local, 2 * (np.arange(len(coarse.cells)) % 3 == 1), 1)
    fine = split_repeatedly(coarse, splits)
    surface = [2, 10, 18][len(counts) - 1]
    assert len(fine.cells) >= (2 ** (len(counts) * splits)).sum()
    assert [measure(fine, fine.sides[n]) for n in (1, 2, 3)] == pytest.approx([1, 1, surface])
    assert measure(fine, boundary_facets(fine.cells)) == pytest.approx(surface)
    assert measure(fine, fine.cells[fine.regions[7]]) == pytest.approx(2)
    assert fine.points[fine.cells[fine.regions[7]], 0].max() == 2


@pytest.mark.parametrize("is_local", [True, False])
def test_tetrahedra_do_not_flatten(is_local):
    mesh = first = arrays_of(fd.UnitCubeMesh(1, 1, 1, comm=fd.COMM_SELF))
    for _ in range(3):
        mesh, *_ = in_order(mesh)
        mesh, _ = split(
            mesh, mesh.points[mesh.cells].sum(axis=2).min(1) < 0.5 if is_local else None
        )
    assert flatness(mesh) < 1.5 * flatness(first)


def test_cells_across_a_seam_are_split_like_the_others():
    mesh = arrays_of(fd.PeriodicRectangleMesh(3, 3, 3, 6, comm=fd.COMM_SELF))
    fine = split_repeatedly(mesh, np.full(len(mesh.cells), 2))
    assert measures(corners_of(fine, fine.cells)) == pytest.approx(np.full(18 * 16, 1 / 16))
    assert len(boundary_facets(fine.cells)) == 0 and (fine.points.max(axis=0) < [3, 6]).all()


def test_the_order_does_not_depend_on_the_numbering():
    mesh, rng = marked_box((4, 2)), np.random.default_rng(0)
    numbers, order = rng.permutation(len(mesh.points)), rng.permutation(len(mesh.cells))
    mixed = MeshArrays(mesh.points[numbers.argsort()], numbers[mesh.cells[order, ::-1]], {}, {})
    (one, places, _), (other, mixed_places, _) = in_order(mesh), in_order(mixed)
    assert (one.points[one.cells] == other.points[other.cells]).all()
    assert (order[mixed_places] == places).all()
