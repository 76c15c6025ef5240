"""Fields between a mesh and a refinement of it, however each is shared among the ranks."""

import math

import numpy as np
from numpy import ndarray
from scipy.sparse import csr_array

from ..meshes.locating import locate
from .space import Space


def _mapped(matrix: csr_array, fields: ndarray) -> ndarray:
    rows = fields.reshape(math.prod(fields.shape[:-1]), fields.shape[-1])
    return np.array([matrix @ row for row in rows]).reshape(*fields.shape[:-1], matrix.shape[0])


class Nesting:
    """Fields lie along the last axis. A whole one has the coarse nodes of all ranks."""

    def __init__(self, coarse: Space, fine: Space) -> None:
        self._coarse, self._fine, corners = coarse, fine, fine.corners
        cells = coarse.all_vertices
        self._volumes = np.repeat(coarse.whole(coarse.volumes), corners)
        parents, _ = locate(fine.vertices.mean(axis=1), cells)
        edges = (cells[:, 1:] - cells[:, :1])[parents]
        along = (fine.vertices - cells[parents, :1]) @ np.linalg.inv(edges)
        weights = np.concatenate([1 - along.sum(axis=2, keepdims=True), along], axis=2)
        columns = np.repeat(parents, corners)[:, None] * corners + np.arange(corners)
        # Exact weights keep a control exactly at its bounds, and at 0.
        entries = np.round(weights.ravel() * 2**20) / 2**20
        self._matrix = csr_array(
            (entries, columns.ravel(), np.arange(fine.size + 1) * corners),
            shape=(fine.size, len(cells) * corners),
        )
        self._matrix.eliminate_zeros()
        self._transposed = self._matrix.T.tocsr()

    def spread(self, whole: ndarray) -> ndarray:
        return _mapped(self._matrix, whole)

    def refined(self, fields: ndarray) -> ndarray:
        """The same functions, from this rank's coarse nodes to its fine ones."""
        return self.spread(self._coarse.whole(fields))

    def restricted(self, loads: ndarray) -> ndarray:
        """This rank's part of the whole coarse loads."""
        return _mapped(self._transposed, loads)

    def projected(self, fields: ndarray) -> ndarray:
        """The whole L2 projection of fine fields."""
        coarse = self._coarse
        loads = coarse.total(self.restricted(self._fine.times_mass(fields)))
        by_cell = loads.reshape(-1, coarse.corners) @ coarse.rule.mass_inverse
        return by_cell.reshape(loads.shape) / self._volumes
