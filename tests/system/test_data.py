from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from helpers import excited
from mesh_files import box

import fhn_firedrake as fhn
from fhn_firedrake.fem.data import projected
from fhn_firedrake.fem.space import Space
from fhn_firedrake.fem.transfer import carry
from fhn_firedrake.meshes.locating import locate

pytestmark = pytest.mark.two_ranks


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(("a", "b"), [(0, 0.01), (0.21, 0.23), (0.1, 0.9), (1 / 3, 2 / 3)])
def test_a_strip_keeps_its_moments(dimension, a, b):
    space = Space(fd.UnitSquareMesh(3, 2) if dimension == 2 else fd.UnitCubeMesh(3, 2, 1))
    strip = space.function(projected("y", fhn.Strip(a, b, 2), space, [0])(0))
    x = fd.SpatialCoordinate(space.mesh)
    found = [fd.assemble(strip * weight * fd.dx) for weight in (1, x[0], x[1])]
    assert found == pytest.approx([2 * (b - a), b**2 - a**2, b - a], rel=1e-12)


def test_text_means_what_ufl_does():
    space = Space(fd.UnitSquareMesh(3, 3))
    x1, x2 = fd.SpatialCoordinate(space.mesh)
    text = "exp(-(x1 - 3)^2) * sin(pi*t) + where(x1 < 1/3 or x2 > 2/3, log(1 + x2), -abs(x1)^1.5)"

    def in_ufl(t):
        switched = fd.conditional(fd.Or(x1 < 1 / 3, x2 > 2 / 3), fd.ln(1 + x2), -(abs(x1) ** 1.5))
        return fd.exp(-((x1 - 3) ** 2)) * fd.sin(np.pi * t) + switched

    first, second = (projected("y", field, space, [0.3])(0.3) for field in (text, in_ufl))
    assert first == pytest.approx(second)


def test_fields_carry_exactly_to_a_refined_mesh():
    coarse, fine = Space(fd.UnitSquareMesh(3, 3)), Space(fd.UnitSquareMesh(12, 12))
    function = coarse.function(np.random.default_rng(0).standard_normal(coarse.size))
    carried = fine.function(carry("u", [function], fine)[0])
    assert fd.norm(carried) == pytest.approx(fd.norm(function), rel=1e-12)
    with pytest.raises(ValueError, match="does not cover"):
        carry("u", [function], Space(fd.SquareMesh(3, 3, 5)))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"initial": {"y": "1 / x1"}}, "initial.y is not finite"),
        ({"source": {"z": "sqrt(0.25 - t)"}}, "source.z is not finite on the mesh at t = 0"),
        ({"dirichlet": {2: {"y": "log(5 - x1)"}}}, "dirichlet.2.y is not finite"),
        ({"velocity": ["sqrt(1 - x1)", 0]}, "velocity is not finite"),
        ({"velocity": [1, 0, 0]}, "3 components"),
        ({"initial": {"y": "x3"}}, "two-dimensional"),
        ({"dirichlet": {7: {"y": 0}}}, r"no side 7; it has \[1, 2, 3, 4\]"),
    ],
)
def test_bad_data_are_refused_on_all_ranks(change, cause):
    with pytest.raises(ValueError, match=cause):
        fhn.simulate(excited(**change))


@pytest.mark.parametrize(
    ("bounds", "cause"),
    [(fhn.Bounds(region="x1 > 7"), "empty"), (fhn.Bounds("x1 - 5.5", 0), "lower is above")],
)
def test_bad_bounds_are_refused_on_all_ranks(bounds, cause):
    with pytest.raises(ValueError, match=cause):
        fhn.optimize(replace(excited(), bounds=bounds))


def test_other_cells_are_refused_by_name():
    with pytest.raises(ValueError, match="quadrilateral"):
        Space(fd.UnitSquareMesh(2, 2, quadrilateral=True))


@pytest.mark.parametrize(
    ("counts", "sizes", "power"),
    [((2, 2, 2), (40, 10, 10), 1), ((3, 400), (1000, 1), 1), ((30, 30), (1, 1), 6)],
    ids=["ties between centres", "long cells", "graded cells"],
)
def test_a_point_is_found_in_its_own_cell(counts, sizes, power):
    points, cells = box(counts, sizes)
    corners = points[cells] ** power
    inside = (corners + corners.mean(axis=1, keepdims=True)) / 2
    found, _ = locate(inside.reshape(-1, len(counts)), corners)
    assert np.array_equal(found, np.repeat(np.arange(len(cells)), len(counts) + 1))
