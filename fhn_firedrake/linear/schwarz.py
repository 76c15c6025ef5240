"""Overlapping subdomains, one to a rank, each with its own factors."""

import numpy as np
import scipy.sparse as sparse
from numpy import ndarray

from .ksp import GMRES, LU, Corrector, make_ksp
from .layout import Layout
from .matrices import Matrix, Rows, petsc_matrix

_OVERLAP = 12  # layers of cells


def _near_interfaces(layout: Layout, rows: Rows) -> ndarray:
    """The owned nodes within the overlap's reach of another rank's, along links either way."""
    first = layout.first_node
    links = abs(rows).tocsr()
    is_foreign = np.ones(links.shape[1], dtype=bool)
    is_foreign[first : first + layout.size] = False
    borrowed = np.concatenate(layout.comm.allgather(links.indices[is_foreign[links.indices]]))
    reached = (links @ is_foreign > 0) | np.isin(first + np.arange(layout.size), borrowed)
    own = links[:, first : first + layout.size]
    own = own + own.T
    for _ in range(_OVERLAP):
        reached = np.repeat(layout.by_cell(own @ reached + reached).any(axis=1), layout.corners)
    return reached


class Schwarz(Corrector):
    def __init__(self, matrix: Matrix, rows: Rows) -> None:
        on_blocks = {f"sub_{name}": value for name, value in LU.items()}
        options = {"ksp_type": "preonly", "pc_type": "asm", "pc_asm_overlap": str(_OVERLAP)}
        super().__init__(matrix, make_ksp(matrix.petsc, options | on_blocks)[0], "schwarz")
        layout, probe = matrix.layout, matrix.probe()
        zero, error = np.zeros_like(probe), probe
        for _ in range(3):
            error = self.improved(zero, error)
        self.is_strong = layout.length(error) < 1e-3 * layout.length(probe)
        if not self.is_strong:
            self._ksp.setType("gmres")
            self._ksp.setTolerances(rtol=GMRES["ksp_rtol"], max_it=GMRES["ksp_max_it"])
            return
        # A step should use the guess only on the rims of the subdomains. Where that proves true,
        # leaving out the rest spares most of the matrix product.
        is_near = _near_interfaces(layout, rows)
        if layout.length(self.improved(zero, probe * ~is_near)) <= 1e-12 * layout.length(probe):
            self._guessed = is_near.astype(float)
            kept = np.concatenate(layout.comm.allgather(self._guessed))
            columns = (rows @ sparse.diags_array(kept)).tocsr()
            columns.eliminate_zeros()
            self._guessed_columns = petsc_matrix(layout, columns)
