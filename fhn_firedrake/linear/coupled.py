"""A solver of several fields' equations at once."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import scipy.sparse as sparse
from numpy import ndarray

from .ksp import MUMPS, Corrector, make_ksp
from .layout import Continuous, Layout
from .matrices import Matrix, Rows
from .products import BlockMatrix
from .two_level import TwoLevel


def on_fields(part: Rows, factors: ndarray) -> Rows:
    """The matrix that takes each field by its factor times `part`."""
    return sparse.kron(part, sparse.csr_array(np.diag(factors)), "csr")


@contextmanager
def coupled_solver(
    layout: Layout, fields: int, rows: Rows
) -> Iterator[Callable[[ndarray], ndarray]]:
    """In the `rows`, a node's fields are adjacent."""
    joint = Layout(layout.comm, fields * layout.size, fields * layout.block)
    if layout.is_large:
        own = layout.continuous
        spreading, testing = (
            on_fields(part, np.ones(fields)) for part in (own.spreading, own.testing)
        )
        both = Continuous(fields * own.size, spreading, testing, own.integrals.repeat(fields))
        blocks = joint.blocks(rows)
        solver: Corrector | TwoLevel = TwoLevel(BlockMatrix(joint, blocks), blocks, both, True)
    else:
        matrix = Matrix(joint, rows)
        solver = Corrector(matrix, make_ksp(matrix.petsc, MUMPS)[0], "lu")

    def solve(given: ndarray) -> ndarray:
        solver.solve([given.T.flatten()], [found := np.zeros(joint.size)])
        return found.reshape(-1, fields).T

    try:
        yield solve
    finally:
        solver.destroy()
