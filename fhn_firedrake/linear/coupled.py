"""A solver of several fields' equations at once, from the blocks of their sparse matrix."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import numpy as np
import scipy.sparse as sparse
from numpy import ndarray

from .choice import is_large
from .ksp import MUMPS, Corrector, make_ksp
from .layout import Continuous, Layout
from .matrices import Matrix, Rows
from .two_level import TwoLevel

Blocks = Iterable[tuple[int, int, Rows]]  # by equation and field; those in one place are summed


def _interleaved(blocks: Blocks, fields: int) -> Rows:
    """With a node's fields adjacent."""
    parts = [(i, j, block.tocoo()) for i, j, block in blocks]
    rows = np.concatenate([fields * block.row.astype(int) + i for i, _, block in parts])
    columns = np.concatenate([fields * block.col.astype(int) + j for _, j, block in parts])
    values, shape = np.concatenate([block.data for *_, block in parts]), parts[0][2].shape
    return sparse.csr_array((values, (rows, columns)), shape=(fields * shape[0], fields * shape[1]))


@contextmanager
def coupled_solver(
    layout: Layout, fields: int, blocks: Blocks
) -> Iterator[Callable[[ndarray], ndarray]]:
    joint = Layout(layout.comm, fields * layout.size, fields * layout.corners)
    rows = _interleaved(blocks, fields)
    matrix = Matrix(joint, rows, is_blocked=is_large(layout))
    if is_large(layout):
        own = layout.continuous
        spreading, testing = (
            _interleaved(((i, i, part) for i in range(fields)), fields)
            for part in (own.spreading, own.testing)
        )
        both = Continuous(fields * own.size, spreading, testing, own.volumes)
        solver: Corrector = TwoLevel(matrix, rows, both, is_tight=True)
    else:
        solver = Corrector(matrix, make_ksp(matrix.petsc, MUMPS)[0], "lu")

    def solve(given: ndarray) -> ndarray:
        found = solver.improved(given.T.flatten(), np.zeros(joint.size))
        return found.reshape(-1, fields).T

    try:
        yield solve
    finally:
        solver.destroy()
        matrix.petsc.destroy()
