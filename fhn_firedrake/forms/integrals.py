"""Integrals over the cells: the state's sources (M1, DG2), and the smooth cost's terms (M4)."""

import ufl
from firedrake.mesh import MeshGeometry
from ufl.classes import Expr

from .measures import dx, dx_vertices, for_data


def control_load(mesh: MeshGeometry, u: Expr, w: Expr) -> ufl.Form:
    return u * w * dx_vertices(mesh)


def data_load(mesh: MeshGeometry, data: Expr, w: Expr) -> ufl.Form:
    """A source term, or the right-hand side of an L2 projection."""
    return data * w * dx(mesh, w, for_data)


def misfit(mesh: MeshGeometry, weight: Expr, state: Expr, target: Expr) -> ufl.Form:
    return weight / 2 * (state - target) ** 2 * dx(mesh, state)


def tikhonov(mesh: MeshGeometry, weight: Expr, u: Expr) -> ufl.Form:
    return weight / 2 * u**2 * dx_vertices(mesh)
