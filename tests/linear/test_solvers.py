"""Every solver behind the Protocol, against NumPy."""

import weakref

import numpy as np
import pytest
import scipy.sparse as sparse
from firedrake import COMM_WORLD
from firedrake.petsc import PETSc

from fhn_firedrake.linear.choice import with_solver
from fhn_firedrake.linear.layout import Layout
from fhn_firedrake.linear.matrices import identity

pytestmark = pytest.mark.two_ranks


@pytest.mark.parametrize("must_be_exact", [False, True])
@pytest.mark.parametrize("options", [{}, {"pc_type": "jacobi"}])
def test_a_solver_leads_to_the_solution(options, must_be_exact):
    layout = Layout(COMM_WORLD, 60, 2)
    size, own = layout.all_nodes, slice(layout.first_node, layout.first_node + layout.size)
    dense = 4 * np.eye(size) - 2 * np.eye(size, k=-2) - np.eye(size, k=1)
    rhs = np.cos(np.arange(size))
    rows = sparse.csr_array(dense[own])
    _, solver = with_solver(layout, rows, options, must_be_exact=must_be_exact)
    found = np.zeros(layout.size)
    for _ in range(1 if solver.is_exact else 6):
        solver.solve([rhs[own]], [found])
    assert found == pytest.approx(np.linalg.solve(dense, rhs)[own], abs=1e-11)


def solver_of_identity(options, must_be_exact):
    layout = Layout(COMM_WORLD, 60, 2)
    return with_solver(layout, identity(layout), options, must_be_exact=must_be_exact)


@pytest.mark.parametrize("options", [{}, {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}])
def test_ranks_may_collect_a_solver_at_different_times(options):
    """MUMPS is freed by all ranks together, so one that began alone would wait for ever."""
    kept = list(solver_of_identity(options, must_be_exact=True))
    if COMM_WORLD.rank:
        kept.clear()
    PETSc.garbage_cleanup(COMM_WORLD)  # as each of Firedrake's solves does
    assert COMM_WORLD.allreduce(1) == COMM_WORLD.size


@pytest.mark.parametrize("must_be_exact", [False, True])
def test_a_dropped_solver_is_freed_before_the_next_is_made(must_be_exact):
    matrix, solver = solver_of_identity({}, must_be_exact)
    if COMM_WORLD.size == 1:
        witness = solver
    else:
        matrix.petsc.setAttr("witness", witness := np.zeros(1))
    is_alive = weakref.ref(witness)
    del matrix, solver, witness
    solver_of_identity({}, must_be_exact)
    assert is_alive() is None


def test_ranks_stay_in_step_after_one_has_freed_all_its_objects():
    comm = COMM_WORLD.Dup()
    Layout(comm, 2, 2)
    ksp = PETSc.KSP().create(comm)
    late = ksp.getPC() if comm.rank == 0 else None  # only there does the PC outlive its KSP
    del ksp
    PETSc.garbage_cleanup(comm)
    del late
    vector = PETSc.Vec().createMPI((1, None), comm=comm)
    assert vector.getSize() == comm.size
