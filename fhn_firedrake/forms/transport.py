"""Diffusion and convection (DG3), and their boundary data."""

from dataclasses import dataclass, replace

import firedrake as fd
import ufl
from firedrake.mesh import MeshGeometry
from ufl import div, dot, grad, inner, jump
from ufl.classes import Expr

from .measures import Facets, degree_of, dS, ds, dx, for_transport
from .nodes import Number
from .penalty import boundary_penalty, growth, interior_penalty


@dataclass(frozen=True, eq=False)
class Transport:
    """What carries one species: the diffusion d, the velocity V, and its sides.

    d is a scalar or a matrix, and a polynomial in each cell. So is the `artificial` diffusion,
    where flow enters a side that has no value: one for V, and one for -V.
    """

    mesh: MeshGeometry
    diffusion: Expr
    velocity: Expr
    dirichlet: Facets
    uptakes: tuple[tuple[Facets, Expr], ...] = ()
    artificial: tuple[Expr, ...] = ()

    def scaled(self, pulse: float) -> "Transport":
        ordered = self.artificial[:: -1 if pulse < 0 else 1]
        velocity, size = Number(pulse) * self.velocity, Number(abs(pulse))
        return replace(self, velocity=velocity, artificial=tuple(size * d for d in ordered))


def inflow(velocity: Expr, normal: Expr) -> Expr:
    """|V.n| where the flow enters, and 0 where it leaves."""
    return ufl.max_value(-dot(velocity, normal), 0)


def _across(d: Expr, n: Expr) -> Expr:
    return ufl.max_value(dot(n, d * n), 0) if d.ufl_shape else d


def _penalised(mesh: MeshGeometry, d: Expr, w: Expr, penalty: Expr) -> Expr:
    return growth(mesh.topological_dimension, degree_of(w), isinstance(d, fd.Constant)) * penalty


def sipg(mesh: MeshGeometry, d: Expr, v: Expr, w: Expr, is_open: Expr | int) -> ufl.Form:
    """Across a jump in d, each side's flux is weighted by the other side's n.dn, and the penalty
    has their harmonic mean (Ern, Stephansen and Zunino 2009)."""
    n = ufl.FacetNormal(mesh)
    if isinstance(d, fd.Constant):
        weight, mean = 0.5, d
    else:
        plus, minus = _across(d, n)("+"), _across(d, n)("-")
        weight = minus / ufl.conditional(plus + minus > 0, plus + minus, 1)
        mean = 2 * weight * plus

    def flux(field: Expr) -> Expr:
        return weight * (d * grad(field))("+") + (1 - weight) * (d * grad(field))("-")

    on_facets = (
        mean * _penalised(mesh, d, w, interior_penalty(mesh)) * dot(jump(v, n), jump(w, n))
        - dot(flux(v), jump(w, n))
        - dot(flux(w), jump(v, n))
    )
    return dot(d * grad(v), grad(w)) * dx(mesh, w, for_transport) + is_open * on_facets * dS(
        mesh, w
    )


def upwind(mesh: MeshGeometry, velocity: Expr, v: Expr, w: Expr, is_open: Expr | int) -> ufl.Form:
    entering = inflow(velocity, ufl.FacetNormal(mesh)) * w
    on_facets = (entering("+") - entering("-")) * jump(v)
    return dot(velocity, grad(v)) * w * dx(mesh, w, for_transport) + is_open * on_facets * dS(
        mesh, w
    )


def _imposed(transport: Transport, value: Expr, w: Expr) -> Expr:
    """The terms through which a boundary value acts, be it the unknown's or the given one."""
    mesh, d, n = transport.mesh, transport.diffusion, ufl.FacetNormal(transport.mesh)
    nitsche = _across(d, n) * _penalised(mesh, d, w, boundary_penalty(mesh)) * w - dot(
        d * grad(w), n
    )
    return value * (nitsche + inflow(transport.velocity, n) * w)


def transport_form(transport: Transport, v: Expr, w: Expr) -> ufl.Form:
    """a_h(v, w). A Neumann side has no term, and a Dirichlet facet parts its two cells."""
    mesh, d, dirichlet = transport.mesh, transport.diffusion, transport.dirichlet
    is_open = 1 - dirichlet.marks("+") if dirichlet.has_interior else 1
    flux = dot(d * grad(v), ufl.FacetNormal(mesh))
    return (
        sipg(mesh, d, v, w, is_open)
        # Apart from d, since the weights of their sum would not be linear in the pulse.
        + sum(sipg(mesh, added, v, w, is_open) for added in transport.artificial[:1])
        + upwind(mesh, transport.velocity, v, w, is_open)
        + dirichlet.integral(_imposed(transport, v, w) - flux * w, w)
        + sum(facets.integral(facets.only(rate) * v * w, w) for facets, rate in transport.uptakes)
    )


def dirichlet_load(transport: Transport, facets: Facets, value: Expr, w: Expr) -> ufl.Form:
    """These facets' part of l_h(w)."""
    return facets.integral(_imposed(transport, facets.only(value), w), w)


def flux_load(facets: Facets, value: Expr, w: Expr) -> ufl.Form:
    """Where d dy/dn + uptake y = value."""
    return facets.integral(facets.only(value) * w, w)


def crossing_form(mesh: MeshGeometry, velocity: Expr, w: Expr) -> ufl.Form:
    """What enters, what leaves, and the speed, against the three components of w."""
    n = ufl.FacetNormal(mesh)
    parts = [inflow(velocity, n), inflow(velocity, -n), ufl.sqrt(dot(velocity, velocity))]
    return dot(ufl.as_vector(parts), w) * ds(mesh)


def squared_slopes(mesh: MeshGeometry, velocity: Expr) -> tuple[ufl.Form, ufl.Form]:
    """Of the divergence, and of the gradient."""
    return div(velocity) ** 2 * dx(mesh), inner(grad(velocity), grad(velocity)) * dx(mesh)
