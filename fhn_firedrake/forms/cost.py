"""The smooth terms of the cost (M4), at one time."""

from collections.abc import Sequence
from typing import Any

import ufl

from .measures import dx, dx_vertices


def misfit(mesh: Any, weights: Sequence[Any], state: Any, target: Any) -> ufl.Form:
    return sum(weights[i] / 2 * (state[i] - target[i]) ** 2 for i in range(2)) * dx(mesh)


def tikhonov(mesh: Any, weight: Any, u: Any) -> ufl.Form:
    return weight / 2 * u**2 * dx_vertices(mesh)
