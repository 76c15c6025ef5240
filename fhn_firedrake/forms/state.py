"""The state equation (M1, DG2).

The reactions use arithmetic alone, so they accept polynomials as well as UFL. That is how the
time stepper reads their coefficients, without stating them again.
"""

from collections.abc import Sequence
from typing import Any

import ufl

from ..problem.definition import Model
from .measures import DATA_DEGREE, dx, dx_vertices
from .transport import Transport, transport_form


def g(model: Model, y: Any) -> Any:
    return model.c1 * y * (y - model.c2) * (y - 1)


def reaction(model: Model, y: Any, z: Any) -> tuple[Any, Any]:
    return g(model, y) + z, model.epsilon * (z - model.c3 * y)


def control_load(mesh: Any, u: Any, w: Any) -> ufl.Form:
    return u * w * dx_vertices(mesh)


def data_load(mesh: Any, data: Any, w: Any) -> ufl.Form:
    """A source term, or the right-hand side of an L2 projection."""
    return data * w * dx(mesh, DATA_DEGREE)


def implicit_step(
    model: Model, transports: Sequence[Transport], rate: Any, state: Any, base: Any, w: Any
) -> ufl.Form:
    """The left of DG6, for a step of length 1 / rate from `base`. All three are pairs."""
    reactions = reaction(model, state[0], state[1])
    return sum(
        (rate * (state[i] - base[i]) + reactions[i]) * w[i] * dx(model.mesh)
        + transport_form(transports[i], state[i], w[i])
        for i in range(2)
    )
