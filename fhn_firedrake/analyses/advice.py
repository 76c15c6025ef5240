"""What a user should know about a problem before trusting its answer."""

import firedrake as fd
import numpy as np
import ufl

from ..parallel import largest
from ..stepping.data import interpolated
from ..stepping.flow import open_inflows
from ..stepping.operators import Operators
from ..stepping.topology import Topology

_FAR_ABOVE = 10


def _time_step(operators: Operators) -> list[str]:
    notes, space, velocity = [], operators.space, operators.velocity
    if not operators.has_unique_steps:
        notes.append(
            "the step is so long beside the reaction that it can have several solutions, and"
            " rounding may choose among them; a smaller step has one"
        )
    if operators.scheme.order > 1:
        return notes
    squares = interpolated(space, ufl.dot(velocity, velocity), fd.Constant(0.0))(0.0)
    added = (
        largest(space.comm, squares[np.isfinite(squares)].max(initial=0)) * operators.time.step / 2
    )
    physical = operators.model.d_y
    if added > _FAR_ABOVE * physical:
        notes.append(
            f"backward Euler adds a diffusion of up to {added:.3g} along the flow, against d_y ="
            f' {physical:g}; time.scheme = "sdirk2" or a smaller step is nearer the real wave'
        )
    return notes


def _rounding(operators: Operators) -> list[str]:
    space = operators.space
    sums = [space.total(block.row_sums @ space.vertex_weights) for block in operators.state.blocks]
    lost = np.finfo(float).eps * max(sums) / space.total(space.volumes.sum()) / operators.rate
    if lost < 1e-6:
        return []
    return [
        "the diffusion or the flow is so large for this mesh and step that rounding may change"
        f" each step by {min(lost, 1):.0e} of its size"
    ]


def _joints(topology: Topology) -> list[str]:
    if (count := topology.pieces[0]) > 1:
        return [f"the mesh is in {count} pieces that are not joined, and nothing passes between"]
    if topology.has_slits():
        return ["the mesh has a slit, where cells touch but are not joined, and nothing crosses it"]
    return []


def advice(operators: Operators) -> list[str]:
    topology = operators.topology
    notes = _joints(topology) + _time_step(operators) + _rounding(operators)
    for side, species in open_inflows(operators.model, topology, operators.velocity):
        where = "an unmarked side" if side is None else f"side {topology.name(side)}"
        notes.append(
            f"flow enters through {where}, which has no Dirichlet value for"
            f" {' or '.join(species)}, so what flows in is whatever is already there"
        )
    return notes
