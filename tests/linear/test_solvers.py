"""Every solver behind the Protocol, against NumPy."""

import numpy as np
import pytest
import scipy.sparse as sparse
from firedrake import COMM_WORLD

from fhn_firedrake.linear.choice import with_solver
from fhn_firedrake.linear.layout import Layout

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
        solver.solve(rhs[own], found.copy(), found)
    assert found == pytest.approx(np.linalg.solve(dense, rhs)[own], abs=1e-11)
