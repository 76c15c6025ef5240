"""The values of a pulse at which solvers are made. The sweeps take up the rest."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from firedrake import Constant

from ..linear.matrices import Rows
from ..parallel import largest_size
from ..system.operators import Operators

# A level serves values within about half its width of it, as a share. So much of the error is left
# by each sweep.
_WIDTHS = (0.25, 0.35, 0.5, 0.7)


def slow_pulse(operators: Operators, rate: float) -> float:
    """Below it, the flow is weaker than the mass or the diffusion, for any wave on the mesh."""
    space, pulse = operators.space, operators.pulse
    if pulse.is_steady or not operators.top_speed:
        return max(pulse.peak, 1.0)
    (low, _), *_, (high, _) = operators.matrices
    sizes = abs(space.over_mass(high) - space.over_mass(low)).sum(axis=1)
    flow = largest_size(space.comm, sizes) / (pulse.anchors[-1] - pulse.anchors[0])
    diffusions = [each.diffusion for each in operators.transports]
    least = min(float(d) if isinstance(d, Constant) else 0.0 for d in diffusions)
    by_diffusion = 2 * math.sqrt(rate * least) / operators.top_speed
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


def levels_of(values: Iterable[float], slow: float, wanted: int) -> dict[float, float]:
    """The level of each value. Below `slow`, the flow is a small part of the equation.

    There are more than `wanted` only where the sweeps would crawl with fewer.
    """
    ordered = sorted(set(values))
    for width in _WIDTHS:
        levels = _grouped(ordered, slow, width)
        if len(set(levels.values())) <= wanted:
            break
    return levels


def mixed(shares: Sequence[float] | np.ndarray, at_anchors: Sequence[Rows]) -> Rows:
    first, *rest = (
        rows if share == 1 else share * rows
        for share, rows in zip(shares, at_anchors, strict=True)
        if share
    )
    return sum(rest, first)
