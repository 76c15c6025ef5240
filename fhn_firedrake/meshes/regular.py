"""Intervals and rectangles of equal cells."""

from collections.abc import Collection, Sequence

import firedrake as fd
from firedrake.mesh import MeshGeometry

from ..aliases import Comm


def regular_mesh(
    counts: Sequence[int], sizes: Sequence[float], periodic: Collection[str], comm: Comm
) -> MeshGeometry:
    """`periodic` has the axes, "x1" or "x2", whose ends are joined."""
    if len(counts) == 1:
        interval = fd.PeriodicIntervalMesh if periodic else fd.IntervalMesh
        return interval(*counts, *sizes, comm=comm)
    if not periodic:
        return fd.RectangleMesh(*counts, *sizes, comm=comm)
    direction = "both" if len(periodic) == 2 else "x" if "x1" in periodic else "y"
    return fd.PeriodicRectangleMesh(*counts, *sizes, direction, comm=comm)
