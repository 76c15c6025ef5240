"""Finds what a formula does between the nodes, by branch and bound on its ranges.

A simplex is a cell, a facet or a piece of the time, given by its corners' coordinates.
"""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from ..fem.lagrange import lattice
from ..meshes.arrays import measures
from ..meshes.bisection import corner_pairs
from .parts import Part


def shrunk(simplices: ndarray, share: float) -> ndarray:
    return simplices + share * (simplices.mean(axis=1, keepdims=True) - simplices)


def _halves(simplices: ndarray) -> ndarray:
    """Across the longest edge. The two of each follow each other."""
    pairs, rows = corner_pairs(simplices.shape[1]), np.arange(len(simplices))
    a, b = pairs[np.square(np.diff(simplices[:, pairs], axis=2)).sum(axis=(2, 3)).argmax(axis=1)].T
    halves = np.stack([simplices, simplices], axis=1)
    halves[rows, 0, a] = halves[rows, 1, b] = (simplices[rows, a] + simplices[rows, b]) / 2
    return halves.reshape(-1, *simplices.shape[1:])


def _samples(part: Part, simplices: ndarray, margin: float) -> ndarray:
    """At ten points or so in each, in order."""
    corners = simplices.shape[1]
    points = lattice(corners, {2: 6, 3: 3, 4: 2}[corners]) @ shrunk(simplices, margin)
    return np.sort(np.nan_to_num(part.at(points), posinf=0, neginf=0), axis=1)


@dataclass(frozen=True)
class Scan:
    least_jump: float = 1e-4  # of a part's range
    least_peak: float = 1e-2  # likewise; a lower one is left to the error estimate
    most_simplices: int = 50_000  # in a search; beyond them, those with the widest ranges go on
    halvings: int = 54  # down to the rounding of a double
    margin: float = 0.3  # of a simplex, which keeps samples as far from its facets as quadrature is

    def _widest(self, widths: ndarray) -> ndarray:
        return np.sort(np.argsort(-widths, kind="stable")[: self.most_simplices])

    def jumps(self, part: Part, segments: ndarray, depth: int) -> tuple[ndarray, ndarray]:
        """The segments that have one, each as often as it has, and short pieces of them that hold
        it. Two jumps are told apart if `depth` halvings part them."""
        owners, values = np.arange(len(segments)), _samples(part, segments, 0)
        least = self.least_jump * (np.ptp(values) if not part.is_condition else 1)
        for _ in range(depth):
            (low, high), may_jump = part.over(segments)
            some = np.flatnonzero(may_jump & ~(high - low <= least))
            some = some[self._widest((high - low)[some])]
            segments, owners = _halves(segments[some]), owners[some].repeat(2)
        has_one = np.abs(np.diff(part.at(segments)))[:, 0] > least
        return owners[has_one], segments[has_one]

    def located(self, part: Part, brackets: ndarray) -> ndarray:
        """The place of the jump in each segment, by bisection."""
        for _ in range(self.halvings):
            changes = np.abs(np.diff(part.at(halves := _halves(brackets)))).reshape(-1, 2)
            brackets = halves[2 * np.arange(len(changes)) + changes.argmax(axis=1)]
        return brackets.mean(axis=1)

    def hidden(self, part: Part, simplices: ndarray, vertices: ndarray) -> ndarray:
        """Whether each has a peak of twice the height that samples in it and around it show."""
        samples = _samples(part, simplices, self.margin)
        # The extreme ones are left out, as one may hit a peak by chance.
        around = np.full((vertices.max() + 1, 2), -np.inf)
        np.maximum.at(around, vertices, np.column_stack([-samples[:, 1], samples[:, -2]])[:, None])
        low, high = around[vertices].max(axis=1).T * [[-1], [1]]
        height = high - low + self.least_peak * np.abs(samples).max()
        low, high = low - height, high + height
        pieces, owners = shrunk(simplices, self.least_peak), np.arange(len(simplices))
        found = np.zeros(len(simplices), dtype=bool)
        for _ in range(self.halvings):
            least, most = part.over(pieces)[0]
            excess = np.fmax(most - high[owners], low[owners] - least)
            if not len(some := np.flatnonzero((excess > 0) & ~found[owners])):
                break
            some = some[self._widest(excess[some])]
            pieces, owners = _halves(pieces[some]), owners[some].repeat(2)
            values = part.at(pieces.mean(axis=1))
            found[
                owners[np.isfinite(values) & ((values > high[owners]) | (values < low[owners]))]
            ] = True
        return found

    def too_rough(self, condition: Part, simplices: ndarray, tolerance: float) -> ndarray:
        """Those that its boundary crosses, while they are too large for their quadrature errors to
        be within this share of either side. The errors are taken to be of random sign."""
        samples, volumes = _samples(condition, simplices, self.least_peak), measures(simplices)
        crossed = volumes * (samples[:, 0] != samples[:, -1])
        inside = float(volumes @ samples.mean(axis=1))
        if np.linalg.norm(crossed) <= tolerance * min(inside, volumes.sum() - inside):
            return np.zeros(len(simplices), dtype=bool)
        return crossed > 0.3 * crossed.max()
