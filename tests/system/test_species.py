"""Any species, against SciPy, closed forms, other ways to state the same, and the stock tape."""

import math
from dataclasses import replace
from unittest.mock import Mock

import firedrake as fd
import numpy as np
import pytest
from helpers import assert_derivatives_are_right, functional, l2_error, rows, wavy
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

import fhn_firedrake as fhn
from fhn_firedrake.stepping import solvers

pytestmark = pytest.mark.two_ranks


def problem_of(end=1, steps=10, scheme="sdirk2", mesh=None, goal=None, **model):
    model = fhn.Model(mesh or fd.UnitIntervalMesh(4), **model)
    goal = goal or fhn.Objective(fhn.Misfit(**{model.species[0]: 0.5}), tikhonov=0.1)
    return fhn.ControlProblem(model, goal, fhn.TimeGrid(end, end / steps, scheme))


def means(result):
    return [fd.assemble(history[-1] * fd.dx) for history in result.state.values()]


@pytest.fixture
def factored(monkeypatch):
    monkeypatch.setattr(solvers, "with_solver", made := Mock(wraps=solvers.with_solver))
    return made


def test_fixed_species_follow_their_odes_without_a_matrix(factored):
    """With a gate that is a thousand times faster than a step."""
    kinetics = {"V": "current - V*v", "v": "(open - v)/1e-5", "p": "V - p^2", "u": "p*v - u"}
    definitions = {"current": "2*open + sin(3*t) - u", "open": "V^2/(1 + V^2)"}
    model = {"kinetics": kinetics, "definitions": definitions, "initial": {"V": 1, "v": 0.5}}
    result = fhn.simulate(problem_of(steps=100, **model))

    def rates(t, state):
        V, v, p, u = state
        gate = V**2 / (1 + V**2)
        return 2 * gate + math.sin(3 * t) - u - V * v, (gate - v) / 1e-5, V - p**2, p * v - u

    exact = solve_ivp(rates, (0, 1), [1, 0.5, 0, 0], "Radau", rtol=1e-9, atol=1e-12).y[:, -1]
    assert list(result.state) == list(kinetics) and means(result) == pytest.approx(exact, abs=1e-4)
    assert not factored.called and result.summary["linear_solver"] == "none"


def test_a_stiff_cycle_among_fixed_species_is_solved():
    """Binding is 1e6 times faster than the step, so no sweep converges."""
    kinetics = {"a": "-bind", "b": "-bind - b", "ab": "bind"}
    model = {"definitions": {"bind": "1e6*(a*b - 0.3*ab)"}, "initial": {"a": 1, "b": 2}}
    result = fhn.simulate(problem_of(1, 1, "backward-euler", kinetics=kinetics, **model))
    (bound,) = fsolve(lambda ab: ab / 1e6 - (1 - ab) * (2 - ab) / 2 + 0.3 * ab, 0.5, xtol=1e-13)
    assert means(result) == pytest.approx([1 - bound, (2 - bound) / 2, bound], rel=1e-8)


def test_species_that_are_carried_alike_share_their_factors(factored):
    """A wave decays at its own rate in each, and moves with those that the flow carries."""
    names, mesh = "abcdef", fd.PeriodicIntervalMesh(64, 2 * math.pi)
    decay, d = dict(zip(names, np.linspace(0, 1, 6), strict=True)), dict.fromkeys("abcde", 0.2)
    model = {"velocity": [1], "carries": list("abc"), "initial": dict.fromkeys(names, "sin(x1)")}
    model |= {f"d_{name}": d[name] for name in d}
    kinetics = {name: f"-{decay[name]}*{name}" for name in names}
    result = fhn.simulate(problem_of(steps=20, mesh=mesh, kinetics=kinetics, **model))
    (x1,) = fd.SpatialCoordinate(mesh)
    for name in names:
        height, shift = math.exp(-decay[name] - d.get(name, 0)), name in "abc"
        exact = fd.Constant(height) * fd.sin(x1 - fd.Constant(float(shift)))
        assert l2_error(result.state[name][-1], exact) < 2e-3
    assert factored.call_count == 2
    roles = result.summary["species"]
    assert [name for name in names if roles[name]["moves"]] == list("abc")
    assert [name for name in names if roles[name]["diffuses"]] == list("abcde")


