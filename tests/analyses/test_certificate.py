from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from helpers import SCHEMES, as_discrete, excited, functional, l2_error, rows, second_order, tuned

import fhn_firedrake as fhn
from fhn_firedrake.analyses.bfgs import smallest_bfgs_eigenvalue
from fhn_firedrake.analyses.controls import control_rows
from fhn_firedrake.analyses.discretization_error import discretization_errors, refined
from fhn_firedrake.stepping.discrete import Discrete

pytestmark = pytest.mark.estimated


@pytest.mark.parametrize("scheme", SCHEMES)
def test_delta_matches_a_dense_hessian_from_differences(scheme):
    problem = replace(excited(scheme, steps=2, cells=(4, 2)), bounds=fhn.Bounds(-1, 1))
    problem.model.mesh.coordinates.dat.data[:, 0] **= 1.2  # uneven weights
    result = fhn.optimize(tuned(problem, tolerance=1e-6))
    od, space = functional(problem, "od")
    u, root = rows(result.control[1:]), np.sqrt(np.tile(space.weights, 2))

    def gradient(at):
        od.value(at)
        return od.gradient().ravel()

    steps = 1e-3 * np.eye(u.size).reshape(-1, *u.shape)
    dense = np.array([gradient(u + step) - gradient(u - step) for step in steps]).T / 2e-3
    dense, free = root[:, None] * dense / root, np.abs(u.ravel()) < 1
    certificate = fhn.certify(result, sharp=True)
    assert 0 < free.sum() < free.size
    assert certificate.delta_all == pytest.approx(np.linalg.eigvalsh(dense)[0], rel=2e-3)
    slope, least = (root * gradient(u))[free], np.linalg.eigvalsh(dense[free][:, free])[0]
    assert certificate.delta_free == pytest.approx(least, rel=2e-3)
    assert certificate.error_bound == pytest.approx(2 * np.linalg.norm(slope) / least, rel=0.01)
    quick = second_order(od.horizon.discrete, u, 2000, sharp=False)
    for name, matrix in (("all", dense), ("free", dense[free][:, free])):
        found, delta = quick["eigensolver"][name], np.linalg.eigvalsh(matrix)[0]
        assert found["lower_limit"] < delta < found["value"] + 1e-4 * abs(delta)
        assert found["value"] == pytest.approx(delta, rel=0.05)


def test_delta_on_a_coarse_example_2():
    problem = as_discrete(
        "terminal", {"domain.h": 1.25, "control.sparsity": 0.005, "optimizer.tolerance": 1e-6}
    )
    discrete = Discrete(problem)
    control = control_rows("u", fhn.optimize(problem), discrete)
    found = second_order(discrete, control, 600, on_all=False)
    assert found["delta_free"] == pytest.approx(8.6e-4, rel=0.01)
    assert found["verdict"] == "positive"
    quick = second_order(discrete, control, 600, sharp=False)
    free = quick["eigensolver"]["free"]
    assert free["test"] == "compact_part" and free["compact_actions"] < 20
    assert free["lower_limit"] == pytest.approx(3.5e-5, rel=0.04)
    assert 8.5e-4 < quick["delta_free"] <= 1e-3 and quick["delta_all"] < 0
    assert quick["error_bound"] == 2 * quick["zeta_norm"] / free["lower_limit"]


def one_mode():
    """The optimum is the first mode of the Laplacian, constant in time."""
    mode, growth = "cos(pi * x1)", f"(1 + {np.pi**2})"
    model = fhn.Model(
        fd.UnitSquareMesh(4, 2),
        initial={"y": mode},
        source={"y": f"(pi^2 - 1) * {mode}"},
        c1=0,
        epsilon=0,
    )
    tracking = fhn.Misfit(f"{growth} * {mode}", weight_z=0)
    objective = fhn.Objective(tracking, fhn.Misfit(f"2 * {mode}", weight_z=0), tikhonov=1)
    return fhn.ControlProblem(model, objective, fhn.TimeGrid(1, 0.5, "backward-euler"))


