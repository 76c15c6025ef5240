"""`converged`, `positive` and each error estimate are true, or are not said."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from helpers import as_discrete, excited, functional, tuned

import fhn_firedrake as fhn
from fhn_firedrake.analyses.eigenvalues import smallest_eigenvalue
from fhn_firedrake.errors import SolveError
from fhn_firedrake.optimizers.controls import ControlSpace
from fhn_firedrake.optimizers.iterate import evaluate
from fhn_firedrake.problem.memory import Footprint
from fhn_firedrake.problem.memory_limit import LIBRARIES, OVERRIDE
from fhn_firedrake.stepping.horizon import Horizon

pytestmark = pytest.mark.estimated


@pytest.mark.two_ranks
def test_a_start_is_kept_where_no_control_is_stationary_too():
    objective = fhn.Objective(terminal=fhn.Misfit(y=1, weight_z=0), tikhonov=1e-3, sparsity=1)
    model = fhn.Model(fd.UnitSquareMesh(2, 1), c2=0.1)
    problem = fhn.ControlProblem(
        model, objective, fhn.TimeGrid(2, 0.1, "backward-euler"), fhn.Bounds(0, 5)
    )
    start = "where(t < 0.15, 2, 0)"
    result = fhn.optimize(problem, start=start)
    assert fhn.optimize(problem).cost == pytest.approx(0.5)
    assert result.status == "converged" and result.cost < fhn.simulate(problem, start).cost < 0.5
    assert fhn.optimize(problem, start=result).iterations == 0


def test_a_start_serves_where_no_control_has_no_state(monkeypatch):
    problem, solve = tuned(excited(steps=2), tolerance=1e-6), Horizon.solve
    expected = fhn.optimize(problem).cost

    def solve_unless_zero(horizon, control, *accuracy, **watch):
        if not control.any():
            raise SolveError
        solve(horizon, control, *accuracy, **watch)

    monkeypatch.setattr(Horizon, "solve", solve_unless_zero)
    result = fhn.optimize(problem, start=-0.5)
    assert (result.status, result.cost) == ("converged", pytest.approx(expected, rel=1e-7))


@pytest.mark.parametrize("stopping", ["stationarity", "paper"])
def test_an_inexact_gradient_that_vanishes_at_the_start(stopping):
    # With one step, p_N = 0 goes with u_1, though the true gradient is far from 0.
    problem = excited(steps=1, objective=fhn.Objective(fhn.Misfit(), tikhonov=0.01))
    result = fhn.optimize(tuned(problem, gradient="od-same-index", stopping=stopping))
    assert (result.status, result.stationarity) == ("inexact_gradient", pytest.approx(1))
    assert result.history[-1]["stationarity"] == result.stationarity


@pytest.mark.two_ranks
def test_a_linear_solver_that_does_nothing_is_refused():
    with pytest.raises(ValueError, match="does nothing"):
        fhn.simulate(tuned(excited(), petsc={"pc_type": "jacobi", "ksp_max_it": 0}))


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "richardson", "ksp_richardson_scale": 1e-14, "ksp_max_it": 1},
        {"ksp_atol": 1e-2},
        {"ksp_type": "preonly"},
    ],
)
def test_small_updates_of_a_weak_linear_solver_are_not_taken_for_a_solution(options):
    problem = tuned(excited(steps=2), max_iterations=2)
    weak = fhn.optimize(tuned(problem, max_iterations=2, petsc=options | {"pc_type": "jacobi"}))
    assert weak.cost == pytest.approx(fhn.simulate(problem, weak).cost, rel=1e-8)
    assert weak.cost < 0.9 * weak.summary["uncontrolled_cost"]


def test_poor_factors_are_not_taken_for_exact(monkeypatch):
    expected = fhn.simulate(excited()).cost
    monkeypatch.setattr("fhn_firedrake.linear.choice.LU", {"pc_type": "ilu"})
    assert fhn.simulate(excited()).cost == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    ("model", "note"), [({"c1": 200}, "several solutions"), ({"d_y": 1e10}, "rounding may change")]
)
def test_a_doubtful_step_gets_a_note(model, note):
    assert note in " ".join(fhn.simulate(excited(**model)).summary["notes"])
    assert fhn.simulate(excited()).summary["notes"] == []


@pytest.mark.two_ranks
def test_a_mean_that_rounding_would_swamp_is_refused_unless_a_side_holds_it():
    with pytest.raises(ValueError, match="model.d_z or the flow is so large"):
        fhn.simulate(excited(d_z=1e16, dirichlet={1: {"y": 0}}))
    assert fhn.simulate(excited(d_z=1e16)).z[-1].dat.data_ro == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("model", [{"epsilon": 0}, {"kinetics": {"y": "-y", "z": "0*y"}}])
def test_rounding_is_refused_in_a_species_without_a_rate_only_if_something_feeds_it(model):
    def problem(**more):
        return excited(d_z=1e16, initial={"y": 1}, dirichlet={}, **{"source": {}} | model | more)

    assert not fhn.simulate(problem()).z[-1].dat.data_ro.any()
    pumped = replace(problem(), actuators={"pump": fhn.Actuator(species="z")})
    for fed in (problem(source={"z": 1}), problem(flux={2: {"z": "y"}}), pumped):
        with pytest.raises(ValueError, match="model.d_z or the flow is so large"):
            fhn.simulate(fed)


@pytest.mark.two_ranks
def test_the_cost_has_no_memory_where_flow_enters_with_no_value():
    model = {"velocity": [60, -0.5], "initial": {"y": "0.4 + 0.9*sin(x1)"}, "epsilon": 0, "d_y": 0}
    problem = fhn.ControlProblem(
        fhn.Model(fd.RectangleMesh(8, 1, 2.4, 0.3), dirichlet={4: {"y": 0.4}}, **model),
        fhn.Objective(terminal=fhn.Misfit(y=0.05, weight_z=0), tikhonov=1e-3),
        fhn.TimeGrid(0.6, 0.2, "backward-euler"),
        optimizer=fhn.Optimizer(max_iterations=2),
    )
    result = fhn.optimize(problem)
    assert "several solutions" not in " ".join(result.summary["notes"])
    assert result.cost == pytest.approx(fhn.simulate(problem, result).cost, rel=1e-8)


def saddle(cells):
    """y = 0 after one step, at a stationary control whose curvature along a constant is known."""
    weight, step = 0.006, 0.1
    gain = 1 / (1 / step + 9 * 0.02)
    u = gain / weight
    mesh = fd.UnitSquareMesh(cells, cells)
    model = fhn.Model(mesh, source={"y": -u}, epsilon=0, d_y=100, d_z=100)
    objective = fhn.Objective(terminal=fhn.Misfit(y=1, weight_z=0), tikhonov=weight / step)
    curvature = (weight + gain**2 - 2 * 9 * 1.02 * gain**3) / step
    return (
        fhn.ControlProblem(model, objective, fhn.TimeGrid(step, step, "backward-euler")),
        u,
        curvature,
    )


@pytest.mark.two_ranks
@pytest.mark.parametrize("cells", [1, 7, 34, 57])
def test_a_saddle_is_found_on_any_mesh(cells):
    problem, u, curvature = saddle(cells)
    certificate = fhn.certify(fhn.simulate(problem, u))
    assert certificate.figures["verdict"] == "not_positive"
    assert certificate.delta_free == pytest.approx(curvature, rel=1e-3)


def test_a_bound_that_the_gradient_does_not_push_against_hides_no_saddle():
    problem, u, _ = saddle(2)
    certificate = fhn.certify(fhn.simulate(replace(problem, bounds=fhn.Bounds(lower=u)), u))
    assert certificate.figures["verdict"] == "not_positive"


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("lowest", [-1e-4, 2e-4, 1e-3])
def test_one_eigenvalue_below_a_large_cluster(seed, lowest):
    values = 1e-3 + 0.3 ** np.arange(20_000.0)[None]
    values[0, -1] = lowest
    random = np.random.default_rng(seed).standard_normal(values.shape)
    random[0, -1] = -0.99  # a hundredth of the usual share, once the constant is added
    space, nodes = ControlSpace(np.ones(values.size)), np.ones(values.shape, dtype=bool)
    found = smallest_eigenvalue(lambda v: values * v, space, nodes, random, 500)
    assert found.converged and found.lower_limit <= lowest <= found.value + 1e-12
    assert found.value == pytest.approx(lowest, rel=0.05)
    for limit in (1, 2, 3, 5):
        early = smallest_eigenvalue(lambda v: values * v, space, nodes, random, limit)
        assert not early.converged and early.lower_limit <= lowest


def test_a_singular_hessian_is_not_positive():
    objective = fhn.Objective(terminal=fhn.Misfit(weight_z=0))
    result = fhn.simulate(excited(steps=3, cells=(1, 1), c1=0, objective=objective))
    assert fhn.certify(result, max_hessian_actions=450).error_bound is None


def space_error(mesh, **model):
    problem = excited(steps=2, velocity=None, dirichlet={}, **model)
    result = fhn.simulate(replace(problem, model=replace(problem.model, mesh=mesh)))
    certificate = fhn.certify(result, max_hessian_actions=1)
    return certificate.figures["discretization_error"], " ".join(str(certificate).split())


@pytest.mark.two_ranks
def test_refinement_keeps_the_actual_coordinates(shared_path):
    moved, plain = fd.RectangleMesh(4, 2, 4, 2), fd.RectangleMesh(4, 2, 4, 2)
    moved.coordinates.dat.data[:] *= 1.25
    made = fd.Mesh(fd.Function(plain.coordinates.function_space()).assign(1.25 * plain.coordinates))
    result = fhn.simulate(replace(excited(), model=fhn.Model(moved)))
    loaded = fhn.load_result(result.save(shared_path / "run", plots=False)).mesh
    expected = space_error(fd.RectangleMesh(4, 2, 5, 2.5))[0]["space"]
    for mesh in (moved, made, loaded):
        assert space_error(mesh)[0]["space"] == pytest.approx(expected, rel=1e-5)


@pytest.mark.two_ranks
def test_a_mesh_that_cannot_be_refined_gets_its_estimates_too():
    mesh = fd.PeriodicRectangleMesh(4, 3, 4, 2, direction="x")
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro @ [[1, 0.2], [0, 1]]
    errors, _ = space_error(mesh)  # its seam joins points of different x2
    assert errors["space"]["cost_relative"] > 0 and errors["time"]["cost_relative"] > 0


@pytest.mark.two_ranks
def test_trials_that_exceed_the_memory_leave_the_rest_of_the_certificate(monkeypatch):
    others = LIBRARIES * (fd.COMM_WORLD.size - 1)
    footprint = Footprint(
        2 * 72, 2, fhn.TimeGrid(0.4, 0.2, "backward-euler"), species=2, transports=1
    )
    monkeypatch.setenv(OVERRIDE, str(others + footprint.gib()))
    errors, text = space_error(fd.RectangleMesh(6, 6, 6, 2))
    assert errors["space"] is None and "GiB" in errors["failure"] in text and "delta" in text


def test_a_certificate_says_when_it_speaks_of_another_cost():
    problem = replace(excited(steps=2), bounds=fhn.Bounds(-1, 1))
    plant = replace(problem.model, c1=1)
    runs = fhn.simulate(problem, 1), fhn.simulate(problem, 2), fhn.simulate(problem, plant=plant)
    certificates = [fhn.certify(each, max_hessian_actions=1) for each in runs]
    assert [each.figures["matches_run"] for each in certificates] == [True, False, False]
    assert "NOT the run's cost" in " ".join(str(certificates[1]).split())


@pytest.mark.parametrize("gradient", ["od", "do"])
def test_the_error_of_an_inexact_cost_is_known_where_the_medium_amplifies_it(gradient):
    """This pulse only just dies out, and leaves the last steps at rest."""
    settings = {"parameters.b": 0.06, "parameters.eps": 0.06, "time.end": 8, "time.step": 0.1}
    problem = as_discrete("ring", settings)
    (inexact, space), (exact, _) = (functional(problem, gradient) for _ in range(2))
    first = evaluate(inexact, space, inexact.horizon.discrete.zero_control())
    errors = []
    for size in (3, 1, 0.3, 0.1):
        control = space.clip(-size * first.gradient / abs(first.gradient).max())
        point = evaluate(inexact, space, control, 0.01)
        errors.append(abs(point.cost - evaluate(exact, space, control).cost))
        assert errors[-1] <= point.noise < 0.1 * point.cost
    assert max(errors) > 1e-6 * first.cost
