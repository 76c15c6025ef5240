from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from helpers import excited, functional, tuned, wavy

import fhn_firedrake as fhn
from fhn_firedrake.errors import SolveError
from fhn_firedrake.linear.anderson import Anderson
from fhn_firedrake.stepping.discrete import Discrete
from fhn_firedrake.stepping.horizon import Horizon

pytestmark = pytest.mark.two_ranks


@pytest.mark.parametrize(
    ("c1", "step", "start", "needs_newton"),
    [
        (14, 0.2, "where(x1 < 3, 1, 0)", False),
        (14, 0.2, "where(x1 < 3, 4, 0)", True),
        (200, 0.25, "0.4 + 0.3 * sin(x1)", True),
        (9, 0.1, "1000", True),
    ],
)
def test_a_stiff_step_solves_the_ufl_form(c1, step, start, needs_newton):
    problem = excited(
        cells=(12, 4), c1=c1, initial={"y": start}, source={}, dirichlet={1: {"y": 0}}
    )
    discrete = Discrete(replace(problem, time=fhn.TimeGrid(step, step, "backward-euler")))
    horizon, space = Horizon(discrete), discrete.space
    horizon.solve(discrete.zero_control())
    new, old = ([space.function(f) for f in x] for x in (horizon.end.state, horizon.window.state))
    tests = fd.TestFunctions(space.functions * space.functions)
    form = sum(
        (a - b) / fd.Constant(step) * w * fd.dx for a, b, w in zip(new, old, tests, strict=True)
    )
    for terms in (discrete.system.transport_forms, discrete.system.reaction_forms):
        form += sum(terms(step, new, tests))
    with fd.assemble(form).dat.vec_ro as residual:
        assert residual.norm() < 1e-8 * space.length(horizon.window.state)
    assert (discrete.dynamics.newton_steps > 0) == needs_newton
    assert discrete.work.newton_steps > 1


def test_the_direct_fallback_gives_the_same_derivatives(monkeypatch):
    def results():
        do, space = functional(excited(), "do")
        control = wavy(do.horizon.discrete, 0)
        return do.value(control), space.norm(do.gradient()), space.norm(do.hessian_action(control))

    iterated = results()
    monkeypatch.setattr(Anderson, "most_sweeps", 0)
    assert results() == pytest.approx(iterated, rel=1e-8)


def test_a_blow_up_names_its_step():
    with pytest.raises(SolveError, match="step 3"):
        fhn.simulate(excited(source={"y": "where(t > 0.25, 1e200, 0)"}))


@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "asm", "pc_asm_overlap": 1, "sub_pc_type": "ilu"},
        {"pc_type": "gamg"},
        {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
    ],
    ids=["schwarz", "multigrid", "mumps"],
)
def test_petsc_options_leave_the_answer_unchanged(options):
    problem, found = excited(cells=(24, 8)), []
    for each in (problem, tuned(problem, petsc=options)):
        od, space = functional(each, "od")
        found.append((od.value(wavy(od.horizon.discrete, 0)), space.norm(od.gradient())))
    solvers = od.horizon.discrete.dynamics
    assert solvers.solver().blocks[0].solver.iterations > 0 and solvers.newton_steps == 0
    assert np.array(found[1]) == pytest.approx(found[0], rel=1e-8)


@pytest.mark.parametrize("method", ["cg", "minres"])
def test_a_method_for_symmetric_matrices_serves_where_nothing_flows(method):
    """The cells differ in size, so the equations over the mass matrix are not symmetric."""
    problem = excited(cells=(12, 4), pulse=0)
    problem.model.mesh.coordinates.dat.data[:, 0] **= 2
    options = {"ksp_type": method, "pc_type": "jacobi", "ksp_rtol": 1e-8}
    (usual, space), (od, _) = (functional(tuned(problem, petsc=x), "od") for x in ({}, options))
    control = wavy(od.horizon.discrete, 0)
    assert od.value(control) == pytest.approx(usual.value(control), rel=1e-8)
    assert space.norm(od.gradient() - usual.gradient()) < 1e-8 * space.norm(usual.gradient())
    block = od.horizon.discrete.dynamics.solver().blocks[0]
    exact = block.matrix.layout.probe()
    found = block.solver.improved(block.matrix.multiply(exact), np.zeros_like(exact))
    assert found == pytest.approx(exact, rel=1e-4)
    with pytest.raises(ValueError, match=f'"{method}" needs symmetric matrices, and with a flow'):
        fhn.simulate(tuned(excited(), petsc=options))


@pytest.mark.parametrize(
    "options",
    [
        {"pc_typ": "ilu"},
        {"pc_type": "nonsense"},
        {"pc_python_type": "os.abort"},
        {"ksp_view": "file"},
    ],
)
def test_wrong_petsc_options_are_refused(options):
    with pytest.raises(ValueError, match="optimizer.petsc"):
        fhn.optimize(tuned(excited(), petsc=options))