@pytest.mark.two_ranks
def test_the_refined_bound_is_above_the_true_error():
    result = fhn.optimize(one_mode())
    exact = fd.cos(np.pi * fd.SpatialCoordinate(result.mesh)[0])
    error = np.sqrt(sum(0.5 * l2_error(u, exact) ** 2 for u in result.control[1:]))
    certificate = fhn.certify(result, refine=2, max_hessian_actions=500)
    assert error < certificate.error_bound < 4 * error
    assert "estimate and no proof" in " ".join(str(certificate).split())


def test_negative_curvature_gets_no_bound():
    objective = fhn.Objective(terminal=fhn.Misfit(y=1, weight_z=0), tikhonov=1e-4)
    problem = excited(steps=2, cells=(3, 1), objective=objective, initial={"y": 0.1}, source={})
    certificate = fhn.certify(fhn.simulate(problem))
    assert certificate.delta_free < 0 and certificate.error_bound is None
    assert "No bound holds" in str(certificate)


def test_an_unconverged_eigensolver_gets_no_bound():
    certificate = fhn.certify(fhn.optimize(excited()), max_hessian_actions=3, sharp=True)
    assert certificate.error_bound is None and "NOT converged" in str(certificate)


@pytest.mark.two_ranks
def test_no_free_node_on_any_or_on_one_rank():
    problem = excited(steps=2, objective=fhn.Objective(fhn.Misfit(), tikhonov=0.1, sparsity=100))
    certificate = fhn.certify(fhn.optimize(problem))
    assert (certificate.delta_free, certificate.error_bound) == (None, 0)
    corner = replace(excited(steps=2), bounds=fhn.Bounds(region="x1 < 1"))
    assert fhn.certify(fhn.optimize(corner)).figures["free_nodes"] == 2 * 4 * 3


def test_bfgs_recovers_a_matrix_from_conjugate_steps():
    rng = np.random.default_rng(0)
    basis, values = np.linalg.qr(rng.standard_normal((6, 6)))[0], [0.2, 0.5, 3]
    vectors = np.array([v for r, value in zip(basis, values, strict=False) for v in (r, value * r)])
    assert smallest_bfgs_eigenvalue(vectors @ vectors.T) == pytest.approx(0.2)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_error_estimates_are_within_a_factor_of_two(scheme):
    problem = excited(scheme, steps=16, cells=(18, 6), dirichlet={1: {"y": 0, "z": 0}})
    discrete, base = Discrete(problem), fhn.simulate(problem, 0.2)
    found = discretization_errors(discrete, discrete.zero_control() + 0.2)
    converged = {
        "time": replace(problem, time=fhn.TimeGrid(0.4, 0.4 / 128, "sdirk2")),
        "space": refined(problem, 2),
    }
    for name, each in converged.items():
        true = fhn.simulate(each, 0.2)
        y = fd.Function(fd.FunctionSpace(true.mesh, "DG", 1)).interpolate(base.y[-1])
        state_error = l2_error(y, true.y[-1]) / fd.norm(true.y[-1])
        assert 0.5 < found[name]["final_state_relative"] / state_error < 2
        assert 0.5 < found[name]["cost"] / (base.cost - true.cost) < 2


def test_the_error_is_that_of_the_worst_species_that_counts_or_is_controlled():
    """Backward Euler takes exp(-k) for (1 + k/n)^-n. The fastest species is of no interest."""
    rates = {"slow": 0.1, "tiny": 1, "fast": 3}
    model = fhn.Model(
        fd.UnitIntervalMesh(1),
        kinetics={name: f"-{k} * {name}" for name, k in rates.items()},
        initial={"slow": 1, "tiny": 1e-6, "fast": 1},
    )
    goal = fhn.Objective(terminal=fhn.Misfit(tiny=0), tikhonov=1)
    problem = fhn.ControlProblem(model, goal, fhn.TimeGrid(1, 1 / 20, "backward-euler"))
    discrete, error = Discrete(problem), (1 + 1 / 20) ** -20 * np.e - 1
    found = discretization_errors(discrete, discrete.zero_control())
    assert found["time"]["final_state_relative"] == pytest.approx(error, rel=0.03)
