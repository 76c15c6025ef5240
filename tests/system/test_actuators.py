"""What an amplitude does to the state, and the derivatives by it."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from helpers import SCHEMES, as_discrete, assert_derivatives_are_right, excited, rows, tuned
from mesh_files import channel

import fhn_firedrake as fhn
from fhn_firedrake.forms.fields import with_constants
from fhn_firedrake.parallel import kept_on_root
from fhn_firedrake.stepping.discrete import Discrete

pytestmark = pytest.mark.two_ranks
EACH_KIND = {
    "inside": fhn.Actuator("0.2 * x1 * x2"),
    "inlet": fhn.Actuator("x2", side=1),
    "wall": fhn.Actuator("x1", side=4),
}


def actuated(actuators=EACH_KIND, *arguments, **options):
    return replace(excited(*arguments, **options), actuators=actuators)


def test_amplitudes_act_as_a_source_a_dirichlet_value_and_a_flux():
    doses = {"inside": 0.5, "inlet": -0.2, "wall": 0.1}
    problem = actuated()
    found = fhn.simulate(problem, doses)
    model = replace(
        problem.model,
        source={"y": "0.2 * t * x2 + 0.1 * x1 * x2", "z": "0.1 * cos(3 * t)"},
        dirichlet={1: {"y": "0.3 * sin(5 * t) - 0.2 * x2", "z": 0}},
        flux={4: {"y": "0.1 * x1"}},
    )
    same = fhn.simulate(replace(problem, model=model, actuators={}))
    assert rows(found.y) == pytest.approx(rows(same.y), abs=1e-8)
    assert found.summary["cost_parts"]["tikhonov"] == pytest.approx(0.01 / 2 * 0.4 * 0.3)
    assert fd.assemble(found.control[2] * fd.dx) == pytest.approx(0.1 * 18 * 2)


def test_a_plant_takes_a_dirichlet_value_with_its_own_diffusion():
    problem, doses = actuated(), {"inside": 0, "inlet": "1 - t", "wall": 0}
    plant = replace(problem.model, d_y=0.1)
    expected = fhn.simulate(replace(problem, model=plant), doses).cost
    assert fhn.simulate(problem, doses, plant=plant).cost == pytest.approx(expected, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_derivatives_are_the_stock_tapes(scheme):
    assert_derivatives_are_right(actuated(EACH_KIND, scheme))


def test_the_reduced_functional_is_an_ordinary_one():
    problem = tuned(actuated(), tolerance=1e-7)
    reduced = fhn.reduced_functional(problem, 0.1)
    controls = [control.control for control in reduced.controls]
    directions = [each.copy(deepcopy=True).assign(0.1 * n) for n, each in enumerate(controls)]
    assert pyadjoint.taylor_test(reduced, controls, directions) > 1.9
    best = pyadjoint.minimize(reduced, options={"gtol": 1e-9, "ftol": 1e-13})
    assert fhn.simulate(problem, best).cost == pytest.approx(fhn.optimize(problem).cost, rel=1e-6)
    with pytest.raises(ValueError, match="a value for each actuator"):
        reduced(fhn.simulate(problem).control[1:])


def test_only_a_shapes_support_is_stored():
    small = {f"site {k}": fhn.Actuator(f"{k} < x1 < {k + 1}") for k in range(6)}
    discrete = Discrete(actuated(small))
    assert discrete.unknowns._spreading.nnz == discrete.space.size


def test_shapes_in_ufl_that_differ_in_their_numbers_share_one_form():
    mesh = fd.IntervalMesh(6, 6)
    (x,) = fd.SpatialCoordinate(mesh)
    shapes = [with_constants(3.5 * (x - centre) ** 2) for centre in (1.5, 4.5)]
    forms = [shape * fd.dx for shape in shapes]
    assert forms[0].signature() == forms[1].signature()
    assert fd.assemble(forms[0]) == pytest.approx(3.5 * (4.5**3 + 1.5**3) / 3)


def test_the_region_cuts_the_shapes():
    problem = replace(actuated({"all": fhn.Actuator()}), bounds=fhn.Bounds(region="x1 < 2"))
    assert fd.assemble(fhn.simulate(problem, 3).control[1] * fd.dx) == pytest.approx(12)


@pytest.mark.parametrize(
    ("strip", "side", "area"), [((2.3, 2.4), 4, 0.1), ((0, 0.1), 1, 2), ((2.3, 2.4), None, 0.2)]
)
def test_a_thin_strip_gives_its_whole_dose(strip, side, area):
    problem = actuated({"patch": fhn.Actuator(fhn.Strip(*strip, 3), side)})
    still = replace(problem, model=fhn.Model(problem.model.mesh, c1=0, epsilon=0))
    assert fd.assemble(fhn.simulate(still, 1).y[-1] * fd.dx) == pytest.approx(3 * area * 0.4)


def test_an_electrode_gives_off_its_flux_once(shared_path):
    kept_on_root(fd.COMM_WORLD, lambda: channel(shared_path / "m.msh", (4, 2), (4, 2), electrode=2))
    settings = {"domain.mesh": shared_path / "m.msh", "time.end": 0.2, "kinetics.y": 0}
    settings |= dict.fromkeys(["flow", "dirichlet", "initial", "control"])
    problem = as_discrete("stenosis", settings | {"actuators.wire.side": "electrode"})
    assert fd.assemble(fhn.simulate(problem, 3).y[-1] * fd.dx) == pytest.approx(3 * 2 * 0.2)
    partly = {"actuators.wire.side": "boundary", "dirichlet.inlet.y": 0}
    with pytest.raises(ValueError, match="some of its facets only"):
        fhn.simulate(as_discrete("stenosis", settings | partly))


@pytest.mark.parametrize(
    ("actuators", "message"),
    [
        ({"a": fhn.Actuator(0)}, "a.shape is zero on the whole mesh"),
        ({"a": fhn.Actuator("7 < x1 < 8")}, "a.shape is zero on the whole mesh"),
        ({"a": fhn.Actuator("x2", side=3)}, "a.shape is zero on all of side 3"),
        ({"a": fhn.Actuator("t")}, "a.shape cannot depend on t"),
        ({"a": fhn.Actuator(lambda t: t)}, "a.shape cannot depend on t"),
        ({"a": fhn.Actuator(side=7)}, "a.side: the mesh has no side 7"),
        ({"a": fhn.Actuator(side="inlet")}, "a.side must be a side's marker"),
        ({"a": fhn.Actuator(lower="x1")}, "a.lower is for an amplitude"),
        ({"a": fhn.Actuator(lower=1, upper=0)}, "a.lower = 1 is above"),
        ({"a": fhn.Actuator(lower="t", upper=0.25)}, "a.upper at t = 0.3"),
        ({"a": fhn.Actuator(), "A": fhn.Actuator()}, "one name"),
        ({"Time": fhn.Actuator()}, "the time's column"),
        ({"two\nlines": fhn.Actuator()}, "on one line"),
        ({"a": "x1"}, "must be an Actuator"),
    ],
)
def test_a_wrong_actuator_is_refused(actuators, message):
    with pytest.raises(ValueError, match=message):
        fhn.simulate(actuated(actuators))


@pytest.mark.parametrize(
    ("doses", "message"),
    [
        ({"inside": 0, "inlet": 0}, "nothing for the actuator 'wall'"),
        ({"insid": 0}, "did you mean 'inside'"),
        ("x1", "a formula in t"),
        ([1, 2], "has 2 items"),
        (np.full(4, np.nan), "finite numbers"),
    ],
)
def test_wrong_amplitudes_are_refused(doses, message):
    with pytest.raises(ValueError, match=message):
        fhn.simulate(actuated(), doses)


def test_a_result_serves_another_kind_of_control_only_where_it_can():
    field, result = excited(), fhn.simulate(actuated(), {"inside": 0.1, "inlet": 0, "wall": 0.1})
    with pytest.raises(ValueError, match="'wall' on a side"):
        fhn.simulate(field, result)
    with pytest.raises(ValueError, match="is a field"):
        fhn.simulate(actuated(), fhn.simulate(field, 0.1))
    with pytest.raises(ValueError, match="'wall', which the problem does not have"):
        fhn.simulate(actuated({"inside": EACH_KIND["inside"]}), result)
    those_on = actuated({name: EACH_KIND[name] for name in ("wall", "inside")})
    assert fhn.simulate(those_on, result).cost == pytest.approx(result.cost)
