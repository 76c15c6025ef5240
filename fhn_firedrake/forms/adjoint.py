"""The paper's adjoint equation (M9, N0), discretised on its own: optimise, then discretise."""

from collections.abc import Sequence
from dataclasses import replace

import ufl
from ufl.classes import Expr

from .kinetics import FitzHughNagumo, Kinetics, Rows
from .linearisation import transposed
from .measures import ds
from .transport import Transport, transport_form


def g_y(model: FitzHughNagumo, y: Expr) -> Expr:
    return model.c1 * (3 * y**2 - 2 * (1 + model.c2) * y + model.c2)


def adjoint_reaction(kinetics: Kinetics, adjoints: Sequence[Expr]) -> Rows:
    """At the kinetics' own symbols for the state and the time. Each species' equation has the
    slopes of all rates by that species, times their adjoints. An input's row has those by it."""
    if model := kinetics.built_in:
        y, (p, q) = kinetics.species["y"], adjoints
        return {0: g_y(model, y) * p - model.epsilon * model.c3 * q, 1: model.epsilon * q + p}
    return transposed(kinetics, adjoints)


def adjoint_transport_form(transport: Transport, p: Expr, w: Expr) -> ufl.Form:
    """Transport against the flow, with d dp/dn + (V.n + uptake) p = 0 where p is not given.

    Diffusion is its own adjoint, so the artificial one stays that of the state's flow.
    """
    mesh = transport.mesh
    mixed = ufl.dot(transport.velocity, ufl.FacetNormal(mesh)) * p * w
    form = transport_form(replace(transport, velocity=-transport.velocity), p, w)
    return form + (1 - transport.dirichlet.marks) * mixed * ds(mesh, w)
