"""What a user should know about a problem before trusting its answer."""

from collections.abc import Mapping

import ufl

from ..stepping.data import at_vertices
from ..stepping.discrete import Discrete
from ..stepping.flow import open_inflows

_FAR_ABOVE = 10


def _numerical_diffusion(discrete: Discrete) -> list[str]:
    if discrete.scheme.order > 1:
        return []
    space, velocity = discrete.space, discrete.operators.velocity
    squares = at_vertices("flow.velocity", ufl.dot(velocity, velocity), space, [0.0])(0.0)
    added = max(space.comm.allgather(squares.max(initial=0))) * discrete.time.step / 2
    physical = discrete.problem.model.d_y
    if added <= _FAR_ABOVE * physical:
        return []
    return [
        f"backward Euler adds a diffusion of up to {added:.3g} along the flow, against"
        f' d_y = {physical:g}; time.scheme = "sdirk2" or a smaller step is nearer the real wave'
    ]


def advice(discrete: Discrete, side_names: Mapping[int, str]) -> list[str]:
    notes = _numerical_diffusion(discrete)
    for side, species in open_inflows(discrete.problem.model, discrete.operators.velocity):
        where = "an unmarked side" if side is None else f"side {side_names.get(side, side)}"
        notes.append(
            f"flow enters through {where}, which has no Dirichlet value for"
            f" {' or '.join(species)}, so what flows in is whatever is already there"
        )
    return notes
