"""Diffusion and convection (DG3), and their Dirichlet data."""

from dataclasses import dataclass
from typing import Any

import ufl
from ufl import avg, dot, grad, jump

from .measures import Facets, dS, dx
from .penalty import boundary_penalty, interior_penalty


@dataclass(frozen=True, eq=False)
class Transport:
    """What carries one species: the diffusion d, the velocity V, and its Dirichlet facets."""

    mesh: Any
    diffusion: Any
    velocity: Any
    dirichlet: Facets


def inflow(velocity: Any, normal: Any) -> Any:
    """|V.n| where the flow enters, and 0 where it leaves."""
    return ufl.max_value(-dot(velocity, normal), 0)


def sipg(mesh: Any, d: Any, v: Any, w: Any, is_open: Any) -> ufl.Form:
    n = ufl.FacetNormal(mesh)
    on_facets = (
        interior_penalty(mesh) * dot(jump(v, n), jump(w, n))
        - dot(avg(grad(v)), jump(w, n))
        - dot(avg(grad(w)), jump(v, n))
    )
    return d * dot(grad(v), grad(w)) * dx(mesh) + is_open * d * on_facets * dS(mesh)


def upwind(mesh: Any, velocity: Any, v: Any, w: Any, is_open: Any) -> ufl.Form:
    entering = inflow(velocity, ufl.FacetNormal(mesh)) * w
    on_facets = (entering("+") - entering("-")) * jump(v)
    return dot(velocity, grad(v)) * w * dx(mesh) + is_open * on_facets * dS(mesh)


def _imposed(transport: Transport, value: Any, w: Any) -> Any:
    """The terms through which a boundary value acts, be it the unknown's or the given one."""
    mesh, n = transport.mesh, ufl.FacetNormal(transport.mesh)
    nitsche = transport.diffusion * (boundary_penalty(mesh) * w - dot(grad(w), n))
    return value * (nitsche + inflow(transport.velocity, n) * w)


def transport_form(transport: Transport, v: Any, w: Any) -> ufl.Form:
    """a_h(v, w). A Neumann side has no term, and a Dirichlet facet parts its two cells."""
    mesh, d, dirichlet = transport.mesh, transport.diffusion, transport.dirichlet
    is_open = 1 - dirichlet.marks("+") if dirichlet.has_interior else 1
    flux = d * dot(grad(v), ufl.FacetNormal(mesh))
    return (
        sipg(mesh, d, v, w, is_open)
        + upwind(mesh, transport.velocity, v, w, is_open)
        + dirichlet.integral(_imposed(transport, v, w) - flux * w)
    )


def dirichlet_load(transport: Transport, facets: Facets, value: Any, w: Any) -> ufl.Form:
    """These facets' part of l_h(w)."""
    return facets.integral(_imposed(transport, facets.only(value), w))
