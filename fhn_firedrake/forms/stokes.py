"""Stokes flow in the user's geometry."""

from typing import Any

import firedrake as fd
import ufl
from ufl import div, dot, grad, inner

from .measures import ds, dx


def pressure_driven_flow(space: Any, inlet: int, outlet: int) -> tuple[ufl.Form, ufl.Form]:
    """Unit pressure at the inlet and none at the outlet. No slip is imposed weakly elsewhere.

    This needs no inlet profile, and gives Poiseuille's in a straight vessel of any section.
    """
    mesh = space.mesh().unique()
    (v, p), (w, q) = fd.TrialFunctions(space), fd.TestFunctions(space)
    n = ufl.FacetNormal(mesh)
    penalty = 20 * ufl.FacetArea(mesh) / ufl.CellVolume(mesh)
    wall = penalty * dot(v, w) - dot(dot(grad(v), n) - p * n, w) - dot(dot(grad(w), n) - q * n, v)
    lhs = (inner(grad(v), grad(w)) - p * div(w) - q * div(v)) * dx(mesh)
    lhs += wall * ds(mesh) - wall * ds(mesh, (inlet, outlet))
    return lhs, -dot(w, n) * ds(mesh, inlet)


def solenoidal_projection(space: Any, velocity: Any) -> tuple[ufl.Form, ufl.Form]:
    """The nearest field with div V = 0 at every point, which the OD adjoint assumes."""
    mesh = space.mesh().unique()
    (v, p), (w, q) = fd.TrialFunctions(space), fd.TestFunctions(space)
    return (dot(v, w) + p * div(w) + q * div(v)) * dx(mesh), dot(velocity, w) * dx(mesh)
