"""What a user should know about a problem before trusting its answer."""

import math

import numpy as np

from ..fem.space import Space
from ..fem.topology import Topology
from ..problem.definition import ControlProblem
from ..problem.time import SCHEMES, TimeGrid
from ..stepping.dynamics import Dynamics
from ..stepping.implicit import ImplicitSolver
from ..stepping.uniqueness import Uniqueness
from ..system.crossings import open_inflows
from ..system.operators import Operators

_FAR_ABOVE = 10
_MISSED_PULSE = 0.2


def _roots(uniqueness: Uniqueness) -> list[str]:
    notes = []
    if not uniqueness.is_monotone:
        notes.append(
            "the step is so long beside the reaction that it can have several solutions, and"
            " rounding may choose among them; a smaller step has one"
        )
    if uniqueness.may_jump:
        notes.append(
            "a rate has a condition on the state. If it jumps there, so does the cost, and no"
            " gradient or certificate sees that; min, max and tanh make no jump"
        )
    return notes


def _time_step(operators: Operators, time: TimeGrid) -> list[str]:
    physical = operators.diffusions["y"].mean
    if SCHEMES[time.scheme].order > 1:
        return []
    added = (operators.pulse.peak * operators.top_speed) ** 2 * time.step / 2
    if added <= _FAR_ABOVE * physical:
        return []
    return [
        f"backward Euler adds a diffusion of up to {added:.3g} along the flow, against d_y ="
        f' {physical:g}; time.scheme = "sdirk2" or a smaller step is nearer the real wave'
    ]


def _rounding(space: Space, solver: ImplicitSolver) -> list[str]:
    """At worst, as in a part of the domain that no side holds. A sure loss has been refused."""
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


def _units(operators: Operators, time: TimeGrid) -> list[str]:
    space, d = operators.space, operators.diffusions["y"].mean
    if not d:
        return []
    size = float(np.linalg.norm(np.ptp(space.bounds, axis=0)))
    cell = (math.factorial(space.corners) * space.mean_weight) ** (1 / space.dimension)
    reach = math.sqrt(d * time.end)
    if size**2 < d * min(time.step, time.end / 10):
        finding = f"the domain is {size:.3g} across, and d_y = {d:g} evens it out within one step"
    elif cell > _FAR_ABOVE * reach and cell > operators.pulse.peak * operators.top_speed * time.end:
        finding = (
            f"a cell is about {cell:.3g} across, and y diffuses by {reach:.3g} in the whole run"
        )
    else:
        return []
    return [f"{finding}; if the mesh is in other units than the coefficients, set domain.scale"]


def _pulse(operators: Operators) -> list[str]:
    if (share := operators.pulse.missed_share()) < _MISSED_PULSE:
        return []
    return [
        f"flow.pulse strays between the steps by {share:.0%} of its peak; unless it jumps,"
        " a smaller step follows it"
    ]


def _given_flow(operators: Operators) -> list[str]:
    if not (flow := operators.flow_balance):
        return []
    return [
        f"the flow from the file has a top speed of {flow['top_speed']:.3g}. Through the whole"
        f" boundary it brings in {flow['inflow']:.4g} and takes out {flow['outflow']:.4g}, and"
        f" {flow['wall_flux']:.2g} more crosses single facets both ways. Its divergence is"
        f" {flow['divergence']:.2g}, or {flow['relative_divergence']:.1%} of its gradient"
    ]


def _inflows(operators: Operators) -> list[str]:
    topology = operators.topology
    flows = map(operators.crossings.scaled, operators.pulse.anchors)
    is_given = {species: operators.is_given(species) for species in operators.species}
    notes = []
    for side, species in open_inflows(flows, is_given, topology):
        where = "an unmarked side" if side is None else f"side {topology.name(side)}"
        notes.append(
            f"flow enters through {where}, which has no Dirichlet value for"
            f" {' or '.join(species)}, so what flows in is whatever is already there"
        )
    return notes


def advice(problem: ControlProblem, dynamics: Dynamics) -> list[str]:
    operators, solvers, topology = dynamics.operators, dynamics.solvers, dynamics.operators.topology
    origin = problem._origin
    notes = [*(origin.notes if origin else []), *_joints(topology)]
    if origin and "mesh" in origin.case.data["domain"]:
        notes += _units(operators, dynamics.time)
    notes += _given_flow(operators) + _pulse(operators)
    notes += _roots(solvers.uniqueness) + _time_step(operators, dynamics.time)
    return notes + _rounding(operators.space, solvers.state) + _inflows(operators)
