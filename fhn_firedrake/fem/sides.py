"""A side of the boundary, as the support of terms in the values that fields have there."""

import firedrake as fd
import numpy as np
from numpy import ndarray
from scipy.sparse import csr_array, eye_array, kron
from ufl.classes import Expr, Form

from ..forms.measures import for_facets
from ..forms.transport import flux_load
from ..meshes.arrays import opposite
from ..parallel import largest_size
from .lagrange import lattice
from .quadrature import Rule, Values, block_diagonal, picking
from .space import Space
from .topology import Topology


class Side:
    """The facets in `mask`. Each belongs to one cell, and has that cell's nodes."""

    def __init__(self, topology: Topology, mask: ndarray, space: Space) -> None:
        self._space, self._facets, degree = space, topology.facets(mask), space.degree
        self._owners, across = where = np.nonzero(topology.by_corner(mask))
        self.comm, self.cells = space.comm, len(across)
        self.rule = Rule(lattice(space.dimension, degree), degree, for_facets(degree))
        self._corners = topology.facet_corners[where]
        # By the corner across from a facet: which of the cell's nodes are the facet's.
        in_cell = self.rule.nodes @ np.eye(space.corners)[opposite(space.corners)]
        on_facet = np.abs(in_cell[:, :, None] - space.rule.nodes).sum(axis=3).argmin(axis=2)
        self._nodes = nodes = (space.block * self._owners[:, None] + on_facet[across]).ravel()
        self._picking = picking(nodes, space.size)
        areas = space.dimension * np.linalg.norm(topology.slopes[where], axis=1)  # per volume
        # The depth of the domain behind the side, and of what takes up a flux in the thinnest cell.
        area = space.total(float(areas @ space.volumes[self._owners]))
        trace = (degree + 1) * (degree + space.dimension) / space.dimension
        cell = 1 / trace / largest_size(space.comm, areas)
        self.depths = cell, space.total(float(space.volumes.sum())) / area
        over_mass = block_diagonal(np.tile(space.rule.mass_inverse, (space.cells, 1, 1)))
        mass = block_diagonal(areas[:, None, None] * self.rule.mass)
        self._lifting = over_mass @ self._picking.T @ mass

    def at_points(self, expression: Expr) -> ndarray:
        """Firedrake gives it at the points of all of a cell's facets, in an order of its own."""
        space = self._space
        functions = fd.FunctionSpace(space.mesh, "Boundary Quadrature", for_facets(space.degree))
        cells = np.argsort(space.functions.cell_node_map().values[:, 0])[self._owners]
        values, *theirs = (
            fd.Function(functions)
            .interpolate(each)
            .dat.data_ro_with_halos[functions.cell_node_map().values[cells]]
            for each in (expression, *fd.SpatialCoordinate(space.mesh))
        )
        ours = np.moveaxis(self.rule.points @ self._corners, 2, 0)
        gaps = np.abs(ours[..., None] - np.array(theirs)[:, :, None]).sum(axis=0)
        return np.take_along_axis(values, gaps.argmin(axis=2), axis=1)

    def restricted(self, fields: ndarray) -> ndarray:
        return fields.take(self._nodes, axis=-1)

    def lifted(self, fields: ndarray) -> ndarray:
        return (self._lifting @ fields.T).T

    def multiplier(self, entries: Values, fields: int) -> csr_array:
        up, down = (kron(each, eye_array(fields)) for each in (self._lifting, self._picking))
        return up @ self.rule.multiplier(entries, fields, self.cells) @ down

    def load(self, value: Expr, w: Expr) -> Form:
        return flux_load(self._facets, value, w)
