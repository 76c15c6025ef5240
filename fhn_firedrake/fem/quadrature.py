"""Where the terms that couple no cells are integrated: over the cells, or over a side's facets."""

from typing import Protocol

import numpy as np
from FIAT import create_quadrature, ufc_simplex
from finat.quadrature import QuadratureRule
from numpy import ndarray
from scipy.sparse import bsr_array, csr_array
from ufl.classes import Expr, Form

from ..aliases import Comm
from .lagrange import basis_at

Values = dict[tuple[int, int], ndarray]  # a matrix's entries, by simplex and quadrature point


class Rule:
    """A quadrature rule on a simplex, with the basis of the `nodes` at its `points`. The matrices
    act from the right, on arrays with a row for each simplex."""

    def __init__(self, nodes: ndarray, degree: int, order: int, scheme: object = None) -> None:
        dimension = nodes.shape[1] - 1
        if isinstance(scheme, QuadratureRule):
            position, weights = scheme.point_set.points, scheme.weights
        else:
            rule = create_quadrature(ufc_simplex(dimension), order)
            position, weights = rule.get_points(), rule.get_weights()
        self.nodes, self.degree, self.weights = nodes, degree, weights / weights.sum()
        position = position.reshape(len(weights), dimension)
        self.points = np.column_stack([1 - position.sum(axis=1), position])
        self.basis = basis_at(nodes, degree, self.points)
        self.integrals = self.basis @ self.weights  # per unit of volume, as is the mass
        self.mass = (self.basis * self.weights) @ self.basis.T
        self.mass_inverse = np.linalg.inv(self.mass)
        self.projection = (self.basis * self.weights).T @ self.mass_inverse

    def at_points(self, fields: ndarray) -> ndarray:
        """By simplex and point, from nodal values along the last axis."""
        nodes = len(self.basis)
        return fields.reshape(*fields.shape[:-1], fields.shape[-1] // nodes, nodes) @ self.basis

    def projected(self, values: ndarray) -> ndarray:
        """The inverse of `at_points`, in the sense of least squares."""
        nodal = values @ self.projection
        return nodal.reshape(*nodal.shape[:-2], nodal.shape[-2] * nodal.shape[-1])

    def multiplier(self, entries: Values, fields: int, simplices: int) -> csr_array:
        """The matrix that multiplies so many fields by a matrix at each point, and projects the
        product. A node's fields are adjacent."""
        nodes, shape = len(self.basis), (len(entries), simplices, 1, len(self.weights))
        blocks = (self.projection.T * np.reshape([*entries.values()], shape)) @ self.basis.T
        places = np.array([*entries], dtype=int).reshape(-1, 2, 1, 1, 1)
        first = fields * np.arange(simplices * nodes).reshape(simplices, nodes)
        rows, columns = places[:, 0] + first[:, :, None], places[:, 1] + first[:, None, :]
        indices = tuple(np.broadcast_to(each, blocks.shape).ravel() for each in (rows, columns))
        return csr_array((blocks.ravel(), indices), shape=(fields * first.size,) * 2)


def block_diagonal(blocks: ndarray) -> csr_array:
    places, size = np.arange(len(blocks) + 1), len(blocks) * blocks.shape[1]
    return bsr_array((blocks, places[:-1], places), shape=(size, size)).tocsr()


def picking(columns: ndarray, size: int) -> csr_array:
    """The matrix that takes these items of a vector of that size."""
    count = len(columns)
    return csr_array((np.ones(count), columns, np.arange(count + 1)), shape=(count, size))


class Support(Protocol):
    """`cells` simplices on this rank, with nodes of their own. Fields lie along the last axis."""

    comm: Comm
    cells: int
    rule: Rule

    def at_points(self, expression: Expr) -> ndarray:
        """A scalar at the rule's points, with a row for each simplex."""

    def restricted(self, fields: ndarray) -> ndarray:
        """The values of the space's fields at these nodes."""

    def lifted(self, fields: ndarray) -> ndarray:
        """The fields of the space whose loads are the integrals of these."""

    def multiplier(self, entries: Values, fields: int) -> csr_array:
        """That of the rule, between restricting and lifting."""

    def load(self, value: Expr, w: Expr) -> Form:
        """The same integral as a form, against a test function."""
