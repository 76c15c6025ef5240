"""Flow that enters a side with no value."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from helpers import SCHEMES, functional, l2_error, largest_carried, orders, system_of, wavy
from mesh_files import box
from scipy.spatial import ConvexHull

import fhn_firedrake as fhn
from fhn_firedrake.forms.nodes import Number
from fhn_firedrake.forms.transport import transport_form
from fhn_firedrake.linear.matrices import owned_rows
from fhn_firedrake.meshes.arrays import MeshArrays
from fhn_firedrake.meshes.plex import build_mesh
from fhn_firedrake.stepping.discrete import Discrete
from fhn_firedrake.stepping.levels import mixed
from fhn_firedrake.system.crossings import balance, open_inflows

AT_THE_END = fhn.Objective(terminal=fhn.Misfit(weight_z=0))


def mesh_of(points, cells):
    arrays = MeshArrays(points, cells, {}, {})
    return build_mesh(arrays if fd.COMM_WORLD.rank == 0 else None, fd.COMM_WORLD)


def linear_flow(mesh, constant, slopes=0):
    """Of one form for all its numbers."""
    size = mesh.geometric_dimension
    matrix = Number(np.broadcast_to(slopes, (size, size)).astype(float))
    return Number(np.array(constant, dtype=float)) + matrix * fd.SpatialCoordinate(mesh)


def carried(mesh, velocity, time, d=0, **model):
    """With d as a matrix, so that one form serves the tests of a dimension."""
    d_y = (np.eye(mesh.geometric_dimension) * d).tolist()
    model = fhn.Model(mesh, velocity, kinetics={"y": 0}, d_y=d_y, **model)
    return fhn.ControlProblem(model, AT_THE_END, time)


def drawn_model(rng, dimension):
    counts = rng.integers(2, [0, 9, 6, 3][dimension], dimension)
    points, cells = box(counts, rng.choice([0.3, 1, 3], dimension), 0.3)
    points += (
        rng.uniform(-0.1, 0.1, points.shape) * np.ptp(points, axis=0) / counts * rng.integers(2)
    )
    mesh = mesh_of(points @ (np.eye(dimension) + np.eye(dimension, k=1) * rng.integers(2)), cells)
    slopes, fibre = rng.normal(size=(dimension, dimension)), rng.normal(size=dimension)
    slopes = (slopes - np.eye(dimension) * slopes.trace() / dimension) * rng.integers(2)
    velocity = np.eye(dimension)[0] + rng.choice([0, 0.1, 2]) * rng.normal(size=dimension)
    d = rng.choice([0, 0, 1e-4, 1e-2]) * (
        np.outer(fibre, fibre) + rng.integers(2) * np.eye(dimension)
    )
    flow = linear_flow(mesh, velocity, slopes)
    return fhn.Model(mesh, flow, d_y=d.tolist(), kinetics={"y": 0}, pulse="cos(pi * t)")


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_no_state_grows_on_any_mesh_in_any_flow(dimension):
    """Linear elements overshoot at a jump, as they do behind a side that has a value."""
    rng = np.random.default_rng(0)
    for _ in range(12):
        system = system_of(drawn_model(rng, dimension), fhn.TimeGrid(2, 1, "backward-euler"))
        assert 0.5 < largest_carried(system, until=200) < (1.1 if dimension == 1 else 2.5)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_what_is_at_the_side_flows_in_and_so_does_what_an_uptake_holds_there(scheme):
    mesh = fd.UnitIntervalMesh(50)
    time, start = fhn.TimeGrid(6, 0.125, scheme), {"y": "2 - x1"}
    for pulse, flux, expected in [(1, {}, 2), (-1, {}, 1), (1, {1: {"y": 3, "uptake_y": 6}}, 0.5)]:
        problem = carried(
            mesh, linear_flow(mesh, [1]), time, initial=start, pulse=pulse, flux=flux, d=1e-6
        )
        assert fhn.simulate(problem).y[-1].dat.data_ro == pytest.approx(expected, abs=0.01)


@pytest.mark.two_ranks
@pytest.mark.parametrize("drift", [0, 0.2])
def test_a_profile_moves_along_the_side_as_it_does_under_the_least_diffusion(drift):
    """As d falls to 0, y_t + drift dy/dx2 = 0 holds on the inlet too."""

    def error(cells):
        mesh = mesh_of(*box((cells, cells), (1, 1), 0.3))
        flow, time = linear_flow(mesh, [1, drift]), fhn.TimeGrid(0.5, 0.05, "sdirk2")
        result = fhn.simulate(carried(mesh, flow, time, initial={"y": "cos(pi*x2)"}))
        start = fd.max_value(fd.SpatialCoordinate(mesh)[1] - Number(drift / 2), 0)
        return l2_error(result.y[-1], fd.cos(np.pi * start))

    errors = [error(16), error(32)]
    assert errors[1] < (0.05 if drift else 0.005) and orders(errors) > 0.7


@pytest.mark.slow
@pytest.mark.parametrize("along", [0.5, 0], ids=["isotropic", "across the side only"])
def test_a_resolved_side_converges_at_second_order(along):
    """y = exp(-x1) (2 + cos(pi x2)) is steady, with a flux and an uptake at the inlet."""

    def error(cells):
        mesh = fd.UnitSquareMesh(cells, cells)
        x1, x2 = fd.SpatialCoordinate(mesh)
        decay, wave = fd.exp(-x1), fd.cos(np.pi * x2)
        exact = decay * (2 + wave)
        sideways = Number(along * np.pi**2) * wave - np.pi / 2 * fd.sin(np.pi * x2)
        model = {"source": {"y": decay * sideways - 1.5 * exact}}
        model["flux"] = {1: {"y": 2.5 * exact, "uptake_y": 2}, 2: {"uptake_y": 0.5}}
        model["dirichlet"] = {3: {"y": exact}}
        flow, time = linear_flow(mesh, [1, 0.5]), fhn.TimeGrid(1e4, 1e3, "backward-euler")
        return l2_error(fhn.simulate(carried(mesh, flow, time, [0.5, along], **model)).y[-1], exact)

    assert min(orders([error(cells) for cells in (16, 32, 64)])) > 1.8


@pytest.mark.two_ranks
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_reversing_pulse_is_blended_exactly_and_od_is_the_gradient(scheme):
    mesh = fd.RectangleMesh(5, 3, 2, 1)
    flow, time = linear_flow(mesh, [3, 1]), fhn.TimeGrid(0.4, 0.1, scheme)
    problem = carried(mesh, flow, time, 0.05, pulse="0.2 + cos(9*t)", initial={"y": "cos(pi*x2)"})
    od, space = functional(problem, "od")
    control, direction = (wavy(od.horizon.discrete, seed) for seed in (0, 1))
    od.value(control)
    slope = space.inner(od.gradient(), direction)
    ahead, behind = (od.value(control + sign * direction) for sign in (1, -1))
    assert slope == pytest.approx((ahead - behind) / 2, rel=1e-7)

    transports = od.horizon.discrete.system.transports
    operator = transports.of[0]
    v, w = fd.TrialFunction(operator.functions), fd.TestFunction(operator.functions)
    assert transports.od_is_exact and operator.form.artificial
    for pulse in transports.pulse.values.values():
        form = transport_form(operator.at(pulse), v, w)
        direct = owned_rows(fd.assemble(form).petscmat)
        blend = mixed(transports.pulse.shares(pulse), list(map(owned_rows, operator.matrices)))
        assert abs(direct - blend).max() < 1e-12 * abs(direct).max()


def test_other_steps_get_the_diffusion_of_their_own_peaks():
    mesh = fd.UnitIntervalMesh(8)
    problem = carried(
        mesh, linear_flow(mesh, [1]), fhn.TimeGrid(1, 1, "backward-euler"), 0.01, pulse="9 - 12*t"
    )
    finer = replace(problem, time=fhn.TimeGrid(1, 0.25, "backward-euler"))
    lent, own = (Discrete(finer, like=x).system.transports.of[0] for x in (Discrete(problem), None))
    assert all(a.equal(b) for a, b in zip(lent.matrices, own.matrices, strict=True))


@pytest.mark.two_ranks
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_flow_along_a_curved_wall_does_not_enter(dimension):
    """Though it crosses the flat facets of a disc or a ball."""
    rim = np.random.default_rng(0).normal(size=(60, dimension))
    rim /= np.linalg.norm(rim, axis=1, keepdims=True)
    cells = np.insert(ConvexHull(rim).simplices, 0, len(rim), axis=1)
    mesh = mesh_of(np.vstack([rim, np.zeros(dimension)]), cells)
    turning = np.eye(dimension, k=1) - np.eye(dimension, k=-1)

    def sides(*flow):
        problem = carried(mesh, linear_flow(mesh, *flow), fhn.TimeGrid(1, 1, "backward-euler"))
        system = system_of(problem.model)
        found = system.transports
        return open_inflows([found.crossings], {"y": found.of[0].is_given}, system.topology)

    assert sides([0] * dimension, turning) == []
    assert sides([1] * dimension) == [(None, ["y"])]


@pytest.mark.two_ranks
def test_the_balance_counts_what_crosses_an_end_at_any_angle():
    points, cells = box((6, 1), (6, 1))
    mesh = mesh_of(points @ [[1, 0], [30, 1]], cells)

    def fluxes(*flow):
        problem = carried(mesh, linear_flow(mesh, *flow), fhn.TimeGrid(1, 1, "backward-euler"))
        system = system_of(problem.model)
        found = system.transports
        figures = balance(found.velocity, found.top_speed, found.crossings, system.topology)
        return [figures[key] for key in ("inflow", "outflow", "wall_flux")]

    assert fluxes([2, 0]) == pytest.approx([2, 2, 0])
    # The upper half of this shear flow runs back, through the same two facets.
    *net, both_ways = fluxes([1, 0], [[0, -2], [0, 0]])
    assert net == [0, 0] and both_ways == pytest.approx(1, rel=0.15)  # |V.n| has a kink
