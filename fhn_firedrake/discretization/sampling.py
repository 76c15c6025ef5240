"""Carries a velocity from the mesh of a CFD run to ours."""

import firedrake as fd
import numpy as np
from numpy import ndarray

from ..errors import InputError
from ..meshes.arrays import extent
from ..meshes.flows import KEY
from ..meshes.interpolation import Interpolant
from ..parallel import on_all
from ..problem.fields import SampledFlow
from .coefficients import refuse_where
from .space import Space

# Of the longer edge of the two meshes' cells there. Two polygons of one curved wall differ by less.
_REACH = 0.3
_ROUNDING = 1e-6


def _lifted(flow: SampledFlow, used: ndarray, points: ndarray) -> ndarray:
    """Our points, in the dimension of the flow's cells, which have the `used` ones."""
    own, theirs = points.shape[1], flow.cells[0].dimension
    beyond = used[:, own:]
    heights = (beyond - beyond.min(axis=0)) / (np.ptp(used) or 1)
    # Some programs hold a plane flow in one layer of cells.
    levels = [len(np.unique(np.round(each / _ROUNDING))) for each in heights.T]
    if theirs < own or flow.values.shape[1] < own or max(levels, default=1) > 1 + (theirs > own):
        raise InputError(f"{KEY} holds a flow in another dimension than the domain's {own}")
    middle = (beyond.min(axis=0) + beyond.max(axis=0))[: theirs - own] / 2
    return np.column_stack([points, np.tile(middle, (len(points), 1))])


def sampled_velocity(flow: SampledFlow, space: Space) -> fd.Function:
    """Continuous and quadratic. A point just outside the flow's mesh takes the nearest value."""
    velocity = fd.Function(fd.VectorFunctionSpace(space.mesh, "CG", 2))
    nodes, dimension = velocity.function_space().cell_node_map().values_with_halo, space.dimension
    own = velocity.interpolate(fd.SpatialCoordinate(space.mesh)).dat.data_ro_with_halos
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
