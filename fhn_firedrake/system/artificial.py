"""Artificial diffusion where flow enters a side that has no value.

Only diffusion holds the condition there. Where it is too weak for the mesh, a cell carries its own
slope in without end. So the cells that touch such a facet get what brings its Péclet number down to
about 1, across the side and along it. That keeps constants, the amount of the species, fluxes and
uptakes as they are, and is its own adjoint.
"""

import numpy as np
from numpy import ndarray
from ufl.classes import Expr

from ..fem.coefficients import Diffusion
from ..fem.topology import Topology
from .crossings import Crossings
from .pulse import Pulse

# Of the speed across the side. Without any diffusion along it, its streamlines would be neutral
# modes, which an irregular mesh couples with either sign.
_LEAST_DRIFT = 0.03


def _by_facet(
    crossings: Crossings, least: ndarray | float, is_given: ndarray, topology: Topology
) -> ndarray:
    """The matrix that each facet asks for, by cell and facet."""
    space, inflows = topology.space, topology.by_corner(crossings.entering * ~is_given)
    cells, facets = where = np.nonzero(inflows)
    slopes, corners = topology.slopes[where], space.vertices[cells]
    heights = 1 / np.linalg.norm(slopes, axis=1)
    diameters = np.linalg.norm(corners[:, None] - corners[:, :, None], axis=3).max(axis=(1, 2))
    areas = space.dimension * space.volumes[cells] / heights
    across, speed = inflows[where] / areas, topology.by_corner(crossings.speed)[where] / areas
    along = np.sqrt(np.maximum(speed**2 - across**2, 0))

    # A diffusion that evens out the whole cell in the time in which the inflow fills it.
    enough = across / heights * diameters**2
    lacking = np.maximum(1 - np.broadcast_to(least, space.cells)[cells] / enough, 0)
    normal = lacking * across * heights
    tangential = lacking * np.minimum(enough, (2 * along + _LEAST_DRIFT * across) * diameters)
    projections = np.einsum("f,fi,fj->fij", heights**2, slopes, slopes)
    matrices = np.zeros((*inflows.shape, space.dimension, space.dimension))
    matrices[cells, facets] = (normal - tangential)[:, None, None] * projections
    matrices[cells, facets] += tangential[:, None, None] * np.eye(space.dimension)
    return matrices


def artificial_diffusions(
    crossings: Crossings, pulse: Pulse, diffusion: Diffusion, is_given: ndarray, topology: Topology
) -> tuple[Expr, ...]:
    """For the flow and for its reverse, per unit of the pulse; or none, if neither needs any.

    Each is made for the pulse's peak in its direction, so that it is linear in the pulse.
    """
    peaks = max(pulse.anchors[-1], 0), min(pulse.anchors[0], 0)
    if not any(topology.exists(crossings.scaled(s).entering * ~is_given) for s in peaks):
        return ()
    space = topology.space
    counts = np.maximum(topology.around_corners(topology.by_corner(topology.is_boundary)), 1)

    def by_cell(peak: float) -> ndarray:
        """The sum over a cell's corners of the mean over the boundary's facets at each."""
        wanted = _by_facet(crossings.scaled(peak), diffusion.least, is_given, topology)
        sums = topology.around_corners(wanted)
        return np.einsum("ck,ckij->cij", 1 / counts, sums) / (abs(peak) or 1)

    matrices = list(map(by_cell, peaks))
    return tuple(map(space.cellwise, matrices)) if topology.exists(np.array(matrices)) else ()
