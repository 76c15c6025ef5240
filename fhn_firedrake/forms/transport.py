"""Diffusion and convection (DG3), and their Dirichlet data."""

from dataclasses import dataclass
from typing import Any

import ufl
from ufl import avg, dot, grad, jump

from .measures import dS, ds, dx
from .penalty import boundary_penalty, interior_penalty


@dataclass(frozen=True, eq=False)
class Transport:
    """What carries one species: the diffusion d, the velocity V, and its Dirichlet sides."""

    mesh: Any
    diffusion: Any
    velocity: Any
    dirichlet_sides: tuple[int, ...]


def inflow(velocity: Any, normal: Any) -> Any:
    """|V.n| where the flow enters, and 0 where it leaves."""
    return ufl.max_value(-dot(velocity, normal), 0)


def sipg(mesh: Any, d: Any, v: Any, w: Any) -> ufl.Form:
    n = ufl.FacetNormal(mesh)
    on_facets = (
        interior_penalty(mesh) * dot(jump(v, n), jump(w, n))
        - dot(avg(grad(v)), jump(w, n))
        - dot(avg(grad(w)), jump(v, n))
    )
    return d * dot(grad(v), grad(w)) * dx(mesh) + d * on_facets * dS(mesh)


def upwind(mesh: Any, velocity: Any, v: Any, w: Any) -> ufl.Form:
    entering = inflow(velocity, ufl.FacetNormal(mesh)) * w
    on_facets = (entering("+") - entering("-")) * jump(v)
    return dot(velocity, grad(v)) * w * dx(mesh) + on_facets * dS(mesh)


def _imposed(transport: Transport, value: Any, w: Any) -> Any:
    """The terms through which a boundary value acts, be it the unknown's or the given one."""
    mesh, n = transport.mesh, ufl.FacetNormal(transport.mesh)
    nitsche = transport.diffusion * (boundary_penalty(mesh) * w - dot(grad(w), n))
    return value * (nitsche + inflow(transport.velocity, n) * w)


def transport_form(transport: Transport, v: Any, w: Any) -> ufl.Form:
    """a_h(v, w). A Neumann side has no term."""
    mesh, d = transport.mesh, transport.diffusion
    form = sipg(mesh, d, v, w) + upwind(mesh, transport.velocity, v, w)
    if transport.dirichlet_sides:
        flux = d * dot(grad(v), ufl.FacetNormal(mesh))
        form += (_imposed(transport, v, w) - flux * w) * ds(mesh, transport.dirichlet_sides)
    return form


def dirichlet_load(transport: Transport, side: int, value: Any, w: Any) -> ufl.Form:
    """One side's part of l_h(w)."""
    return _imposed(transport, value, w) * ds(transport.mesh, side)
