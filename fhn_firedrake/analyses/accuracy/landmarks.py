"""When and where a formula does something rare, as its own parts tell.

A stimulus that is both brief and local escapes any affordable sample of space and time together.
But the parts that vary in time alone can be sampled densely, and at the moments that they point to,
so can the space.
"""

import numpy as np
from numpy import ndarray

from .pointwise import Formula

_TIMES = 2**14
_MOST_MOMENTS, _MOST_PLACES = 24, 32
_BRIEF, _LOCAL = 0.25, 0.1  # shares of the samples, above which even ones find a thing


def finite(values: ndarray) -> ndarray:
    """As floats, with 0 at a pole. The discretisation refuses one that matters."""
    return np.where(np.isfinite(values), values, 0.0)


def _brief_states(switches: list[ndarray]) -> list[int]:
    """The middle sample of each combination that is brief, the briefest first."""
    packed = np.packbits(switches, axis=0)
    _, states, counts = np.unique(packed, return_inverse=True, return_counts=True, axis=1)
    brief = [each for each in np.argsort(counts, kind="stable") if counts[each] < _BRIEF * _TIMES]
    return [np.flatnonzero(states == each)[counts[each] // 2] for each in brief[:_MOST_MOMENTS]]


def rare_moments(formula: Formula, dimension: int, end: float) -> ndarray:
    """Those at which a part peaks, or the parts have a combination of signs that is brief."""
    times = end * (np.arange(_TIMES) + 0.5) / _TIMES
    switches, peaks = [], []
    for part in formula.parts(np.zeros((dimension, 1, 1)), times):
        if part.shape == times.shape:
            values = finite(part)
            switches.append(values > 0)
            for signed in (values, -values):
                highest = np.flatnonzero(signed == signed.max())
                if highest[0] > 0 and highest[-1] < _TIMES - 1:
                    peaks.append(highest[len(highest) // 2])
    chosen = (_brief_states(switches) if switches else []) + peaks
    return times[list(dict.fromkeys(chosen))[:_MOST_MOMENTS]]


def rare_places(formula: Formula, points: ndarray, moments: ndarray) -> ndarray:
    """Those of the points at which a part peaks at some moment, if it is far lower nearly
    everywhere else. The sharpest peaks come first."""
    shares: dict[int, float] = {}
    for moment in moments:
        for part in formula.parts(points, moment):
            if part.shape == points.shape[1:]:
                values = finite(part)
                middle = values.max() / 2 + values.min() / 2
                for place, is_beyond in (
                    (int(values.argmax()), values > middle),
                    (int(values.argmin()), values < middle),
                ):
                    if 0 < (share := is_beyond.mean()) < _LOCAL:
                        shares[place] = min(share, shares.get(place, 1))
    return points[:, sorted(shares, key=shares.__getitem__)[:_MOST_PLACES]]
