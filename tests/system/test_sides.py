"""Groups that overlap or lie inside the domain, and meshes in pieces."""

import firedrake as fd
import numpy as np
import pytest
from helpers import SCHEMES, functional, l2_error, wavy
from mesh_files import box, channel, groups_of, side_by_side, write_msh

import fhn_firedrake as fhn
from fhn_firedrake.analyses.discretization_error import refined
from fhn_firedrake.parallel import on_root
from fhn_firedrake.stepping.discrete import Discrete

pytestmark = pytest.mark.two_ranks
STEADY = """
domain.mesh = "m.msh"
time = { end = 1e9, step = 1e9, scheme = "backward-euler" }
model = { c1 = 0, epsilon = 0 }
tracking.weight_z = 0
"""
STOKES = {"time.end": 1, "time.step": 0.5, "dirichlet.inlet": {"y": 1, "z": 0}}
STOKES["flow.stokes"] = {"inlet": "inlet", "outlet": "outlet", "v_max": 4}


@pytest.fixture
def load(shared_path):
    def load(settings, mesh=None, electrode=2):
        def write():
            (shared_path / "case.toml").write_text(STEADY)
            if mesh is None:
                channel(shared_path / "m.msh", electrode=electrode, jitter=0.3)
            else:
                write_msh(shared_path / "m.msh", *mesh, groups_of(*mesh, 4, electrode))

        on_root(fd.COMM_WORLD, write)
        return fhn.load(shared_path / "case.toml", settings)

    return load


@pytest.mark.parametrize("mesh", [None, box((4, 1, 1), (4, 1, 1))], ids=["2D", "3D"])
def test_an_electrode_holds_its_value_on_both_sides(load, mesh):
    values = {"inlet": {"y": 0.5}, "electrode": {"y": 1}, "outlet": {"y": 0}}
    problem = load({"dirichlet": values}, mesh)
    for each in (problem, refined(problem, 1)):
        result = fhn.simulate(each)
        x1 = fd.SpatialCoordinate(result.mesh)[0]
        assert l2_error(result.y[-1], fd.min_value(0.5 + x1 / 4, 2 - x1 / 2)) < 1e-7


def test_what_flows_past_an_electrode_takes_its_value(load):
    settings = {"model.d_y": 0, "flow.velocity": [1, 0]}
    result = fhn.simulate(
        load(settings | {"dirichlet": {"inlet": {"y": 3}, "electrode": {"y": 1}}})
    )
    x1 = fd.SpatialCoordinate(result.mesh)[0]
    assert l2_error(result.y[-1], fd.conditional(x1 < 2, 3, 1)) < 1e-7


@pytest.mark.parametrize("scheme", SCHEMES)
def test_od_is_exact_with_an_electrode_and_overlapping_sides(load, scheme):
    values = {"electrode": {"y": "t"}, "outlet": {"y": 0, "z": 1}, "upper": {"z": 1}}
    settings = {"time": {"end": 0.4, "step": 0.2, "scheme": scheme}, "model": {}, "tracking": {}}
    od, space = functional(load(settings | {"flow.velocity": [1, 0], "dirichlet": values}), "od")
    control, direction = (wavy(od.horizon.discrete, seed) for seed in (0, 1))
    od.value(control)
    slope = space.inner(od.gradient(), direction)
    ahead, behind = (od.value(control + sign * 1e-3 * direction) for sign in (1, -1))
    assert slope == pytest.approx((ahead - behind) / 2e-3, rel=1e-5)
    assert od.horizon.discrete.system.transports.od_is_exact


@pytest.mark.parametrize("inlet", ["1 + x1 + x2", "1 + x2"])
def test_sides_may_overlap_where_they_agree(load, inlet):
    result = fhn.simulate(
        load({"dirichlet": {"inlet": {"y": inlet}, "boundary": {"y": "1 + x1 + x2"}}})
    )
    assert l2_error(result.y[-1], 1 + sum(fd.SpatialCoordinate(result.mesh))) < 1e-7


@pytest.mark.parametrize(("inlet", "rest"), [(1, 0), (1e-9, 2e-9), ("t > 0.6", 0)])
def test_sides_that_disagree_are_both_named(load, inlet, rest):
    values = {"boundary": {"y": rest}, "inlet": {"y": inlet}}
    with pytest.raises(ValueError, match="dirichlet.inlet.y and dirichlet.boundary.y"):
        fhn.simulate(load({"dirichlet": values, "time.end": 1, "time.step": 0.5}))


def test_a_value_need_be_finite_on_its_own_side_only(load):
    result = fhn.simulate(load({"dirichlet.outlet.y": "log(x1 - 3) + 2"}))
    assert l2_error(result.y[-1], 2) < 1e-6


def test_inflow_is_noted_by_facet_and_once(load):
    def notes(values):
        settings = {"flow.velocity": [1, 0], "time.end": 1, "time.step": 1, "dirichlet": values}
        return fhn.simulate(load(settings)).summary["notes"]

    assert notes({"inlet": {"y": 1, "z": 0}}) == notes({"boundary": {"y": 1, "z": 0}}) == []
    (note,) = notes({"boundary": {"y": 1}})
    assert "side inlet, which has no Dirichlet value for z," in note


def assert_is_poiseuille(problem):
    x1, x2 = fd.SpatialCoordinate(problem.model.mesh)
    exact = fd.as_vector([fd.conditional(x1 < 4, 16 * x2 * (1 - x2), 0), 0])
    transports = Discrete(problem).system.transports
    assert l2_error(transports.velocity, exact) < 1e-9 and transports.od_is_exact


@pytest.mark.parametrize("outlet", [["upper", "lower"], ["outlet", "upper"]])
def test_stokes_flow_through_a_list_of_outlets(load, outlet):
    assert_is_poiseuille(load(STOKES | {"flow.stokes.outlet": outlet}, box((4, 2), (4, 1))))


def test_a_closed_piece_has_no_flow_and_gets_a_note(load):
    problem = load(STOKES, side_by_side(box((4, 2), (4, 1)), box((2, 2), (1, 1), offset=5)))
    assert_is_poiseuille(problem)
    assert "2 pieces" in fhn.simulate(problem).summary["notes"][0]


@pytest.mark.parametrize(
    ("outlet", "cause"),
    [("outlet", "not connected"), ("boundary", "share facets"), ([], "no side"), (1, "differ")],
)
def test_stokes_openings_that_cannot_be(load, outlet, cause):
    halves = side_by_side(box((2, 2), (2, 1)), box((2, 2), (2, 1), offset=2))
    with pytest.raises(ValueError, match=cause):
        fhn.simulate(load(STOKES | {"flow.stokes.outlet": outlet}, halves))


def test_an_opening_inside_the_domain_is_refused(load):
    with pytest.raises(ValueError, match="'electrode' has facets inside"):
        fhn.simulate(load(STOKES | {"flow.stokes.outlet": "electrode"}))


def test_a_slit_gets_a_note(load):
    points, cells = side_by_side(box((2, 2), (2, 1)), box((2, 2), (2, 1), offset=2))
    cells = np.select([cells == 9, cells == 10], [6, 7], cells)  # joins the lower half alone
    assert "slit" in fhn.simulate(load({}, (points, cells))).summary["notes"][0]
