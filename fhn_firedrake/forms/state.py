"""The state equation (M1, DG2)."""

from collections.abc import Sequence

import ufl
from firedrake.mesh import MeshGeometry
from ufl.classes import Expr

from .measures import DATA_DEGREE, dx, dx_vertices
from .transport import Transport, transport_form


def control_load(mesh: MeshGeometry, u: Expr, w: Expr) -> ufl.Form:
    return u * w * dx_vertices(mesh)


def data_load(mesh: MeshGeometry, data: Expr, w: Expr) -> ufl.Form:
    """A source term, or the right-hand side of an L2 projection."""
    return data * w * dx(mesh, DATA_DEGREE)


def implicit_step(
    reactions: Sequence[Expr],
    transports: Sequence[Transport],
    rate: Expr,
    state: Expr,
    base: Expr,
    w: Sequence[Expr],
) -> ufl.Form:
    """The left of DG6, for a step of length 1 / rate from `base`. All but the rate are pairs."""
    return sum(
        (rate * (state[i] - base[i]) + reactions[i]) * w[i] * dx(transport.mesh)
        + transport_form(transport, state[i], w[i])
        for i, transport in enumerate(transports)
    )
