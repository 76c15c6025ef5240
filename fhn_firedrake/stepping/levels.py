"""Nearly equal matrices share one solver, and the sweeps take up the difference. They differ in
the value of a pulse, or in a frozen slope. A *level* is the value that a solver is made for."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from firedrake import Constant

from ..linear.matrices import Rows
from ..parallel import largest_size
from ..system.system import System

# A level serves values within about half its width of it, as a share. So much of the error is left
# by each sweep. The wider ones are for when memory is short.
_WIDTHS = (0.25, 0.35, 0.5, 0.7)


def slow_pulse(system: System, rate: float) -> float:
    """Below it, the flow is weaker than the mass or the diffusion, for any wave on the mesh."""
    space, transports, pulse = system.space, system.transports, system.transports.pulse
    carried = [each for each in transports.operators if each.is_carried]
    if pulse.is_steady or not (carried and transports.top_speed):
        return max(pulse.peak, 1.0)
    low, *_, high = carried[0].matrices
    sizes = abs(space.over_mass(high) - space.over_mass(low)).sum(axis=1)
    flow = largest_size(space.comm, sizes) / (pulse.anchors[-1] - pulse.anchors[0])
    diffusions = [each.form.diffusion for each in carried]
    least = min(float(d) if isinstance(d, Constant) else 0.0 for d in diffusions)
    by_diffusion = 2 * math.sqrt(rate * least) / transports.top_speed
    return max(rate / flow if flow else pulse.peak, by_diffusion)


def _grouped(values: Sequence[float], slow: float, width: float) -> dict[float, float]:
    places = np.arcsinh(np.array(values) / slow)
    levels: dict[float, float] = {}
    while (first := len(levels)) < len(values):
        last = int(np.searchsorted(places, places[first] + width, side="right")) - 1
        middle = slow * math.sinh((places[first] + places[last]) / 2)
        is_one = math.isclose(values[first], values[last], rel_tol=1e-15)
        levels |= dict.fromkeys(values[first : last + 1], values[first] if is_one else middle)
    return levels


def levels_of(values: Iterable[float], slow: float, wanted: float = math.inf) -> dict[float, float]:
    """The level of each value. Below `slow`, a value is a small part of the equation.

    There are more than `wanted` only where the sweeps would crawl with fewer.
    """
    ordered = sorted(set(values))
    for width in _WIDTHS:
        levels = _grouped(ordered, slow, width)
        if len(set(levels.values())) <= wanted:
            break
    return levels


def mixed(shares: Sequence[float] | np.ndarray, at_anchors: Sequence[Rows]) -> Rows:
    pairs = zip(shares, at_anchors, strict=True)
    first, *rest = (rows if share == 1 else share * rows for share, rows in pairs if share)
    return sum(rest, first)
