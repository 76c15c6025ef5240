"""The smooth terms of the cost (M4), at one time."""

from collections.abc import Sequence

import ufl
from firedrake.mesh import MeshGeometry
from ufl.classes import Expr

from .measures import dx, dx_vertices


def misfit(mesh: MeshGeometry, weights: Sequence[Expr], state: Expr, target: Expr) -> ufl.Form:
    return sum(weights[i] / 2 * (state[i] - target[i]) ** 2 for i in range(2)) * dx(mesh)


def tikhonov(mesh: MeshGeometry, weight: Expr, u: Expr) -> ufl.Form:
    return weight / 2 * u**2 * dx_vertices(mesh)
