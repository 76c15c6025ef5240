"""Stokes flow in the user's geometry."""

import firedrake as fd
import ufl
from ufl import div, dot, grad, inner
from ufl.classes import Expr

from .measures import Facets, ds, dx


def pressure_driven_flow(
    space: fd.FunctionSpace, inlet: Facets, outlet: Facets, is_closed: Expr
) -> tuple[ufl.Form, ufl.Form]:
    """Unit pressure at the inlet and none at the outlet. No slip is imposed weakly elsewhere.

    This needs no inlet profile, and gives Poiseuille's in a straight vessel of any section.
    `is_closed` is 1 in pieces of the mesh with no opening, whose pressure nothing else would fix.
    """
    mesh = space.mesh().unique()
    (v, p), (w, q) = fd.TrialFunctions(space), fd.TestFunctions(space)
    n = ufl.FacetNormal(mesh)
    penalty = 20 * ufl.FacetArea(mesh) / ufl.CellVolume(mesh)
    wall = penalty * dot(v, w) - dot(dot(grad(v), n) - p * n, w) - dot(dot(grad(w), n) - q * n, v)
    lhs = (inner(grad(v), grad(w)) - p * div(w) - q * (div(v) + is_closed * p)) * dx(mesh)
    lhs += (1 - inlet.marks - outlet.marks) * wall * ds(mesh)
    return lhs, inlet.integral(-dot(w, n))


def solenoidal_projection(
    space: fd.FunctionSpace, velocity: Expr, is_closed: Expr
) -> tuple[ufl.Form, ufl.Form]:
    """The nearest field with div V = 0 at every point, which the OD adjoint assumes."""
    mesh = space.mesh().unique()
    (v, p), (w, q) = fd.TrialFunctions(space), fd.TestFunctions(space)
    lhs = (dot(v, w) + p * div(w) + q * (div(v) - is_closed * p)) * dx(mesh)
    return lhs, dot(velocity, w) * dx(mesh)
