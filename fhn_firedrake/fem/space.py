"""The P1 DG space, as arrays."""

import math
from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.mesh import MeshGeometry
from firedrake.petsc import PETSc
from numpy import ndarray
from scipy.sparse import csr_array
from ufl.classes import Expr, Form

from ..errors import InputError
from ..forms.adoption import broken_space
from ..forms.measures import cell_degree, dx
from ..linear.layout import Continuous, Layout
from ..linear.matrices import owned_rows
from ..parallel import anywhere
from .quadrature import Rule, Values, block_diagonal, picking

_SUPPORTED = "only intervals, triangles and tetrahedra are supported"


def _check_mesh(mesh: MeshGeometry) -> None:
    if not isinstance(mesh, fd.mesh.MeshGeometry):
        raise InputError(f"the mesh must be a Firedrake mesh, not {type(mesh).__name__}")
    if mesh.extruded:
        raise InputError(f"the mesh is extruded; {_SUPPORTED}")
    cell = mesh.ufl_cell().cellname
    if cell not in ("interval", "triangle", "tetrahedron"):
        raise InputError(f"the mesh has {cell} cells; {_SUPPORTED}")
    is_flat = mesh.geometric_dimension == mesh.topological_dimension
    if not is_flat or mesh.coordinates.ufl_element().degree() != 1:
        raise InputError("the mesh is curved or a surface; only straight-sided cells are supported")


def _corner_points(mesh: MeshGeometry, functions: fd.FunctionSpace) -> ndarray:
    """The position of each node that this rank owns."""
    coordinates = mesh.coordinates
    element = coordinates.ufl_element()
    if element.family() != "Lagrange":  # the nodes of a discontinuous space need be no vertices
        at_corners = fd.VectorFunctionSpace(mesh, functions.ufl_element())
        coordinates = fd.Function(at_corners).interpolate(fd.SpatialCoordinate(mesh))
    points = np.empty((functions.dof_dset.size, mesh.geometric_dimension))
    stored = coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    points[functions.cell_node_map().values] = stored[coordinates.cell_node_map().values]
    return points


