"""The smooth terms of the cost (M4), at one time."""

import ufl
from firedrake.mesh import MeshGeometry
from ufl.classes import Expr

from .measures import dx, dx_vertices


def misfit(mesh: MeshGeometry, weight: Expr, state: Expr, target: Expr) -> ufl.Form:
    return weight / 2 * (state - target) ** 2 * dx(mesh)


def tikhonov(mesh: MeshGeometry, weight: Expr, u: Expr) -> ufl.Form:
    return weight / 2 * u**2 * dx_vertices(mesh)
