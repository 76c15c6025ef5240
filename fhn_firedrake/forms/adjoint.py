"""The paper's adjoint equation (M9, N0), discretised on its own: optimise, then discretise."""

from dataclasses import replace
from typing import Any

import ufl

from ..problem.definition import Model
from .measures import ds
from .transport import Transport, transport_form


def g_y(model: Model, y: Any) -> Any:
    return model.c1 * (3 * y**2 - 2 * (1 + model.c2) * y + model.c2)


def adjoint_reaction(model: Model, y: Any, p: Any, q: Any) -> tuple[Any, Any]:
    return g_y(model, y) * p - model.epsilon * model.c3 * q, model.epsilon * q + p


def adjoint_transport_form(transport: Transport, p: Any, w: Any) -> ufl.Form:
    """Transport against the flow, with d dp/dn + (V.n) p = 0 on the Neumann sides."""
    mesh = transport.mesh
    mixed = ufl.dot(transport.velocity, ufl.FacetNormal(mesh)) * p * w
    form = transport_form(replace(transport, velocity=-transport.velocity), p, w)
    return form + (1 - transport.dirichlet.marks) * mixed * ds(mesh)