class Space(Layout):
    """A cell's nodes are its vertices, and are adjacent in every array. It is a `Support`."""

    def __init__(self, mesh: MeshGeometry) -> None:
        _check_mesh(mesh)
        self.mesh = mesh
        self.functions = fd.FunctionSpace(mesh, "DG", 1, variant="equispaced")
        self.dimension: int = mesh.topological_dimension
        super().__init__(mesh.comm, self.functions.dof_dset.size, self.dimension + 1)

        # Our number of each of Firedrake's cells.
        self._numbers = self.functions.cell_node_map().values[:, 0] // self.corners
        self._coordinates = mesh.coordinates.dat.data_ro.copy()
        points = _corner_points(mesh, self.functions)
        if anywhere(self.comm, not np.isfinite(points).all()):
            raise InputError("the mesh has a coordinate that is not finite")
        self.vertices = points.reshape(-1, self.corners, self.dimension)
        edges = self.vertices[:, 1:] - self.vertices[:, :1]
        self.volumes = np.abs(np.linalg.det(edges)) / math.factorial(self.dimension)
        if anywhere(self.comm, not (self.volumes > 0).all()):
            raise InputError("the mesh has a cell of no volume")
        self.vertex_weights = np.repeat(self.volumes / self.corners, self.corners)
        self.mean_weight = self.total(self.volumes.sum()) / self.all_nodes

        self.rule = Rule(self.dimension, cell_degree(mesh))

    def vertex_numbers(self) -> tuple[ndarray, fd.FunctionSpace]:
        """Each node's number in the continuous linear space, for all ranks, and that space."""
        linear, numbers = fd.FunctionSpace(self.mesh, "CG", 1), np.empty(self.size, dtype=int)
        everywhere = linear.dof_dset.lgmap.indices
        numbers[self.functions.cell_node_map().values] = everywhere[linear.cell_node_map().values]
        return numbers, linear

    @cached_property
    def continuous(self) -> Continuous:
        numbers, linear = self.vertex_numbers()
        spreading = picking(numbers, linear.dim())
        return Continuous(linear.dof_dset.size, spreading, self.mass @ spreading, self.volumes)

    @property
    def bounds(self) -> ndarray:
        """The least and the greatest coordinates of the whole mesh."""
        own = self.vertices.min((0, 1), initial=np.inf), self.vertices.max((0, 1), initial=-np.inf)
        lows, highs = zip(*self.comm.allgather(own), strict=True)
        return np.array([np.min(lows, axis=0), np.max(highs, axis=0)])

    @property
    def all_vertices(self) -> ndarray:
        """Those of the cells of all ranks."""
        return self.whole(self.vertices.T).T

    @property
    def has_moved(self) -> bool:
        return anywhere(self.comm, (self.mesh.coordinates.dat.data_ro != self._coordinates).any())

    def marked_cells(self, marker: int) -> ndarray:
        """Whether each owned cell has this marker."""
        cells = self.mesh.cell_subset(marker).indices
        return np.isin(np.arange(self.cells), self._numbers[cells[cells < self.cells]])

    def at_points(self, expression: Expr) -> ndarray:
        """A scalar at the quadrature points, with a row for each cell, in the order of `basis`."""
        rule = fd.FunctionSpace(self.mesh, "Quadrature", cell_degree(self.mesh))
        given = fd.Function(rule).interpolate(expression).dat.data_ro[rule.cell_node_map().values]
        cells, orders = np.divmod(self.functions.cell_node_map().values, self.corners)
        values = np.empty((self.cells, len(self.rule.weights)))
        # Firedrake has a cell's corners in an order of its own. The rule is symmetric, so that
        # only renumbers its points.
        for order in np.unique(orders, axis=0):
            gaps = np.abs(self.rule.basis[order][:, None] - self.rule.basis[:, :, None]).sum(axis=0)
            alike = (orders == order).all(axis=1)
            values[cells[alike, 0]] = given[alike][:, gaps.argmin(axis=0)]
        return values

    @property
    def points(self) -> ndarray:
        """The places of `at_points`."""
        return self.rule.basis.T @ self.vertices

    def cellwise(self, values: ndarray) -> fd.Function:
        """The Function that is constant in each cell, from a scalar or a matrix for each."""
        function = fd.Function(broken_space(self.mesh, 0, values.shape[1:]))
        stored, places = function.dat.data_wo, function.cell_node_map().values[:, 0]
        stored[places] = values[self._numbers].reshape(stored.shape)
        return function

    def at_centres(self, expression: Expr) -> ndarray:
        function = fd.Function(broken_space(self.mesh, 0, ())).interpolate(expression)
        return function.dat.data_ro[function.cell_node_map().values[self._numbers.argsort(), 0]]

    def mean(self, field: ndarray) -> float:
        return self.total(float(field @ self.vertex_weights)) / self.total(self.volumes.sum())

    def restricted(self, fields: ndarray) -> ndarray:
        return fields

    def lifted(self, fields: ndarray) -> ndarray:
        return fields

    def multiplier(self, entries: Values, fields: int) -> csr_array:
        return self.rule.multiplier(entries, fields, self.cells)

    def load(self, value: Expr, w: Expr) -> Form:
        return value * w * dx(self.mesh)

    @property
    def mass(self) -> csr_array:
        return block_diagonal(self.volumes[:, None, None] * self.rule.mass)

    def times_mass(self, fields: ndarray) -> ndarray:
        """Their loads, for fields along the last axis."""
        loads = (self.by_cell(fields) @ self.rule.mass).reshape(fields.shape)
        loads *= self.corners * self.vertex_weights
        return loads

    def solve_mass(self, load: ndarray) -> ndarray:
        return (self.by_cell(load) @ self.rule.mass_inverse / self.volumes[:, None]).ravel()

    def over_mass(self, matrix: PETSc.Mat) -> csr_array:
        """This rank's rows of M^-1 A, which has the blocks of A."""
        blocks = owned_rows(matrix).tobsr((self.corners, self.corners))
        volumes = np.repeat(self.volumes, np.diff(blocks.indptr))
        blocks.data = self.rule.mass_inverse @ blocks.data / volumes[:, None, None]
        return blocks.tocsr()

    def lumped_source(self, control: ndarray, gain: float = 1.0) -> ndarray:
        """The field that acts as `gain` times `control` does under the vertex rule."""
        return (self.by_cell(control) @ (gain / self.corners * self.rule.mass_inverse)).ravel()

    def inner_products(self, fields: ndarray, others: ndarray) -> ndarray:
        """The exact L2 inner product of each two fields along the last axis."""
        return self.total(np.vecdot(self.times_mass(fields), others))

    def function(self, field: ndarray, name: str | None = None) -> fd.Function:
        """A view of `field` in serial. In parallel it is a copy, which needs room for halos."""
        if self.comm.size == 1:
            return fd.Function(self.functions, val=field, name=name)
        function = fd.Function(self.functions, name=name)
        function.dat.data_wo[:] = field
        return function

    def gather(self, rows: ndarray) -> ndarray:
        """On rank 0, every rank's array, joined along the first axis. The others get no rows."""
        parts = self.comm.gather(rows) if self.comm.size > 1 else [rows]
        return np.concatenate(parts) if self.comm.rank == 0 else rows[:0]
