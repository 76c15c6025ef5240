"""What a user should know about a problem before trusting its answer."""

import math

import numpy as np

from ..fem.space import Space
from ..fem.topology import Topology
from ..stepping.discrete import Discrete
from ..stepping.implicit import ImplicitSolver
from ..stepping.uniqueness import Uniqueness
from ..system.crossings import open_inflows
from ..system.system import System
from ..system.transports import Transports

_FAR_ABOVE = 10  # an order of magnitude
_MISSED_PULSE = 0.2  # of its peak: a sine strays so far with five stages to a period
_FELT_ROUNDING = 1e-6  # of a step: it would show in the digits that a run prints
_MOST_NAMES = 8  # that one line lists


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


def _time_step(system: System) -> list[str]:
    transports, time = system.transports, system.time
    first = next((each for each in transports.operators if each.is_carried), None)
    if time.tableau.order > 1 or not first:
        return []
    added = (transports.pulse.peak * transports.top_speed) ** 2 * time.step / 2
    physical, name = first.diffusion.mean, system.species[first.rows[0]]
    if added <= _FAR_ABOVE * physical:
        return []
    return [
        f"backward Euler adds a diffusion of up to {added:.3g} along the flow, against d_{name} ="
        f' {physical:g}; time.scheme = "sdirk2" or a smaller step is nearer the real wave'
    ]


def _rounding(space: Space, solver: ImplicitSolver) -> list[str]:
    """At worst, as in a part of the domain that no side holds. A sure loss has been refused."""
    sums = [space.mean(block.matrix.row_sums) for block in solver.blocks.values()]
    lost = float(np.finfo(float).eps) * max(sums, default=0) / solver.rate
    if lost < _FELT_ROUNDING:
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


def _units(system: System) -> list[str]:
    space, transports, time = system.space, system.transports, system.time
    if not (first := next((each for each in transports.operators if each.diffusion.mean), None)):
        return []
    d, name = first.diffusion.mean, system.species[first.rows[0]]
    size = float(np.linalg.norm(np.ptp(space.bounds, axis=0)))
    cell = (math.factorial(space.corners) * space.mean_weight) ** (1 / space.dimension)
    reach = math.sqrt(d * time.end)
    if size**2 < d * min(time.step, time.end / 10):
        finding = (
            f"the domain is {size:.3g} across, and d_{name} = {d:g} evens it out within one step"
        )
    elif (
        cell > _FAR_ABOVE * reach and cell > transports.pulse.peak * transports.top_speed * time.end
    ):
        finding = f"a cell is about {cell:.3g} across, and {name} diffuses by {reach:.3g}"
        finding += " in the whole run"
    else:
        return []
    return [f"{finding}; if the mesh is in other units than the coefficients, set domain.scale"]


def _pulse(transports: Transports) -> list[str]:
    if (share := transports.pulse.missed_share()) < _MISSED_PULSE:
        return []
    return [
        f"flow.pulse strays between the steps by {share:.0%} of its peak; unless it jumps,"
        " a smaller step follows it"
    ]


def _given_flow(transports: Transports) -> list[str]:
    if not (flow := transports.flow_balance):
        return []
    return [
        f"the flow from the file has a top speed of {flow['top_speed']:.3g}. Through the whole"
        f" boundary it brings in {flow['inflow']:.4g} and takes out {flow['outflow']:.4g}, and"
        f" {flow['wall_flux']:.2g} more crosses single facets both ways. Its divergence is"
        f" {flow['divergence']:.2g}, or {flow['relative_divergence']:.1%} of its gradient"
    ]


def _inflows(system: System) -> list[str]:
    topology, transports = system.topology, system.transports
    flows = map(transports.crossings.scaled, transports.pulse.anchors)
    carried = (each for each in transports.operators if each.is_carried)
    notes = []
    for side, operators in open_inflows(flows, {each: each.is_given for each in carried}, topology):
        where = "an unmarked side" if side is None else f"side {topology.name(side)}"
        names = [system.species[row] for row in sorted(r for each in operators for r in each.rows)]
        more = [f"{len(names) - _MOST_NAMES} more"] * (len(names) > _MOST_NAMES)
        notes.append(
            f"flow enters through {where}, which has no Dirichlet value for"
            f" {' or '.join(names[:_MOST_NAMES] + more)}, so what flows in is whatever is already"
            " there"
        )
    return notes


def advice(discrete: Discrete) -> list[str]:
    system, dynamics, origin = discrete.system, discrete.dynamics, discrete.problem._origin
    notes = [*(origin.notes if origin else []), *_joints(system.topology)]
    if origin and "mesh" in origin.case.data["domain"]:
        notes += _units(system)
    notes += _given_flow(system.transports) + _pulse(system.transports)
    notes += _roots(dynamics.uniqueness) + _time_step(system)
    return notes + _rounding(system.space, dynamics.solver()) + _inflows(system)
