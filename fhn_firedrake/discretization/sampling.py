"""Carries a velocity from the mesh of a CFD run to ours."""

import firedrake as fd
import numpy as np
from numpy import ndarray

from ..errors import InputError
from ..meshes.arrays import boundary_facets, extent
from ..meshes.flows import KEY
from ..meshes.locating import locate, nearest_on
from ..problem.fields import SampledFlow
from .coefficients import refuse_where
from .space import Space

# Of the longer edge of the two meshes' cells there. Two polygons of one curved wall differ by less.
_REACH = 0.3
_ROUNDING = 1e-6


def _in_our_space(flow: SampledFlow, points: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    """The flow's points and values, and our points, in the dimension of its cells."""
    own, theirs = points.shape[1], flow.cells.shape[1] - 1
    beyond = flow.points[np.unique(flow.cells), own:]
    heights = (beyond - beyond.min(axis=0)) / (np.ptp(flow.points) or 1)
    # Some programs hold a plane flow in one layer of cells.
    levels = [len(np.unique(np.round(each / _ROUNDING))) for each in heights.T]
    if theirs < own or flow.values.shape[1] < own or max(levels, default=1) > 1 + (theirs > own):
        raise InputError(f"{KEY} holds a flow in another dimension than the domain's {own}")
    middle = (beyond.min(axis=0) + beyond.max(axis=0))[: theirs - own] / 2
    lifted = np.column_stack([points, np.tile(middle, (len(points), 1))])
    return flow.points[:, :theirs], flow.values[:, :own], lifted


def sampled_velocity(flow: SampledFlow, space: Space) -> fd.Function:
    """Continuous and quadratic. A point just outside the flow's mesh takes the nearest value."""
    velocity = fd.Function(fd.VectorFunctionSpace(space.mesh, "CG", 2))
    nodes = velocity.function_space().cell_node_map().values_with_halo
    own = velocity.interpolate(fd.SpatialCoordinate(space.mesh)).dat.data_ro_with_halos
    own = own.reshape(-1, space.dimension).copy()
    sizes = np.zeros(len(own))
    np.maximum.at(sizes, nodes, np.linalg.norm(np.ptp(own[nodes], axis=1), axis=1)[:, None])
    count = len(velocity.dat.data_ro)
    points, values, wanted = _in_our_space(flow, own[:count])

    found, weights = locate(wanted, points[flow.cells])
    sampled = np.einsum("pi,pij->pj", weights, values[flow.cells[found]])
    outside, is_far = np.flatnonzero(weights.min(axis=1) < -_ROUNDING), np.zeros(count, dtype=bool)
    if len(outside):
        facets = boundary_facets(flow.cells)
        found, weights, distances = nearest_on(wanted[outside], points[facets])
        sampled[outside] = np.einsum("pi,pij->pj", weights, values[facets[found]])
        theirs = np.linalg.norm(np.ptp(points[facets[found], : space.dimension], axis=1), axis=1)
        is_far[outside] = distances > _REACH * np.maximum(sizes[outside], theirs)
    message = (
        f"{KEY} does not cover the domain: it reaches {extent(points[:, : space.dimension])} and"
        f" the domain {extent(space.bounds)}, and it has no value"
    )
    refuse_where(space.comm, is_far, own[:count], message)
    velocity.dat.data_wo[:] = sampled.reshape(velocity.dat.data_ro.shape)
    return velocity
