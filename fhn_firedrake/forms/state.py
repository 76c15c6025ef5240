"""The sources of the state equation (M1, DG2)."""

import ufl
from firedrake.mesh import MeshGeometry
from ufl.classes import Expr

from .measures import DATA_DEGREE, dx, dx_vertices


def control_load(mesh: MeshGeometry, u: Expr, w: Expr) -> ufl.Form:
    return u * w * dx_vertices(mesh)


def data_load(mesh: MeshGeometry, data: Expr, w: Expr) -> ufl.Form:
    """A source term, or the right-hand side of an L2 projection."""
    return data * w * dx(mesh, DATA_DEGREE)
