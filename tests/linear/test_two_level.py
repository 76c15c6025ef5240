"""The solver of large meshes, on small ones, against LU."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sparse
from helpers import as_if_large, excited, functional, tuned, wavy

import fhn_firedrake as fhn
from fhn_firedrake.linear.anderson import Anderson
from fhn_firedrake.linear.ordering import downwind_order
from fhn_firedrake.problem.memory import has_little_fill

pytestmark = pytest.mark.two_ranks
STILL = {"velocity": ["0.5 * x2 * (2 - x2)", 0], "pulse": 0}


def figures(problem):
    found = []
    for name in ("od", "do"):
        ours, space = functional(problem, name)
        control = wavy(ours.horizon.discrete, 0)
        found += [ours.value(control), space.norm(ours.gradient())]
    return [*found, space.norm(ours.hessian_action(control))], ours.horizon.discrete.dynamics


@pytest.mark.parametrize(
    "model",
    [
        {"scheme": "sdirk2"},
        {"d_y": 0, "d_z": 0, "pulse": 50},
        {"d_y": 1e3, "d_z": 1e-3, **STILL},
        {"scheme": "ark4", "pulse": "1 + sin(9 * t) / 2"},
        {
            "pulse": "20 * cos(9 * t)",
            "d_y": 0.01,
            "dirichlet": {n: {"y": 0, "z": 0} for n in (1, 2)},
        },
    ],
    ids=["mild", "no diffusion", "no flow", "in pairs", "reversing"],
)
def test_the_state_the_adjoints_and_the_tangent_are_those_of_lu(model):
    problem = excited(cells=(18, 6), **model)
    exact, _ = figures(problem)
    with as_if_large():
        found, solvers = figures(problem)
        assert solvers.solver().blocks[0].solver.name == "two-level" and solvers.newton_steps == 0
    assert found == pytest.approx(exact, rel=2e-8)


@pytest.mark.parametrize("diffusion", [1.0, 1e6])
def test_one_solve_gains_its_share_whatever_floats_would_lose(diffusion):
    """Beside such a diffusion, a float would round the mass away."""
    with as_if_large():
        od, _ = functional(excited(cells=(18, 6), d_y=diffusion, dirichlet={}, pulse=0), "od")
        block = od.horizon.discrete.dynamics.solver().blocks[0]
    layout = block.matrix.layout
    loads = np.array([layout.probe(), 1e-9 * layout.probe() ** 2])
    block.solver.solve(loads, fields := np.zeros_like(loads))
    left = [
        layout.length(b - block.matrix.rows @ layout.whole(x))
        for b, x in zip(loads, fields, strict=True)
    ]
    assert np.hypot(*np.divide(left, list(map(layout.length, loads)))) < 0.15 * 2**0.5


def test_the_last_resort_is_iterative_too(monkeypatch):
    exact, _ = figures(excited(steps=1))
    monkeypatch.setattr(Anderson, "most_sweeps", 0)
    monkeypatch.setattr("fhn_firedrake.linear.coupled.MUMPS", None)
    with as_if_large():
        assert figures(excited(steps=1))[0] == pytest.approx(exact, rel=2e-8)


def test_the_metric_leads_to_the_same_optimum_and_the_summary_names_the_solver():
    objective = fhn.Objective(fhn.Misfit(y="0.1 * t * x1", weight_z=0), tikhonov=1e-5)
    problem = tuned(replace(excited(), objective=objective), tolerance=1e-6)
    exact = fhn.optimize(problem)
    with as_if_large():
        found = fhn.optimize(problem)
    assert found.status == "converged" and found.cost == pytest.approx(exact.cost, rel=1e-5)
    assert found.iterations <= 2 * exact.iterations
    assert found.summary["linear_solver"] == "two-level" != exact.summary["linear_solver"]


def test_iterations_do_not_grow_with_the_mesh():
    counts = []
    for cells in ((24, 8), (96, 32)):
        with as_if_large():
            od, _ = functional(excited(cells=cells), "od")
            od.value(od.horizon.discrete.zero_control())
            solver = od.horizon.discrete.dynamics.solver().blocks[0].solver
        counts.append(solver.iterations / solver.solves)
    assert counts[1] < 1.5 * counts[0]


def test_the_choice_follows_the_fill():
    assert has_little_fill(1000, 3) and has_little_fill(96_000, 2) and has_little_fill(1e8, 1)
    assert not has_little_fill(96_000, 3) and not has_little_fill(1e7, 2)


@pytest.mark.parametrize("is_ring", [False, True])
def test_cells_are_ordered_along_the_flow_and_an_eddy_is_cut_where_it_is_weakest(is_ring):
    path = np.random.default_rng(0).permutation(9)
    matrix = 20 * np.eye(9) - np.ones((9, 9))  # diffusion, which has no direction
    matrix[path[1:], path[:-1]] -= np.arange(2, 10)
    matrix[path[0], path[-1]] -= is_ring
    order = downwind_order(sparse.csr_array(-matrix))
    places = np.argsort(order)[path]
    assert sorted(order) == list(range(9)) and (np.diff(places[is_ring:]) > 0).all()
