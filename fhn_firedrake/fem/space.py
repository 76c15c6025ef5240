"""The DG spaces, as arrays."""

import copy
import math
from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.mesh import MeshGeometry
from firedrake.petsc import PETSc
from numpy import ndarray
from scipy.sparse import csr_array, eye_array, kron
from ufl.classes import Expr, Form

from ..errors import InputError
from ..forms.adoption import broken_space
from ..forms.measures import dx, for_products
from ..forms.tetrahedra import cell_rule
from ..linear.layout import Continuous, Layout
from ..linear.matrices import owned_rows
from ..parallel import anywhere
from ..problem.memory import has_little_fill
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


def _stored_nodes(functions: fd.FunctionSpace, linear: fd.FunctionSpace) -> ndarray:
    """A cell's nodes in the order of the arrays. Firedrake permutes them as it does the corners, so
    that is the same in all cells."""
    duals = functions.finat_element.fiat_equivalent.dual_basis()
    position = np.array([next(iter(dual.get_point_dict())) for dual in duals])
    given = np.column_stack([1 - position.sum(axis=1), position])
    own = [each.cell_node_map().values[:1] for each in (functions, linear)]
    (places,), (corners,) = next(pair for pair in functions.comm.allgather(own) if len(pair[0]))
    nodes = np.empty_like(given)
    nodes[np.ix_(places % len(places), corners % len(corners))] = given
    return nodes


