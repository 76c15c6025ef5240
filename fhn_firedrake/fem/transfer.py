"""Carries P1 DG fields to another mesh, or to the same one numbered or distributed otherwise."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sparse
from firedrake import Function
from numpy import ndarray

from ..errors import InputError
from ..meshes.locating import locate
from ..parallel import anywhere
from .space import Space

_ROUNDING = 1e-8
_REACH = 1.0  # in cells: how far a point may lie outside the source, as where boundaries curve


def transfer_matrix(key: str, cells: ndarray, target: Space) -> sparse.csr_array:
    """From the nodal values on `cells`, a whole mesh, to the nodes that this rank owns.

    Each target cell gets the linear function through samples halfway from its centre to its
    corners. That is exact if the target equals or refines the source.
    """
    corners = target.corners
    if cells.shape[1] != corners:
        raise InputError(f"{key} lives on a mesh of another dimension")
    sampling = np.eye(corners) / 2 + 1 / (2 * corners)
    found, coordinates = locate((sampling @ target.vertices).reshape(-1, corners - 1), cells)
    if anywhere(target.comm, (coordinates < -_REACH).any()):
        raise InputError(f"{key} lives on a mesh that does not cover the model's")
    columns = found[:, None] * corners + np.arange(corners)
    evaluation = sparse.csr_array(
        (coordinates.ravel(), columns.ravel(), np.arange(target.size + 1) * corners),
        shape=(target.size, len(cells) * corners),
    )
    fit = sparse.kron(sparse.eye_array(len(target.volumes)), np.linalg.inv(sampling), "csr")
    matrix = fit @ evaluation
    # Exact weights keep a control exactly at its bounds, and at 0.
    rounded = np.round(matrix.data * 1024) / 1024
    matrix.data = np.where(np.abs(matrix.data - rounded) < _ROUNDING, rounded, matrix.data)
    matrix.eliminate_zeros()
    return matrix


def carry(key: str, functions: Sequence[Function], target: Space) -> ndarray:
    """The values on `target` of Functions of the package's space on one mesh, a row for each."""
    space = functions[0].function_space()
    if space == target.functions:
        return np.array([function.dat.data_ro for function in functions])
    source = Space(space.mesh())
    matrix = transfer_matrix(key, source.all_vertices, target)
    return np.array([matrix @ source.whole(function.dat.data_ro) for function in functions])


def carry_rows(rows: ndarray, source: Space, target: Space) -> ndarray:
    return carry("a field", [source.function(np.array(row)) for row in rows], target)
