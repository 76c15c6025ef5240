"""Degrees above 1, and ark4."""

import math
from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from helpers import as_if_large, assert_derivatives_are_right, excited, functional, orders, wavy

import fhn_firedrake as fhn
from fhn_firedrake.adaptivity.levels import fitted
from fhn_firedrake.forms.tetrahedra import cell_rule


@pytest.mark.parametrize("order", [6, 8, 10])
def test_the_rules_on_tetrahedra_are_exact(order):
    _, rule = cell_rule(3, 2, order)
    points = rule.point_set.points
    assert min(points.min(), 1 - points.sum(axis=1).max(), rule.weights.min()) > 0
    for powers in (each for each in np.ndindex(*[order + 1] * 3) if sum(each) <= order):
        exact = math.prod(map(math.factorial, powers)) / math.factorial(sum(powers) + 3)
        assert rule.weights @ (points**powers).prod(axis=1) == pytest.approx(exact, rel=1e-9)


def error_in_space(mesh, degree):
    """Of a steady state under a flow, a reaction and a diffusion that varies, with a wall's
    rate."""
    x = fd.SpatialCoordinate(mesh)
    exact, d = (
        fd.sin(0.2 + sum((3 - i) * each for i, each in enumerate(x)) / 2),
        1 + fd.sin(x[0]) / 2,
    )
    flow = fd.as_vector([1.0, 0.3, 0.2][: len(x)])
    model = fhn.Model(
        mesh,
        flow,
        {"y": exact},
        {side: {"y": exact} for side in range(1, 2 * len(x) + 1) if side != 2},
        {"y": fd.dot(flow, fd.grad(exact)) - fd.div(d * fd.grad(exact)) + exact**3},
        kinetics={"y": "-y^3"},
        flux={2: {"y": lambda y: d * exact.dx(0) + exact**3 - y**3}},
        d_y=d,
        degree=degree,
    )
    problem = fhn.ControlProblem(
        model, fhn.Objective(fhn.Misfit()), fhn.TimeGrid(1, 0.5, "backward-euler")
    )
    od, _ = functional(problem, "od")
    od.value(od.horizon.discrete.zero_control())
    found = od.horizon.space.function(od.horizon.end.state[0])
    return math.sqrt(fd.assemble((found - exact) ** 2 * fd.dx(degree=2 * degree + 2)))


MESHES = fd.UnitIntervalMesh, fd.UnitSquareMesh, fd.UnitCubeMesh
SLOW = {(2, 4), (3, 2), (3, 3), (3, 4)}


@pytest.mark.parametrize(
    ("dimension", "degree"),
    [
        pytest.param(n, p, marks=[pytest.mark.slow] * ((n, p) in SLOW))
        for n in (1, 2, 3)
        for p in (2, 3, 4)
    ],
)
def test_order_in_space(dimension, degree):
    counts = (2, 3) if dimension == 3 else (4, 8)
    coarse, fine = (error_in_space(MESHES[dimension - 1](*[n] * dimension), degree) for n in counts)
    assert math.log(coarse / fine, counts[1] / counts[0]) == pytest.approx(degree + 1, abs=0.3)


@pytest.mark.parametrize("wall", [False, True], ids=["split", "implicit"])
def test_ark4_is_of_fourth_order_in_the_state_and_in_a_tracking_cost(wall):
    """y' = -y^2 + a source, whose solution is cos(t). A rate at a wall makes the reaction
    implicit."""
    model = fhn.Model(
        fd.UnitIntervalMesh(1),
        initial={"y": 1},
        source={"y": "cos(t)^2 - sin(t)"},
        kinetics={"y": "-y^2"},
        flux={1: {"y": "1e-30 * y"}} if wall else {},
    )
    found = []
    for steps in (16, 32) if wall else (32, 64):  # finer implicit steps meet the solver's tolerance
        od, _ = functional(
            fhn.ControlProblem(
                model, fhn.Objective(fhn.Misfit()), fhn.TimeGrid(2, 2 / steps, "ark4")
            ),
            "od",
        )
        cost = od.value(od.horizon.discrete.zero_control())
        found.append([od.horizon.end.state[0, 0] - math.cos(2), cost - (4 + math.sin(4)) / 8])
        assert od.horizon.discrete.dynamics.is_split != wall
    assert orders(found)[0] == pytest.approx(4, abs=0.35)


def test_a_stiff_reaction_takes_the_steps_that_were_asked_for_and_no_coupled_solve():
    """Its rate runs from 1 to 1e6 over the domain, and y follows cos(t)."""
    model = fhn.Model(
        fd.UnitIntervalMesh(40),
        initial={"y": 1},
        kinetics={"y": "-10^(6*x1) * (y - cos(t)) - sin(t)"},
        d_y=1e-4,
    )
    od, _ = functional(
        fhn.ControlProblem(model, fhn.Objective(fhn.Misfit()), fhn.TimeGrid(1, 0.1, "ark4")), "od"
    )
    od.value(od.horizon.discrete.zero_control())
    assert od.horizon.end.state == pytest.approx(math.cos(1), abs=1e-4)
    assert od.horizon.discrete.dynamics.newton_steps == 0


@pytest.mark.parametrize("comparison", ["<", "<="])
def test_ark4_takes_a_switch_at_the_end_of_a_step_from_within_it(comparison):
    model = fhn.Model(
        fd.UnitIntervalMesh(1), source={"y": f"t {comparison} 0.3"}, kinetics={"y": 0}
    )
    problem = fhn.ControlProblem(
        model, fhn.Objective(terminal=fhn.Misfit()), fhn.TimeGrid(1, 0.1, "ark4")
    )
    assert fhn.simulate(problem).cost == pytest.approx(0.3**2 / 2, rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("is_split", [True, False])
def test_derivatives_on_cut_cells_and_uneven_steps(is_split):
    """With a pulse, a control inside a rate, and a fixed species, which may be stiff."""
    kinetics = {
        "y": "y*(1 - y)*(y - 0.1) - z + light*(1 - y)",
        "z": f"{1 if is_split else 200}*(y^2 - z)",
    }
    own = {
        "initial": {"y": "0.8*(x1 < 2.3)"},
        "source": {"y": "t < 0.13"},
        "pulse": "1 + t",
        "dirichlet": {1: {"y": 0.3}},
    }
    problem = excited(
        "auto",
        2,
        (3, 1),
        kinetics=kinetics,
        control_name="light",
        d_z=0,
        carries=["y"],
        degree=2,
        **own,
    )
    resolution = fitted(problem, None, 0.01)
    assert resolution.mesh.num_cells() > 6 and len(set(resolution.steps.lengths)) == 3
    assert (
        assert_derivatives_are_right(problem, resolution=resolution).dynamics.is_split == is_split
    )


@pytest.mark.two_ranks
def test_snapshots_ranks_and_the_solver_change_nothing():
    def figures(problem, comm=fd.COMM_WORLD):
        mesh = fd.RectangleMesh(6, 2, 6, 2, comm=comm)
        do, space = functional(replace(problem, model=replace(problem.model, mesh=mesh)), "do")
        control, direction = (wavy(do.horizon.discrete, seed) for seed in (0, 1))
        return do.value(control), *(
            space.inner(x, direction) for x in (do.gradient(), do.hessian_action(direction))
        )

    plain = figures(excited("ark4", degree=2), fd.COMM_SELF)
    assert figures(excited("ark4", degree=2, snapshots=2)) == pytest.approx(plain, rel=1e-8)
    with as_if_large():
        assert figures(excited("ark4", degree=2)) == pytest.approx(plain, rel=1e-7)
