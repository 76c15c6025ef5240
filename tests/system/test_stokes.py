import firedrake as fd
import numpy as np
import pytest
from helpers import as_if_large, l2_error, system_of
from mesh_files import NUMBERS, box, fork, groups_of, pipe, side_by_side, with_boundary_layers

import fhn_firedrake as fhn
from fhn_firedrake.errors import SolveError
from fhn_firedrake.fem.space import Space
from fhn_firedrake.fem.topology import Topology
from fhn_firedrake.linear.saddle import Tolerances
from fhn_firedrake.meshes.arrays import MeshArrays
from fhn_firedrake.meshes.plex import build_mesh
from fhn_firedrake.system.stokes import StokesFlow

pytestmark = pytest.mark.two_ranks
SOLID = pytest.param(3, marks=pytest.mark.slow)


def built(points, cells, groups):
    arrays = MeshArrays(points, cells, {NUMBERS[name]: groups[name] for name in groups}, {})
    return build_mesh(arrays if fd.COMM_WORLD.rank == 0 else None, fd.COMM_WORLD)


def straight(points, cells, length):
    groups = groups_of(points, cells, length)
    return built(points, cells, {name: groups[name] for name in ("inlet", "outlet")})


def flow_in(mesh, outlet=2):
    return StokesFlow(Topology(Space(mesh)), fhn.Stokes(1, outlet, 3))


def fluxes(velocity, *sides):
    topology = Topology(Space(mesh := velocity.function_space().mesh()))
    marks = (topology.facets(topology.mask("", [side])) for side in sides)
    return [
        fd.assemble(each.integral(fd.dot(velocity, fd.FacetNormal(mesh)), velocity))
        for each in marks
    ]


@pytest.mark.slow
def test_poiseuilles_flow_in_a_pipe():
    errors = []
    for count in (4, 8):
        mesh = straight(*pipe((count, count, count), 2), 2)
        with as_if_large():
            velocity = flow_in(mesh).velocity
        _, x2, x3 = fd.SpatialCoordinate(mesh)
        errors.append(l2_error(velocity, fd.as_vector([3 * (1 - x2**2 - x3**2), 0, 0])))
    inflow, outflow = fluxes(velocity, 1, 2)
    assert -inflow == pytest.approx(outflow, rel=1e-12)
    assert outflow == pytest.approx(1.5 * np.pi, rel=0.03)
    assert errors[1] < 0.04 * np.sqrt(6 * np.pi) and errors[0] > 3 * errors[1]


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1, 1e-3])
def test_a_pipe_with_thin_boundary_layers_in_any_unit(unit):
    points, cells = with_boundary_layers(*pipe((4, 6, 6), 2), 2, [0.05, 0.01, 0.002])
    mesh = straight(unit * points, cells, 2 * unit)
    with as_if_large():
        velocity = flow_in(mesh).velocity
    (_, x2, x3), radius = fd.SpatialCoordinate(mesh), fd.Constant(1.062 * unit)
    exact = fd.as_vector([3 * (1 - (x2**2 + x3**2) / radius**2), 0, 0])
    assert l2_error(velocity, exact) < 0.05 * fd.norm(velocity)
    assert fd.norm(fd.div(velocity)) < 1e-10 / unit * fd.norm(velocity)


@pytest.mark.parametrize("dimension", [2, SOLID])
def test_a_symmetric_branch_splits_its_flux_evenly_by_either_solver(dimension):
    mesh, outlets = built(*fork(dimension)), [NUMBERS["upper"], NUMBERS["lower"]]
    direct = flow_in(mesh, outlets).velocity
    with as_if_large():
        flow = flow_in(mesh, outlets)
        operators = system_of(fhn.Model(mesh, fhn.Stokes(1, outlets, 3))).transports
    assert min(flow.iterations) > 1 and operators.od_is_exact
    assert flow.velocity.dat.data_ro == pytest.approx(direct.dat.data_ro, abs=1e-6)
    inflow, upper, lower = fluxes(flow.velocity, 1, *outlets)
    assert upper == pytest.approx(lower, rel=1e-6) and upper > 0.5
    assert -inflow == pytest.approx(upper + lower, rel=1e-12)
    ones, change = operators.of[0].matrices[0].createVecs()
    ones.set(1)
    operators.of[0].matrices[0].mult(ones, change)
    assert change.norm() < 1e-11


def test_iterations_do_not_grow_with_the_vessels_length_nor_with_a_closed_piece():
    counts = []
    for length in (4, 200):
        parts = side_by_side(box((2 * length, 3), (length, 1)), box((2, 2), (1, 1), offset=-3))
        with as_if_large():
            flow = flow_in(straight(*parts, length))
        counts.append(flow.iterations[0])
        assert fluxes(flow.velocity, 2) == pytest.approx([2], rel=1e-6)
    assert counts[1] < 2 * counts[0]


def test_a_failed_iteration_falls_back_on_factors_and_without_those_gets_a_message(monkeypatch):
    mesh = straight(*box((8, 3), (4, 1)), 4)
    monkeypatch.setattr("fhn_firedrake.linear.saddle.TOLERANCES", Tolerances(max_iterations=10))
    with as_if_large():
        assert fluxes(flow_in(mesh).velocity, 2) == pytest.approx([2], rel=1e-9)
        monkeypatch.setenv("FHN_MAX_MEMORY_GIB", "1e-9")
        with pytest.raises(SolveError, match="Stokes flow could not be solved: 10 iterations"):
            flow_in(mesh)
