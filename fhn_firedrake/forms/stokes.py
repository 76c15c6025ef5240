"""Stokes flow in the user's geometry, with unit pressure at the inlet and none at the outlet.

That needs no inlet profile, and gives Poiseuille's in a straight vessel of any section. No slip is
imposed weakly where `is_wall` is 1. `is_closed` is 1 in pieces of the mesh with no opening, whose
pressure nothing else would fix.
"""

import ufl
from firedrake import Function
from firedrake.mesh import MeshGeometry
from ufl import div, dot, grad, inner
from ufl.classes import Argument, Expr

from .measures import Facets, ds, dx
from .nodes import magnitude

_NITSCHE = 20  # by the trace inequality, a tetrahedron with three faces on walls needs 8


def _exact(mesh: MeshGeometry) -> ufl.Measure:
    """For polynomials, which often need fewer points than the transport does."""
    return ufl.dx(domain=mesh)


def viscosity(mesh: MeshGeometry, v: Expr, w: Expr, is_wall: Expr) -> ufl.Form:
    """For one component of the velocity."""
    n = ufl.FacetNormal(mesh)
    penalty = _NITSCHE * ufl.FacetArea(mesh) / ufl.CellVolume(mesh)
    wall = penalty * v * w - dot(grad(v), n) * w - dot(grad(w), n) * v
    return dot(grad(v), grad(w)) * _exact(mesh) + is_wall * wall * ds(mesh)


def continuity(mesh: MeshGeometry, v: Expr, q: Expr, is_wall: Expr | int) -> ufl.Form:
    return -q * div(v) * _exact(mesh) + is_wall * q * dot(v, ufl.FacetNormal(mesh)) * ds(mesh)


def drive(mesh: MeshGeometry, inlet: Facets, w: Expr) -> ufl.Form:
    return inlet.integral(-dot(w, ufl.FacetNormal(mesh)), w)


def mass(mesh: MeshGeometry, v: Expr, w: Expr, weight: Expr) -> ufl.Form:
    return weight * inner(v, w) * _exact(mesh)


def unit_force(w: Argument) -> ufl.Form:
    """Under it, a component of the velocity is the vessel's permeability."""
    return w * _exact(w.function_space().mesh())


def darcy(p: Expr, q: Expr, permeability: Function, is_wall: Expr, is_closed: Expr) -> ufl.Form:
    """What flows out under a pressure p that varies slowly beside the vessel's width."""
    mesh, k = permeability.function_space().mesh(), magnitude(permeability)
    inside = k * dot(grad(p), grad(q)) + is_closed * p * q
    return inside * dx(mesh) + (1 - is_wall) * ufl.sqrt(k) * p * q * ds(mesh)
