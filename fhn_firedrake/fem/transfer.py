"""Carries DG fields to another mesh, or to the same one numbered or distributed otherwise."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
import scipy.sparse as sparse
from firedrake import Function
from numpy import ndarray

from ..errors import InputError
from ..meshes.arrays import ROUNDING
from ..meshes.locating import locate
from ..parallel import anywhere
from .space import Space

_REACH = 1.0  # in cells: how far a point may lie outside the source, as where boundaries curve
_FINEST = 2**20  # parts of an edge, down to which the weights of a refinement are exact


def _lagrange(degree: int, corners: int) -> tuple[ndarray, Callable[[ndarray], ndarray]]:
    """The equispaced nodes of a cell and their basis, in barycentric coordinates."""
    factors = np.array(list(combinations_with_replacement(range(corners), degree)))
    nodes = np.eye(corners)[factors].mean(axis=1)
    coefficients = np.linalg.inv(nodes[:, factors].prod(axis=2))
    return nodes, lambda points: points[:, factors].prod(axis=2) @ coefficients


def interpolation(source: ndarray, target: ndarray, degree: int) -> tuple[sparse.csr_array, bool]:
    """Between two arrays of cells, and whether the source covers the target.

    Each target cell gets the polynomial through samples halfway from its centre to its nodes, where
    a field has no jump. That is exact if the target equals or refines the source.
    """
    nodes, basis = _lagrange(degree, target.shape[1])
    samples = (nodes + nodes.mean(axis=0)) / 2
    found, barycentric = locate((samples @ target).reshape(-1, target.shape[2]), source)
    count, rows = len(samples), np.arange(len(found) + 1)
    columns = found[:, None] * count + np.arange(count)
    evaluation = sparse.csr_array(
        (basis(barycentric).ravel(), columns.ravel(), rows * count),
        shape=(len(found), len(source) * count),
    )
    fit = sparse.kron(sparse.eye_array(len(target)), np.linalg.inv(basis(samples)), "csr")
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
    matrix, covers = interpolation(cells, target.vertices, target.functions.ufl_element().degree())
    if anywhere(target.comm, not covers):
        raise InputError(f"{key} lives on a mesh that does not cover the model's")
    return matrix


class Transfer:
    """Fields lie along the last axis. A whole one has the source's nodes of all ranks."""

    def __init__(self, source: Space, target: Space, key: str = "a field") -> None:
        self._source, self._target, self._key = source, target, key

    @cached_property
    def _matrix(self) -> sparse.csr_array:
        return transfer_matrix(self._key, self._source.all_vertices, self._target)

    def __call__(self, fields: ndarray) -> ndarray:
        """From this rank's nodes of the source to its nodes of the target."""
        if self._source.mesh is self._target.mesh:
            return fields
        return np.apply_along_axis(lambda own: self._matrix @ self._source.whole(own), -1, fields)

    def of_whole(self, fields: ndarray) -> ndarray:
        return np.apply_along_axis(self._matrix.dot, -1, fields)

    def transposed(self, loads: ndarray) -> ndarray:
        """This rank's share of the whole loads on the source."""
        return np.apply_along_axis(self._matrix.T.dot, -1, loads)

    def projected(self, fields: ndarray) -> ndarray:
        """The whole L2 projection of fields on a target that refines the source."""
        source, inverse = self._source, self._source.rule.mass_inverse
        loads = source.total(self.transposed(self._target.times_mass(fields)))
        by_cell = loads.reshape(*loads.shape[:-1], -1, len(inverse)) @ inverse
        return (by_cell / source.whole(source.volumes)[:, None]).reshape(loads.shape)


def carry(key: str, functions: Sequence[Function], target: Space) -> ndarray:
    """The values on `target` of Functions of the package's space on one mesh, a row for each."""
    mesh = functions[0].function_space().mesh()
    transfer = Transfer(target if mesh is target.mesh else Space(mesh), target, key)
    return np.array([transfer(function.dat.data_ro) for function in functions])
