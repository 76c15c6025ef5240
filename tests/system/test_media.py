"""Tensors, jumps, fluxes, intervals and rings, against closed forms."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from helpers import SCHEMES, assert_derivatives_are_right, excited, l2_error, orders

import fhn_firedrake as fhn
from fhn_firedrake.analyses.discretization_error import refined

pytestmark = pytest.mark.two_ranks
GOAL = fhn.Objective(fhn.Misfit())


def final_y(mesh, end, steps, **model):
    model = fhn.Model(mesh, **({"kinetics": {"y": 0}} | model))
    return fhn.simulate(
        fhn.ControlProblem(model, GOAL, fhn.TimeGrid(end, end / steps, "sdirk2"))
    ).y[-1]


def steady_y(mesh, **model):
    model = fhn.Model(mesh, **({"kinetics": {"y": 0}} | model))
    return fhn.simulate(
        fhn.ControlProblem(model, GOAL, fhn.TimeGrid(4e7, 1e7, "backward-euler"))
    ).y[-1]


def test_a_tensor_on_a_torus_is_of_second_order():
    def error(n):
        mesh = fd.PeriodicRectangleMesh(n, n, 2 * np.pi, 2 * np.pi)
        y = final_y(mesh, 0.2, n // 2, d_y=[[2, 0.7], [0.7, 0.5]], initial={"y": "sin(x1 - x2)"})
        x1, x2 = fd.SpatialCoordinate(mesh)
        return l2_error(y, np.exp(-0.2 * (2 - 2 * 0.7 + 0.5)) * fd.sin(x1 - x2))

    assert orders([error(n) for n in (8, 16, 32)]) == pytest.approx(2, abs=0.2)


def test_a_tensor_that_varies_is_of_second_order_with_each_kind_of_side():
    def error(n):
        mesh = fd.UnitSquareMesh(n, n)
        x1, x2 = fd.SpatialCoordinate(mesh)
        d, exact = fd.as_matrix([[2 + x2, x1], [x1, 1 + x1**2]]), fd.sin(2 * x1 + x2)
        flux = d * fd.grad(exact)
        y = steady_y(
            mesh,
            d_y=d,
            source={"y": -fd.div(flux)},
            dirichlet={1: {"y": exact}, 3: {"y": exact}},
            flux={2: {"y": flux[0]}, 4: {"y": flux[1] + (1 + x1) * exact, "uptake_y": "1 + x1"}},
        )
        return l2_error(y, exact)

    assert orders([error(n) for n in (8, 16, 32)]) == pytest.approx(2, abs=0.15)


def test_uptake_is_of_second_order():
    def error(n):  # cos(x) decays at the rate d where uptake = d tan(1)
        mesh = fd.UnitIntervalMesh(n)
        y = final_y(
            mesh, 0.5, n, d_y=3, initial={"y": "cos(x1)"}, flux={2: {"uptake_y": 3 * np.tan(1)}}
        )
        return l2_error(y, np.exp(-1.5) * fd.cos(fd.SpatialCoordinate(mesh)[0]))

    assert orders([error(n) for n in (8, 16, 32)]) == pytest.approx(2, abs=0.1)


def test_a_ring_is_of_second_order():
    def error(n):
        mesh = fd.PeriodicIntervalMesh(n, 2 * np.pi)
        y = final_y(mesh, 1, n, d_y=0.1, velocity=-2, initial={"y": "sin(x1)"})
        return l2_error(y, np.exp(-0.1) * fd.sin(fd.SpatialCoordinate(mesh)[0] + 2))

    assert orders([error(n) for n in (16, 32, 64)]) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("low", [1e-3, 1e-6])
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_steady_jump_is_exact(dimension, low):
    mesh = (fd.IntervalMesh, fd.RectangleMesh, fd.BoxMesh)[dimension - 1](
        *(6, 2, 2)[:dimension], *(2, 1, 1)[:dimension]
    )
    d = f"where(x1 < 1, 1e3, {1e3 * low})"
    y = steady_y(mesh, d_y=d, dirichlet={1: {"y": 0}, 2: {"y": 1}})
    x1, slope = fd.SpatialCoordinate(mesh)[0], low / (1 + low)
    assert l2_error(y, fd.conditional(x1 < 1, slope * x1, slope + (1 - slope) * (x1 - 1))) < 1e-9


def test_nothing_enters_where_there_is_no_diffusion():
    mesh = fd.RectangleMesh(6, 2, 2, 1)
    y = final_y(mesh, 1, 4, d_y="x1 < 1", initial={"y": "x1 < 1"})
    assert l2_error(y, fd.conditional(fd.SpatialCoordinate(mesh)[0] < 1, 1, 0)) < 1e-10


def test_a_flux_adds_its_integral():
    y = final_y(fd.RectangleMesh(4, 2, 2, 1), 1, 4, flux={4: {"y": "t * x1"}, 1: {"y": -0.25}})
    assert fd.assemble(y * fd.dx) == pytest.approx(0.5 * 2 - 0.25, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_derivatives_in_an_uneven_medium(scheme):
    assert_derivatives_are_right(
        excited(
            scheme,
            steps=2,
            c1="9 * (x1 < 4)",
            c2="0.1 * x2",
            c3="5 - x1",
            epsilon=fhn.Strip(1, 3, 0.5),
            d_y=[["where(x1 < 3, 2, 0.002)", "0.001 * x2"], ["0.001 * x2", 0.5]],
            d_z="x1 > 2",
            flux={4: {"y": "sin(t)", "uptake_y": "x1"}, 2: {"z": 0.1, "uptake_z": 2}},
        )
    )


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"d_y": "x1 - 1"}, r"model.d_y is negative at x1 = 0.09\d*, x2 = "),
        ({"d_z": fd.Constant(-1)}, "model.d_z is negative at"),
        ({"d_y": "sqrt(5 - x1)"}, "model.d_y is not finite at x1 = 5"),
        ({"d_y": [[1, 0.5], [0.4, 1]]}, "model.d_y is not symmetric at"),
        ({"d_z": [[1, "x1 / 4"], ["x1 / 4", 1]]}, "d_z is not positive semidefinite at x1 = 4"),
        ({"d_y": np.eye(3)}, "3 rows, and the mesh needs 2"),
        ({"d_y": [1, 2]}, "square matrix"),
        ({"d_y": "1 + t"}, "model.d_y cannot depend on t"),
        ({"c2": lambda t: 1 + t}, "model.c2 cannot depend on t"),
        ({"epsilon": "x2 - 1"}, "model.epsilon is negative at"),
        ({"flux": {4: {"uptake_y": "4 - x1"}}}, "flux.4.uptake_y is negative at x1 = 4.5, x2 = 2"),
        ({"flux": {4: {"uptake": 1}}}, "did you mean 'uptake_"),
        ({"flux": {1: {"y": 1}}}, "flux.1 and dirichlet.1 both set a condition for y"),
        ({"flux": {7: {"y": 1}}}, "no side 7"),
    ],
)
def test_a_wrong_medium_is_refused_by_name_and_place(model, message):
    with pytest.raises(ValueError, match=message):
        fhn.simulate(excited(**model))


def test_a_joined_side_is_refused():
    problem = excited()
    model = replace(problem.model, mesh=fd.PeriodicRectangleMesh(6, 3, 6, 2, "x"))
    with pytest.raises(ValueError, match=r"no side 1; it has \[3, 4\]"):
        fhn.simulate(replace(problem, model=model))


@pytest.mark.parametrize(
    "mesh",
    [
        lambda n: fd.IntervalMesh(3 * n, 6),
        lambda n: fd.PeriodicIntervalMesh(3 * n, 6),
        lambda n: fd.PeriodicRectangleMesh(3 * n, 2 * n, 6, 2, "x"),
        lambda n: fd.PeriodicRectangleMesh(3 * n, 3 * n, 6, 2),
    ],
    ids=["interval", "ring", "cylinder", "torus"],
)
def test_a_refined_mesh_is_the_one_of_half_the_size(mesh):
    def problem(n):
        model = fhn.Model(
            domain := mesh(n), [2, 0][: domain.geometric_dimension], {"y": "x1^2 / 36"}
        )
        return fhn.ControlProblem(
            model, fhn.Objective(fhn.Misfit(y="x1")), fhn.TimeGrid(0.2, 0.1, "backward-euler")
        )

    assert fhn.simulate(refined(problem(1), 2)).cost == pytest.approx(
        fhn.simulate(problem(4)).cost, rel=1e-8
    )