class Space(Layout):
    """A cell's nodes are adjacent in every array. It is a `Support`.

    It has degree 1, where the nodes are the vertices, until `of_degree` gives another. `linear` is
    that of degree 1, to which `vertex_weights` belong.
    """

    def __init__(self, mesh: MeshGeometry) -> None:
        _check_mesh(mesh)
        self.mesh = mesh
        self.functions = fd.FunctionSpace(mesh, "DG", 1, variant="equispaced")
        self.dimension: int = mesh.topological_dimension
        self.corners, self.linear, self._of_degree = self.dimension + 1, self, {1: self}
        super().__init__(mesh.comm, self.functions.dof_dset.size, self.corners)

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
        self._set_basis(1, np.eye(self.corners))

    def _set_basis(self, degree: int, nodes: ndarray) -> None:
        self.degree = degree
        self._quadrature = cell_rule(self.dimension, degree, for_products(degree))
        self.rule = Rule(nodes, degree, *self._quadrature)
        self.mean_weight = self.total(self.volumes.sum()) / self.all_nodes
        self.integrals = np.outer(self.volumes, self.rule.integrals).ravel()
        self._node_volumes = np.repeat(self.volumes, self.block)
        self._lowering = self.rule.mass @ nodes @ self.linear.rule.mass_inverse

    def of_degree(self, degree: int) -> "Space":
        if degree not in self._of_degree:
            self._of_degree[degree] = other = copy.copy(self)
            vars(other).pop("continuous", None)
            other.functions = fd.FunctionSpace(self.mesh, "DG", degree, variant="equispaced")
            nodes = _stored_nodes(other.functions, self.linear.functions)
            Layout.__init__(other, self.comm, other.functions.dof_dset.size, len(nodes))
            other._set_basis(degree, nodes)
        return self._of_degree[degree]

    @property
    def is_large(self) -> bool:
        return not has_little_fill(self.all_cells, self.dimension, self.degree)

    def _cell_by_cell(self, fields: ndarray, matrix: ndarray) -> ndarray:
        changed = fields.reshape(*fields.shape[:-1], self.cells, len(matrix)) @ matrix
        return changed.reshape(*fields.shape[:-1], self.cells * matrix.shape[1])

    def raised(self, fields: ndarray) -> ndarray:
        """The same fields, from those of degree 1."""
        return fields if self.degree == 1 else self._cell_by_cell(fields, self.rule.nodes.T)

    def lowered(self, fields: ndarray) -> ndarray:
        """Their L2 projections to degree 1."""
        return fields if self.degree == 1 else self._cell_by_cell(fields, self._lowering)

    def limited(self, field: ndarray, lowest: float, highest: float) -> ndarray:
        """Scaled about each cell's mean, so that its nodes keep this range (Zhang and Shu 2010)."""
        means = self.by_cell(field) @ self.rule.integrals[:, None]
        slopes = self.by_cell(field) - means
        room = np.maximum(np.where(slopes > 0, highest - means, means - lowest), 0)
        scales = np.divide(room, abs(slopes), out=np.ones_like(slopes), where=abs(slopes) > room)
        return (means + scales.min(axis=1, keepdims=True) * slopes).ravel()

    def vertex_numbers(self) -> tuple[ndarray, fd.FunctionSpace]:
        """Each corner's number in the continuous linear space, for all ranks, and that space."""
        linear, own = fd.FunctionSpace(self.mesh, "CG", 1), self.linear
        everywhere, numbers = linear.dof_dset.lgmap.indices, np.empty(own.size, dtype=int)
        numbers[own.functions.cell_node_map().values] = everywhere[linear.cell_node_map().values]
        return numbers, linear

    @cached_property
    def continuous(self) -> Continuous:
        numbers, linear = self.vertex_numbers()
        raising = kron(eye_array(self.cells), csr_array(self.rule.nodes), "csr")
        spreading = raising @ picking(numbers, linear.dim())
        return Continuous(linear.dof_dset.size, spreading, self.mass @ spreading, self.integrals)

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
        order, scheme = self._quadrature
        rule = fd.FunctionSpace(self.mesh, "Quadrature", order, quad_scheme=scheme)
        given = fd.Function(rule).interpolate(expression).dat.data_ro[rule.cell_node_map().values]
        cells, orders = np.divmod(self.linear.functions.cell_node_map().values, self.corners)
        values = np.empty((self.cells, len(self.rule.weights)))
        # Firedrake has a cell's corners in an order of its own. The rule is symmetric, so that
        # only renumbers its points.
        for order in np.unique(orders, axis=0):
            gaps = np.abs(self.rule.points[:, order] - self.rule.points[:, None]).sum(axis=2)
            alike = (orders == order).all(axis=1)
            values[cells[alike, 0]] = given[alike][:, gaps.argmin(axis=0)]
        return values

    @property
    def points(self) -> ndarray:
        """The places of `at_points`."""
        return self.rule.points @ self.vertices

    def cellwise(self, values: ndarray) -> fd.Function:
        """The Function that is constant in each cell, from a scalar or a matrix for each."""
        function = fd.Function(broken_space(self.mesh, 0, values.shape[1:]))
        stored, places = function.dat.data_wo, function.cell_node_map().values[:, 0]
        stored[places] = values[self._numbers].reshape(stored.shape)
        return function

    def piecewise(self, values: ndarray) -> fd.Function:
        """The Function of this degree, from a scalar or a matrix for each cell and node."""
        element, shape = self.functions.ufl_element(), values.shape[2:]
        kind = fd.TensorFunctionSpace(self.mesh, element, shape=shape) if shape else self.functions
        function = fd.Function(kind)
        function.dat.data_wo[:] = values.reshape(function.dat.data_ro.shape)
        return function

    def at_centres(self, expression: Expr) -> ndarray:
        function = fd.Function(broken_space(self.mesh, 0, ())).interpolate(expression)
        return function.dat.data_ro[function.cell_node_map().values[self._numbers.argsort(), 0]]

    def mean(self, field: ndarray) -> float:
        return self.total(float(field @ self.integrals)) / self.total(self.volumes.sum())

    def restricted(self, fields: ndarray) -> ndarray:
        return fields

    def lifted(self, fields: ndarray) -> ndarray:
        return fields

    def multiplier(self, entries: Values, fields: int) -> csr_array:
        return self.rule.multiplier(entries, fields, self.cells)

    def load(self, value: Expr, w: Expr) -> Form:
        return value * w * dx(self.mesh, w)

    @property
    def mass(self) -> csr_array:
        return block_diagonal(self.volumes[:, None, None] * self.rule.mass)

    def times_mass(self, fields: ndarray) -> ndarray:
        """Their loads, for fields along the last axis."""
        loads = (self.by_cell(fields) @ self.rule.mass).reshape(fields.shape)
        loads *= self._node_volumes
        return loads

    def solve_mass(self, load: ndarray) -> ndarray:
        return self._cell_by_cell(load, self.rule.mass_inverse) / self._node_volumes

    def over_mass(self, matrix: PETSc.Mat) -> csr_array:
        """This rank's rows of M^-1 A, which has the blocks of A."""
        blocks = self.blocks(owned_rows(matrix))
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
