"""The velocity of a model, which may be carried over from the mesh of a CFD run."""

from collections.abc import Mapping

import firedrake as fd
import numpy as np
import ufl
from numpy import ndarray
from pyop2 import op2
from ufl.classes import Expr

from ..errors import InputError
from ..fem.coefficients import refuse_where
from ..fem.space import Space
from ..fem.topology import Topology
from ..forms.fields import has_components, steady_ufl
from ..forms.nodes import Number
from ..meshes.arrays import ROUNDING, extent
from ..meshes.flows import KEY
from ..meshes.interpolation import Interpolant
from ..meshes.reading import read_flow, scaled_flow
from ..meshes.shapes import ACROSS_ALL_MESH_LINES
from ..parallel import on_all, on_root
from ..problem.fields import SampledFlow, Stokes
from ..problem.model import Model
from .stokes import StokesFlow

# Of the longer edge of the two meshes' cells there. Two polygons of one curved wall differ by less.
_REACH = 0.3
_BEYOND_ALL = 1e300  # stands for infinity in a kernel


def _lifted(flow: SampledFlow, used: ndarray, points: ndarray) -> ndarray:
    """Our points, in the dimension of the flow's cells, which have the `used` ones."""
    own, theirs = points.shape[1], flow.cells[0].dimension
    beyond = used[:, own:]
    heights = (beyond - beyond.min(axis=0)) / (np.ptp(used) or 1)
    # Some programs hold a plane flow in one layer of cells.
    levels = [len(np.unique(np.round(each / ROUNDING.single))) for each in heights.T]
    if theirs < own or flow.values.shape[1] < own or max(levels, default=1) > 1 + (theirs > own):
        raise InputError(f"{KEY} holds a flow in another dimension than the domain's {own}")
    middle = (beyond.min(axis=0) + beyond.max(axis=0))[: theirs - own] / 2
    return np.column_stack([points, np.tile(middle, (len(points), 1))])


def _least(expression: Expr, functions: fd.FunctionSpace) -> fd.Function:
    """At each node, of the values that its cells give it."""
    least = fd.Function(functions).assign(_BEYOND_ALL)
    fd.assemble(fd.interpolate(expression, functions, access=op2.MIN), tensor=least)
    return least


def _places(functions: fd.FunctionSpace, space: Space) -> fd.Function:
    """Of the nodes. One on a periodic seam has several, and takes the lowest on any ranks."""
    x = fd.SpatialCoordinate(space.mesh)
    if space.mesh.coordinates.ufl_element().family() == "Lagrange":
        return fd.Function(functions).interpolate(x)
    height = fd.dot(x, Number(ACROSS_ALL_MESH_LINES[: space.dimension]))
    lowest = _least(height, fd.FunctionSpace(space.mesh, "CG", 2))
    is_lowest = height < lowest + Number(ROUNDING.single * np.ptp(space.bounds, axis=0).min())
    return _least(fd.conditional(is_lowest, x, Number([_BEYOND_ALL] * space.dimension)), functions)


def sampled_velocity(flow: SampledFlow, space: Space) -> fd.Function:
    """Continuous and quadratic. A point just outside the flow's mesh takes the nearest value."""
    velocity = fd.Function(fd.VectorFunctionSpace(space.mesh, "CG", 2))
    nodes, dimension = velocity.function_space().cell_node_map().values_with_halo, space.dimension
    own = _places(velocity.function_space(), space).dat.data_ro_with_halos
    own = own.reshape(-1, dimension).copy()
    sizes = np.zeros(len(own))
    np.maximum.at(sizes, nodes, np.linalg.norm(np.ptp(own[nodes], axis=1), axis=1)[:, None])
    count = len(velocity.dat.data_ro)
    used = flow.points[np.unique(np.concatenate([cells.corners.ravel() for cells in flow.cells]))]
    wanted = _lifted(flow, used, own[:count])

    values, distances, facets = on_all(space.comm, lambda: Interpolant(flow).at(wanted))
    theirs = np.linalg.norm(facets[:, :dimension], axis=1)
    message = (
        f"{KEY} does not cover the domain: it reaches {extent(used[:, :dimension])} and"
        f" the domain {extent(space.bounds)}, and it has no value"
    )
    is_far = distances > _REACH * np.maximum(sizes[:count], theirs)
    refuse_where(space.comm, is_far, own[:count], message)
    velocity.dat.data_wo[:] = values[:, :dimension].reshape(velocity.dat.data_ro.shape)
    return velocity


def velocity_of(model: Model, topology: Topology) -> Expr:
    mesh, given, key = model.mesh, model.velocity, "flow.velocity"
    dimension = mesh.geometric_dimension
    if isinstance(given, Stokes):
        if dimension == 1:
            raise InputError("flow.stokes needs walls; on an interval, give flow.velocity")
        return StokesFlow(topology, given).velocity
    if isinstance(given, Mapping):
        given = scaled_flow(on_root(mesh.comm, lambda: read_flow(model.velocity)), given)
    if isinstance(given, SampledFlow):
        return sampled_velocity(given, topology.space)
    if given is None:
        given = [0.0] * dimension
    if dimension == 1 and not has_components(given):
        given = [given]
    if not isinstance(given, list | tuple):
        return steady_ufl(key, given, mesh, shape=(dimension,))
    if len(given) != dimension:
        raise InputError(f"{key} has {len(given)} components, and the mesh needs {dimension}")
    return ufl.as_vector([steady_ufl(key, component, mesh) for component in given])
