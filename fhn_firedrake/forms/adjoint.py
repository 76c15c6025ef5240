"""The paper's adjoint equation (M9, N0), discretised on its own: optimise, then discretise."""

from dataclasses import replace

import ufl
from ufl.classes import Expr

from .kinetics import FitzHughNagumo, Kinetics, Pair
from .measures import ds
from .transport import Transport, transport_form


def g_y(model: FitzHughNagumo, y: Expr) -> Expr:
    return model.c1 * (3 * y**2 - 2 * (1 + model.c2) * y + model.c2)


def adjoint_reaction(kinetics: Kinetics, p: Expr, q: Expr) -> Pair:
    """At the kinetics' own symbols for the state and the time."""
    y, z = kinetics.state
    if model := kinetics.built_in:
        return g_y(model, y) * p - model.epsilon * model.c3 * q, model.epsilon * q + p
    f, h = kinetics.rates
    return -ufl.diff(f, y) * p - ufl.diff(h, y) * q, -ufl.diff(f, z) * p - ufl.diff(h, z) * q


def adjoint_transport_form(transport: Transport, p: Expr, w: Expr) -> ufl.Form:
    """Transport against the flow, with d dp/dn + (V.n + uptake) p = 0 where p is not given.

    Diffusion is its own adjoint, so the artificial one stays that of the state's flow.
    """
    mesh = transport.mesh
    mixed = ufl.dot(transport.velocity, ufl.FacetNormal(mesh)) * p * w
    form = transport_form(replace(transport, velocity=-transport.velocity), p, w)
    return form + (1 - transport.dirichlet.marks) * mixed * ds(mesh)
