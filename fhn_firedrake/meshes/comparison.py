"""Whether two files give one mesh or one flow, however each is numbered and stored."""

import numpy as np
from numpy import ndarray

from ..problem.fields import SampledFlow
from .arrays import ROUNDING, kd_tree
from .checking import MeshFile
from .interpolation import Interpolant


def _is_near(one: ndarray, other: ndarray) -> bool:
    slack = ROUNDING.single * np.abs(one).max(initial=0)
    return one.shape == other.shape and np.allclose(one, other, rtol=0, atol=slack)


def _pairing(one: ndarray, other: ndarray) -> ndarray | None:
    """For each of one set of simplices, the index of the same in the other set."""
    if one.shape != other.shape:
        return None
    found = kd_tree(other.mean(axis=1)).query(one.mean(axis=1))[1] if len(one) else np.empty(0, int)
    return found if _is_near(np.sort(one, axis=1), np.sort(other[found], axis=1)) else None


def is_same_mesh(one: MeshFile, other: MeshFile) -> bool:
    def groups(mesh: MeshFile) -> list[ndarray]:
        regions = [mesh.cells[np.unique(own)] for own in mesh.regions.values()]
        sides = [np.unique(own, axis=0) for own in mesh.sides.values()]
        return [mesh.points[own] for own in (*regions, *sides)]

    def labels(mesh: MeshFile) -> tuple:
        joined = sum(map(len, mesh.links))
        return mesh.side_names, mesh.region_names, len(mesh.points), joined, mesh.fibres is None

    order = _pairing(one.points[one.cells], other.points[other.cells])
    if order is None or labels(one) != labels(other):
        return False
    fibres, others = one.fibres, other.fibres
    if fibres is not None and others is not None and not _is_near(fibres, others[order]):
        return False
    return all(_pairing(*pair) is not None for pair in zip(groups(one), groups(other), strict=True))


def is_same_flow(stored: SampledFlow, other: SampledFlow) -> bool:
    """At the stored one's nodes, from inside their cells."""
    dimension, width = stored.cells[0].dimension, min(stored.values.shape[1], other.values.shape[1])
    if dimension != other.cells[0].dimension:
        return False
    nodes = [stored.points[cells.nodes, :dimension] for cells in stored.cells]
    inside = (own + ROUNDING.single / 10 * (own.mean(axis=1, keepdims=True) - own) for own in nodes)
    points = np.concatenate([own.reshape(-1, dimension) for own in inside])
    return _is_near(*(Interpolant(flow).at(points)[0][:, :width] for flow in (stored, other)))
