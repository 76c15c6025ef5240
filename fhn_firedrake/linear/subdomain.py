"""A rank's cells, with some layers of its neighbours' around them."""

import numpy as np
from firedrake.petsc import PETSc
from numpy import ndarray

from .matrices import Matrix


def _index_set(nodes: ndarray) -> PETSc.IS:
    return PETSc.IS().createGeneral(nodes.astype(PETSc.IntType), comm=PETSc.COMM_SELF)


class Borrowed:
    """The values of a field at some nodes of other ranks."""

    def __init__(self, matrix: Matrix, nodes: ndarray) -> None:
        self._whole = matrix.petsc.createVecRight()
        self._values = PETSc.Vec().createSeq(len(nodes), comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._whole, _index_set(nodes), self._values, None)

    def of(self, field: ndarray) -> ndarray:
        self._whole.placeArray(field)
        try:
            self._scatter.scatter(self._whole, self._values)
        finally:
            self._whole.resetArray()
        return self._values.array_r


class Subdomain:
    """Its `nodes` are in the order of all ranks', with this one's at `own`. The `rim` is the next
    layer."""

    def __init__(self, matrix: Matrix, overlap: int) -> None:
        self._matrix, first, size = matrix.petsc, matrix.layout.first_node, matrix.layout.size
        reach = _index_set(first + np.arange(size))
        matrix.petsc.increaseOverlap(reach, overlap)
        self.nodes = np.sort(reach.indices)
        matrix.petsc.increaseOverlap(reach, 1)
        self.rim = np.setdiff1d(reach.indices, self.nodes)
        start = int(np.searchsorted(self.nodes, first))
        self.own = slice(start, start + size)
        self._shared = np.delete(np.arange(len(self.nodes)), self.own)
        self._borrowed = Borrowed(matrix, self.nodes[self._shared])

    def rows(self, columns: ndarray) -> PETSc.Mat:
        return self._matrix.createSubMatrices(_index_set(self.nodes), _index_set(columns))[0]

    def extend(self, field: ndarray, out: ndarray) -> ndarray:
        out[self.own], out[self._shared] = field, self._borrowed.of(field)
        return out
