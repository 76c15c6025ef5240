import firedrake as fd
import numpy as np
import pytest

from fhn_firedrake.fem.gathering import arrays_of
from fhn_firedrake.fem.space import Space
from fhn_firedrake.fem.topology import Topology
from fhn_firedrake.forms.penalty import boundary_penalty, interior_penalty
from fhn_firedrake.forms.transport import Transport, transport_form
from fhn_firedrake.meshes.plex import build_mesh
from fhn_firedrake.meshes.refining import split


def bent(mesh, move):
    points = mesh.coordinates.dat.data
    points[:] = move(points.copy())
    return mesh


def refined_at_a_corner(mesh, times):
    arrays = arrays_of(mesh)
    for _ in range(times):
        arrays, _ = split(arrays, (arrays.points[arrays.cells] == 0).all(axis=2).any(axis=1))
    return build_mesh(arrays, mesh.comm)


MESHES = {
    "stretched": lambda: fd.RectangleMesh(4, 4, 100, 1),
    "graded": lambda: bent(fd.UnitSquareMesh(6, 6), lambda x: x**5),
    "sheared": lambda: bent(fd.UnitSquareMesh(4, 4), lambda x: x @ [[1, 0], [9, 1]]),
    "cube": lambda: fd.UnitCubeMesh(2, 2, 2),
    "flat box": lambda: fd.BoxMesh(2, 2, 2, 30, 1, 0.05),
    "bisected": lambda: refined_at_a_corner(fd.RectangleMesh(2, 2, 5, 1), 12),
    "bisected box": lambda: refined_at_a_corner(fd.BoxMesh(1, 1, 1, 3, 1, 1), 2),
    "bisected interval": lambda: refined_at_a_corner(fd.UnitIntervalMesh(2), 20),
}


@pytest.mark.parametrize("name", MESHES)
def test_sipg_is_coercive(name):
    mesh = MESHES[name]()
    space = fd.FunctionSpace(mesh, "DG", 1, variant="equispaced")
    v, w = fd.TrialFunction(space), fd.TestFunction(space)
    still = fd.Constant([0.0] * mesh.geometric_dimension)
    topology = Topology(Space(mesh))
    sides = topology.facets(topology.mask("", topology.markers[:4]))
    form = transport_form(Transport(mesh, fd.Constant(1), still, sides), v, w)
    matrix = fd.assemble(form).M.values
    broken = fd.assemble(fd.dot(fd.grad(v), fd.grad(w)) * fd.dx).M.values
    assert np.linalg.eigvalsh(matrix - 0.05 * broken).min() > 0


@pytest.mark.parametrize("height", [3, 4])
def test_nearly_square_cells_keep_the_papers_penalty(height):
    mesh = fd.RectangleMesh(3, 3, 3, height)
    # The integral of sigma / length over an edge is sigma: 21 edges inside, 12 on the boundary.
    assert fd.assemble(interior_penalty(mesh) * fd.dS) == pytest.approx(6 * 21)
    assert fd.assemble(boundary_penalty(mesh) * fd.ds) == pytest.approx(12 * 12)
