"""What a user should know about a problem before trusting its answer."""

import firedrake as fd
import numpy as np
import ufl

from ..discretization.data import interpolated
from ..discretization.flow import open_inflows
from ..discretization.operators import Operators
from ..discretization.space import Space
from ..discretization.topology import Topology
from ..parallel import largest_size
from ..problem.time import SCHEMES, TimeGrid
from ..stepping.dynamics import Dynamics
from ..stepping.implicit import ImplicitSolver
from ..stepping.uniqueness import Uniqueness

_FAR_ABOVE = 10


def _roots(uniqueness: Uniqueness) -> list[str]:
    notes = []
    if not uniqueness.is_monotone:
        notes.append(
            "the step is so long beside the reaction, or any inflow with no Dirichlet value, that"
            " it can have several solutions, and rounding may choose among them; a smaller step"
            " has one"
        )
    if uniqueness.may_jump:
        notes.append(
            "a rate has a condition on the state. If it jumps there, so does the cost, and no"
            " gradient or certificate sees that; min, max and tanh make no jump"
        )
    return notes


def _time_step(operators: Operators, time: TimeGrid) -> list[str]:
    space, velocity, physical = operators.space, operators.velocity, operators.mean_diffusion["y"]
    if SCHEMES[time.scheme].order > 1:
        return []
    squares = interpolated(space, ufl.dot(velocity, velocity), fd.Constant(0.0))(0.0)
    added = largest_size(space.comm, squares[np.isfinite(squares)]) * time.step / 2
    if added <= _FAR_ABOVE * physical:
        return []
    return [
        f"backward Euler adds a diffusion of up to {added:.3g} along the flow, against d_y ="
        f' {physical:g}; time.scheme = "sdirk2" or a smaller step is nearer the real wave'
    ]


def _rounding(space: Space, solver: ImplicitSolver) -> list[str]:
    sums = [space.mean(block.matrix.row_sums) for block in solver.blocks]
    lost = float(np.finfo(float).eps) * max(sums) / solver.rate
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


def advice(dynamics: Dynamics) -> list[str]:
    operators, solvers, topology = dynamics.operators, dynamics.solvers, dynamics.operators.topology
    notes = _joints(topology) + _roots(solvers.uniqueness) + _time_step(operators, dynamics.time)
    notes += _rounding(operators.space, solvers.state)
    inflows = open_inflows(dynamics.model, operators.species, topology, operators.velocity)
    for side, species in inflows:
        where = "an unmarked side" if side is None else f"side {topology.name(side)}"
        notes.append(
            f"flow enters through {where}, which has no Dirichlet value for"
            f" {' or '.join(species)}, so what flows in is whatever is already there"
        )
    return notes
