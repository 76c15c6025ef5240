"""Where the terms that couple no cells are integrated: over the cells, or over a side's facets."""

from typing import Protocol

import numpy as np
from FIAT import create_quadrature, ufc_simplex
from numpy import ndarray
from scipy.sparse import bsr_array, csr_array
from ufl.classes import Expr, Form

from ..aliases import Comm


class Rule:
    """A quadrature rule on a simplex, with the nodal basis at its points. The matrices act from
    the right, on arrays with a row for each simplex."""

    def __init__(self, dimension: int, degree: int) -> None:
        rule = create_quadrature(ufc_simplex(dimension), degree)
        self.weights = rule.get_weights() / rule.get_weights().sum()
        position = rule.get_points().reshape(len(self.weights), dimension)
        self.basis = np.vstack([1 - position.sum(axis=1), position.T])
        self.mass = (self.basis * self.weights) @ self.basis.T  # per unit of volume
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

    def multiplier(self, values: ndarray) -> csr_array:
        """The matrix that multiplies a field by values at the points, and projects the product."""
        return block_diagonal((self.projection.T * values[:, None]) @ self.basis.T)


def block_diagonal(blocks: ndarray) -> csr_array:
    places, size = np.arange(len(blocks) + 1), len(blocks) * blocks.shape[1]
    return bsr_array((blocks, places[:-1], places), shape=(size, size)).tocsr()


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

    def multiplier(self, values: ndarray) -> csr_array:
        """The matrix that restricts, multiplies by values at the points, and lifts."""

    def load(self, value: Expr, w: Expr) -> Form:
        """The same integral as a form, against a test function."""
