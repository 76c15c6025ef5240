"""A solver of several fields' equations at once, which are coupled within each cell."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import scipy.sparse as sparse
from numpy import ndarray

from .choice import is_large
from .ksp import MUMPS, Corrector, make_ksp
from .layout import Continuous, Layout
from .matrices import Matrix, Rows, cell_blocks
from .two_level import TwoLevel


def _interleaved(parts: Sequence[Rows]) -> Rows:
    """The matrix that takes each field by its own part, with a node's fields adjacent."""
    picks = map(np.diag, np.eye(len(parts)))
    return sum(
        sparse.kron(part, sparse.csr_array(pick), "csr")
        for part, pick in zip(parts, picks, strict=True)
    )


@contextmanager
def coupled_solver(
    layout: Layout, diagonal: Sequence[Rows], local: ndarray
) -> Iterator[Callable[[ndarray], ndarray]]:
    """`diagonal` has each field's matrix. `local` is by cell, equation, node, field and node."""
    fields = len(diagonal)
    joint = Layout(layout.comm, fields * layout.size, fields * layout.corners)
    blocks = local.transpose(0, 2, 1, 4, 3).reshape(joint.cells, joint.corners, joint.corners)
    rows = _interleaved(diagonal) + cell_blocks(joint, blocks)
    matrix = Matrix(joint, rows, is_blocked=is_large(layout))
    if is_large(layout):
        own = layout.continuous
        spreading, testing = (
            _interleaved([part] * fields) for part in (own.spreading, own.testing)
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
