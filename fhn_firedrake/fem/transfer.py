"""Carries fields of degree 1 to another mesh or degree, or to the same mesh numbered or
distributed otherwise."""

from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
import scipy.sparse as sparse
from firedrake import Function
from numpy import ndarray
from ufl.classes import Expr

from ..errors import InputError
from ..meshes.arrays import ROUNDING, to_barycentric
from ..meshes.locating import locate
from ..parallel import anywhere
from .lagrange import basis_at
from .space import Space

_REACH = 1.0  # in cells: how far a point may lie outside the source, as where boundaries curve
_FINEST = 2**20  # parts of an edge, down to which the weights of a refinement are exact


def interpolation(source: ndarray, target: ndarray) -> tuple[sparse.csr_array, bool]:
    """Between two arrays of cells, and whether the source covers the target.

    Each target cell gets the linear function through samples halfway from its centre to its nodes,
    where a field has no jump. That is exact if the target equals or refines the source.
    """
    nodes = np.eye(target.shape[1])
    samples = (nodes + nodes.mean(axis=0)) / 2
    found, barycentric = locate((samples @ target).reshape(-1, target.shape[2]), source)
    count, rows = len(samples), np.arange(len(found) + 1)
    columns = found[:, None] * count + np.arange(count)
    evaluation = sparse.csr_array(
        (barycentric.ravel(), columns.ravel(), rows * count),
        shape=(len(found), len(source) * count),
    )
    fit = sparse.kron(sparse.eye_array(len(target)), np.linalg.inv(samples), "csr")
    matrix = fit @ evaluation
    # Exact weights keep a control exactly at its bounds, and at 0.
    rounded = np.round(matrix.data * _FINEST) / _FINEST
    is_near = np.abs(matrix.data - rounded) < ROUNDING.barycentric
    is_nested = np.logical_and.reduceat(is_near, matrix.indptr[:-1])
    matrix.data = np.where(np.repeat(is_nested, np.diff(matrix.indptr)), rounded, matrix.data)
    matrix.eliminate_zeros()
    return matrix, bool((barycentric >= -_REACH).all())


def transfer_matrix(key: str, cells: ndarray, target: Space) -> sparse.csr_array:
    """From the nodal values on `cells`, a whole mesh, to the nodes that this rank owns."""
    if cells.shape[1:] != target.vertices.shape[1:]:
        raise InputError(f"{key} lives on a mesh of another dimension")
    matrix, covers = interpolation(cells, target.vertices)
    if anywhere(target.comm, not covers):
        raise InputError(f"{key} lives on a mesh that does not cover the model's")
    return matrix


class Transfer:
    """From a source of degree 1. Fields lie along the last axis, and have this rank's nodes."""

    def __init__(self, source: Space, target: Space, key: str = "a field") -> None:
        self._source, self._target, self._key = source, target, key

    @cached_property
    def _matrix(self) -> sparse.csr_array:
        """From the nodes of all ranks."""
        return transfer_matrix(self._key, self._source.all_vertices, self._target)

    @cached_property
    def _transposed(self) -> sparse.csr_array:
        return self._matrix.T.tocsr()

    def __call__(self, fields: ndarray) -> ndarray:
        if self._source.mesh is not self._target.mesh:
            fields = np.ascontiguousarray((self._matrix @ self._source.whole(fields).T).T)
        return self._target.raised(fields)

    def projected(self, fields: ndarray) -> ndarray:
        """The L2 projection of fields on a target whose cells lie within the source's."""
        source, fields = self._source, self._target.lowered(fields)
        if source.mesh is self._target.mesh:
            return fields
        loads = source.total(self._transposed @ self._target.linear.times_mass(fields).T)
        return source.solve_mass(loads[source.first_node :][: source.size].T)


def carry(key: str, functions: Sequence[Function], target: Space) -> ndarray:
    """The values on `target` of Functions of the package's space on one mesh, a row for each."""
    mesh = functions[0].function_space().mesh()
    transfer = Transfer(target.linear if mesh is target.mesh else Space(mesh), target, key)
    return np.array([transfer(function.dat.data_ro) for function in functions])


def on_finer_cells(field: Expr, source: Space, target: Space) -> Function:
    """A vector that has the source's degree in each of its cells, exactly, on cells within
    those."""
    degree, vectors = (
        source.degree,
        fd.VectorFunctionSpace(source.mesh, source.functions.ufl_element()),
    )
    values = Function(vectors).interpolate(field).dat.data_ro.reshape(source.size, -1)
    values, cells = (
        source.whole(values.T).T.reshape(-1, source.block, source.dimension),
        source.all_vertices,
    )
    parents, target = locate(target.vertices.mean(axis=1), cells)[0], target.of_degree(degree)
    points = np.insert(target.rule.nodes @ target.vertices, source.dimension, 1, axis=2)
    inside = (points @ to_barycentric(cells[parents])).reshape(-1, source.corners)
    basis = basis_at(source.rule.nodes, degree, inside).reshape(
        source.block, target.cells, target.block
    )
    found = Function(fd.VectorFunctionSpace(target.mesh, target.functions.ufl_element()))
    found.dat.data_wo[:] = np.einsum("jcn,cjd->cnd", basis, values[parents]).reshape(
        found.dat.data_ro.shape
    )
    return found
