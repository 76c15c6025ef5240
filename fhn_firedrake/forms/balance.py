"""Integrals that show where a velocity crosses the boundary, and whether it is incompressible."""

import ufl
from firedrake.mesh import MeshGeometry
from ufl import div, dot, grad, inner
from ufl.classes import Expr

from .measures import ds, dx
from .transport import inflow


def crossing_form(mesh: MeshGeometry, velocity: Expr, w: Expr) -> ufl.Form:
    """What enters, what leaves, and the speed, against the three components of w."""
    n = ufl.FacetNormal(mesh)
    parts = [inflow(velocity, n), inflow(velocity, -n), ufl.sqrt(dot(velocity, velocity))]
    return dot(ufl.as_vector(parts), w) * ds(mesh)


def squared_slopes(mesh: MeshGeometry, velocity: Expr) -> tuple[ufl.Form, ufl.Form]:
    """Of the divergence, and of the gradient."""
    return div(velocity) ** 2 * dx(mesh), inner(grad(velocity), grad(velocity)) * dx(mesh)
