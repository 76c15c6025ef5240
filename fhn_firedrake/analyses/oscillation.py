"""A change of the control that the state hardly feels, so that its curvature is near omega_u."""

import numpy as np
from numpy import ndarray

from ..parallel import largest_size
from ..stepping.discrete import Discrete


def oscillating_direction(
    discrete: Discrete, nodes: ndarray, random: ndarray, passes: int = 40
) -> ndarray:
    """On the marked nodes, from a `random` row, by `passes` of the power method, which together
    cost less than one solve. Its sign changes with each step."""
    direction = np.outer((-1) ** np.arange(len(nodes)), random) * nodes
    operators = filter(None, map(discrete.system.transports.of.get, discrete.unknowns.rows))
    if discrete.problem.actuators or not (operator := next(operators, None)):
        return direction
    # What the transport amplifies most, its inverse damps most.
    space, transport = discrete.space, operator.matrices[-1]
    given, image = transport.createVecs()
    for _ in range(passes):
        for row in direction:
            given.array_w[:] = row
            transport.mult(given, image)
            row /= discrete.time.step
            row += image.array_r / space.vertex_weights
        direction *= nodes
        direction /= largest_size(space.comm, direction)
    return direction