def test_a_wall_turns_one_species_into_another():
    """In the steady state both are straight lines, and a at the wall solves 1 - a = 6 a^2."""
    model = {"kinetics": {"a": 0, "b": 0}, "d_a": 1, "d_b": 2, "definitions": {"made": "6*a^2"}}
    model |= {"dirichlet": {1: {"a": 1, "b": 0}}, "flux": {2: {"a": "-made", "b": "made"}}}
    result = fhn.simulate(problem_of(1e4, 4, "backward-euler", **model))
    assert means(result) == pytest.approx([(1 + 1 / 3) / 2, 1 / 6], rel=1e-8)


@pytest.mark.parametrize("dimension", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_a_flux_that_is_linear_in_its_species_is_an_uptake(dimension):
    mesh = fd.UnitSquareMesh(3, 2) if dimension == 2 else fd.UnitCubeMesh(2, 2, 1)
    mesh.coordinates.dat.data[:, 0] *= 1 + mesh.coordinates.dat.data_ro[:, 1]
    rate, found = f"30*(1 + x2 + x{dimension}^2)", []
    for flux in ({"a": f"2 - {rate}*a"}, {"a": 2, "uptake_a": rate}):
        model = {"kinetics": {"a": "-a^2"}, "d_a": 1, "initial": {"a": "x1"}, "flux": {2: flux}}
        od, space = functional(problem_of(0.2, 2, mesh=mesh, **model), "od")
        found.append((od.value(wavy(od.horizon.discrete, 0)), space.norm(od.gradient())))
    assert found[0] == pytest.approx(found[1], rel=1e-8)


def test_a_name_that_is_only_added_is_the_control_of_that_species():
    mesh = fd.UnitIntervalMesh(4)  # one for both, so that a rank holds the same cells

    def optimum(rate, **control):
        kinetics = {"a": "b - a^2", "b": rate}
        goal = fhn.Objective(fhn.Misfit(a="x1", b="t"), tikhonov=1e-3)
        return fhn.optimize(problem_of(mesh=mesh, goal=goal, kinetics=kinetics, d_a=1, **control))

    named, added = (
        optimum("(4*light - 8*b)/4", control_name="light"),
        optimum("-2*b", control_species="b"),
    )
    assert rows(named.control) == pytest.approx(rows(added.control), abs=1e-3)
    assert named.cost == pytest.approx(added.cost, rel=1e-7)
    assert [roles["controlled"] for roles in named.summary["species"].values()] == [False, True]


def test_a_control_that_multiplies():
    """The state is sin(x) exp((u - 1) t). At u = 1, the misfit's slope -pi/4 meets the price's."""
    model = {"kinetics": {"y": "u*y"}, "control_name": "u", "initial": {"y": "sin(x1)"}}
    goal = fhn.Objective(terminal=fhn.Misfit(y="1.5*sin(x1)"), tikhonov=math.pi / 4)
    mesh, ends = fd.IntervalMesh(40, math.pi), dict.fromkeys((1, 2), {"y": 0})
    problem = problem_of(mesh=mesh, goal=goal, dirichlet=ends, **model)
    result = fhn.optimize(replace(problem, actuators={"all": fhn.Actuator()}))
    assert result.status == "converged" and result.cost == pytest.approx(3 * math.pi / 16, rel=1e-3)
    assert result.actuators["all"] == pytest.approx(1, abs=2e-3)
    assert fhn.certify(result).figures["verdict"] == "positive"


def test_a_shape_in_a_rate_keeps_its_sign_and_its_dose():
    """The projection of this strip is negative at a corner of its cell."""
    problem = problem_of(kinetics={"a": "sqrt(drug)"}, control_name="drug")
    result = fhn.simulate(replace(problem, actuators={"s": fhn.Actuator(fhn.Strip(0.25, 0.3))}), 2)
    assert result.control[1].dat.data_ro.min(initial=0) == 0 < means(result)[0]
    assert fd.assemble(result.control[1] * fd.dx) == pytest.approx(2 * 0.05)


def test_the_units_of_a_species_do_not_matter():
    def optimum(unit):
        kinetics = {"V": "-V/10 + sin(x1)", "c": "k*V*unit/80 - 3*c^2/unit", "d": "4*c - d*c/unit"}
        model = {"parameters": {"k": 2, "unit": unit}, "initial": {"V": 80}, "d_V": 1, "d_c": 0.1}
        goal = fhn.Objective(fhn.Misfit(d="unit*x1", weight_d="unit^-2"), tikhonov=1e-3)
        kinetics["c"] += " - u*c"
        return fhn.optimize(problem_of(goal=goal, kinetics=kinetics, control_name="u", **model))

    plain, molar = optimum(1), optimum(1e-12)
    assert plain.status == molar.status == "converged"
    assert molar.cost == pytest.approx(plain.cost, rel=1e-4)
    assert molar.summary["state_solves"] < 2 * plain.summary["state_solves"]


def lit(mesh, scheme):
    """A control in two rates and added to a third, with a wall and a fixed species."""
    kinetics = {
        "u": "u*(1 - u)*(u - threshold)/0.3 - w*light^2",
        "v": "u - v + 2*light",
        "w": "(u - w)*(1 + x1) - light*w*exp(v)",
    }
    model = {"kinetics": kinetics, "definitions": {"threshold": "(v + 0.05)/0.8"}, "d_u": 1}
    model |= {"initial": {"u": "0.8*exp(-x1^2)", "w": "0.2*x1"}, "d_v": 0.1, "carries": ["u", "v"]}
    model |= {"flux": {2: {"u": "2*v/(1 + v^2)*(1 + x1*t) - u^2*w", "v": 0.3}}}
    model |= {"dirichlet": {1: {"u": "0.3*sin(5*t)", "v": 0}}, "control_name": "light"}
    goal = fhn.Objective(fhn.Misfit(u=0.1, weight_w=2), fhn.Misfit(v="x1"), tikhonov=0.01)
    velocity = [1] + [0] * (mesh.geometric_dimension - 1)
    return problem_of(0.2, 2, scheme, mesh, goal, velocity=velocity, **model)


@pytest.mark.slow
def test_derivatives_by_actuators_in_rates_on_species_and_on_a_side():
    actuators = {
        "lamp": fhn.Actuator(fhn.Strip(0.3, 0.5)),
        "drip": fhn.Actuator("x1", species="w"),
        "end": fhn.Actuator(side=1, species="u"),
    }
    assert_derivatives_are_right(replace(lit(fd.IntervalMesh(5, 2), "sdirk2"), actuators=actuators))


def test_mpc_with_a_whole_window_is_the_optimum_and_sees_a_plants_definitions():
    problem = lit(fd.IntervalMesh(5, 2), "sdirk2")
    assert fhn.mpc(problem, horizon=2).cost == pytest.approx(fhn.optimize(problem).cost, rel=1e-5)
    plant = replace(problem.model, definitions={"threshold": "(v + 0.3)/0.8"})
    result = fhn.mpc(problem, horizon=1, plant=plant)
    assert fhn.simulate(replace(problem, model=plant), result).cost == pytest.approx(result.cost)
    assert fhn.simulate(problem, result).cost != pytest.approx(result.cost)


def test_the_errors_of_many_steps_do_not_add_up():
    """Backward Euler on a uniform linear system is a power of a matrix."""
    steps, rates = 3000, np.array([[0.5, -4], [4, 0.5]])
    model = {"kinetics": {"a": "a/2 - 4*b", "b": "4*a + b/2"}, "initial": {"a": 1}}
    result = fhn.simulate(problem_of(1, steps, "backward-euler", d_a=1, d_b=2, **model))
    step = np.linalg.inv(np.eye(2) - rates / steps)
    assert means(result) == pytest.approx(np.linalg.matrix_power(step, steps)[:, 0], abs=1e-8)
