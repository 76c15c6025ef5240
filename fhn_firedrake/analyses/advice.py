"""What a user should know about a problem before trusting its answer."""

import math
from collections.abc import Iterator

import numpy as np

from ..stepping.discrete import Discrete
from ..stepping.dynamics import Dynamics
from ..system.crossings import open_inflows
from ..system.system import System
from ..system.transports import Transports

_FAR_ABOVE = 10  # an order of magnitude
_MISSED_PULSE = 0.2  # of its peak: a sine strays so far with five stages to a period
_FELT_ROUNDING = 1e-6  # of a step: it would show in the digits that a run prints
_MOST_NAMES = 8  # that one line lists


def _mesh(discrete: Discrete, is_from_file: bool) -> Iterator[str]:
    system, space, time = discrete.system, discrete.case_space, discrete.time
    transports = system.transports
    if (count := system.topology.pieces[0]) > 1:
        yield f"the mesh is in {count} pieces that are not joined, and nothing passes between"
    elif system.topology.has_slits():
        yield "the mesh has a slit, where cells touch but are not joined, and nothing crosses it"
    first = next((each for each in transports.operators if each.diffusion.mean), None)
    if not (is_from_file and first):
        return
    d, name = first.diffusion.mean, system.species[first.rows[0]]
    size = float(np.linalg.norm(np.ptp(space.bounds, axis=0)))
    cell = (math.factorial(space.corners) * space.mean_weight) ** (1 / space.dimension)
    reach, drift = math.sqrt(d * time.end), transports.pulse.peak * transports.top_speed * time.end
    units = "if the mesh is in other units than the coefficients, set domain.scale"
    if size**2 < d * min(time.step, time.end / 10):
        yield (
            f"the domain is {size:.3g} across, and d_{name} = {d:g} evens it out within one step;"
            f" {units}"
        )
    elif cell > max(_FAR_ABOVE * reach, drift):
        yield (
            f"a cell is about {cell:.3g} across, and {name} diffuses by {reach:.3g} in the whole"
            f" run; {units}"
        )


def _flow(transports: Transports, is_named: bool) -> Iterator[str]:
    if flow := transports.flow_balance:
        yield (
            f"the flow from the file has a top speed of {flow['top_speed']:.3g}. Through the whole"
            f" boundary it brings in {flow['inflow']:.4g} and takes out {flow['outflow']:.4g}, and"
            f" {flow['wall_flux']:.2g} more crosses single facets both ways. Its divergence is"
            f" {flow['divergence']:.2g}, or {flow['relative_divergence']:.1%} of its gradient"
        )
    if is_named and (share := transports.pulse.missed_share()) >= _MISSED_PULSE:
        yield (
            f"flow.pulse strays between the steps by {share:.0%} of its peak; unless it jumps,"
            " a smaller step follows it"
        )


def _steps(dynamics: Dynamics) -> Iterator[str]:
    system, time, transports = dynamics.system, dynamics.steps.grid, dynamics.system.transports
    if not (dynamics.is_split or dynamics.uniqueness.is_monotone):
        yield (
            "the step is so long beside the reaction that it can have several solutions, and"
            " rounding may choose among them; a smaller step has one"
        )
    if dynamics.uniqueness.may_jump:
        yield (
            "a rate has a condition on the state. If it jumps there, so does the cost, and no"
            " gradient or certificate sees that; min, max and tanh make no jump"
        )
    first = next((each for each in transports.operators if each.is_carried), None)
    if first and time.tableau.order == 1:
        added = (transports.pulse.peak * transports.top_speed) ** 2 * time.step / 2
        physical, name = first.diffusion.mean, system.species[first.rows[0]]
        if added > _FAR_ABOVE * physical:
            yield (
                f"backward Euler adds a diffusion of up to {added:.3g} along the flow, against"
                f' d_{name} = {physical:g}; time.scheme = "auto" gives the real wave'
            )
    # At worst, as in a part of the domain that no side holds. A sure loss has been refused.
    solver = dynamics.solver()
    sums = [system.space.mean(block.matrix.row_sums) for block in solver.blocks.values()]
    if (lost := float(np.finfo(float).eps) * max(sums, default=0) / solver.rate) >= _FELT_ROUNDING:
        yield (
            "the diffusion or the flow is so large for this mesh and step that rounding may change"
            f" each step by {min(lost, 1):.0e} of its size"
        )


def _inflows(system: System) -> Iterator[str]:
    topology, transports = system.topology, system.transports
    flows = map(transports.crossings.scaled, transports.pulse.anchors)
    carried = (each for each in transports.operators if each.is_carried)
    for side, operators in open_inflows(flows, {each: each.is_given for each in carried}, topology):
        where = "an unmarked side" if side is None else f"side {topology.name(side)}"
        names = [system.species[row] for row in sorted(r for each in operators for r in each.rows)]
        more = [f"{len(names) - _MOST_NAMES} more"] * (len(names) > _MOST_NAMES)
        yield (
            f"flow enters through {where}, which has no Dirichlet value for"
            f" {' or '.join(names[:_MOST_NAMES] + more)}, so what flows in is whatever is already"
            " there"
        )


def _of_problem(discrete: Discrete) -> list[str]:
    system, origin = discrete.system, discrete.problem._origin
    is_from_file = bool(origin) and "mesh" in origin.case.data["domain"]
    notes = [*(origin.notes if origin else []), *_mesh(discrete, is_from_file)]
    return [*notes, *_flow(system.transports, discrete.time.scheme != "auto")]


def advice(discrete: Discrete) -> list[str]:
    return [*_of_problem(discrete), *_steps(discrete.dynamics), *_inflows(discrete.system)]


def first_advice(discrete: Discrete) -> list[str]:
    """What will hold at whichever resolution is chosen."""
    is_named = discrete.time.scheme != "auto"
    return advice(discrete) if is_named else [*_of_problem(discrete), *_inflows(discrete.system)]
