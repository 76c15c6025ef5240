"""The cells, the degree and the steps that follow those whose error is too large."""

from dataclasses import dataclass, replace
from itertools import pairwise, starmap

import numpy as np
from numpy import ndarray

from ..meshes.arrays import MeshArrays
from ..meshes.bisection import edges_of
from ..meshes.refining import in_order
from ..problem.steps import Steps

_TIES = 1e-6  # indicators that differ by less are equal but for rounding, and so for the ranks
_COUNTS = np.sort(np.outer([1, 3], 2 ** np.arange(30)), None)


def bulk(indicators: ndarray, share: float) -> ndarray:
    """The fewest that make up this share of the sum (Dörfler 1996)."""
    ordered = np.sort(indicators)[::-1]
    count = np.searchsorted(ordered.cumsum(), share * ordered.sum())
    return indicators >= (1 - _TIES) * ordered[min(count, len(ordered) - 1)]


def _shared_count(wanted: float, span: float) -> int:
    """For a piece of this length. Steps are the grid's over 2^k or 3 2^k where they can be, so that
    there are few lengths to factor for."""
    counts = np.round(_COUNTS * span, 6)
    counts = counts[(counts % 1 == 0) & (wanted <= counts) & (counts < 2 * wanted)]
    return int(counts[0] if len(counts) else _COUNTS[np.searchsorted(_COUNTS, wanted)])


@dataclass(frozen=True)
class Refinement:
    """`kept` is the share of an error that is to be left."""

    aim: float = 0.4  # of the accuracy, in each direction, which leaves room for a miss
    for_space: float = 0.7  # an error that may stay, since shorter steps are the cheaper way
    lead: float = 0.05  # of the error in space: one in time that is less can wait
    shares: tuple[float, float] = 0.8, 0.98  # the least and the most of the indicators to split
    spread: float = 0.1  # of the edges, for each degree: to split more costs what a degree does
    least_kept: float = 1 / 12  # while the degree rises too, which changes the error in time
    least_parts: float = 1.15  # times as many steps: to spare fewer leaves under twice the aim
    most_parts: float = 4.0  # times as many steps at once, as an order holds only near the limit
    background: float = 0.1  # times the bends goes by the length: a smooth step may be sensitive

    def edges(
        self, mesh: MeshArrays, indicators: ndarray, kept: float
    ) -> tuple[MeshArrays, ndarray, float]:
        """The mesh in an order that no ranks change, its edges to split, and their share of all."""
        edges, labels = edges_of(mesh.cells)
        chosen = bulk(
            np.bincount(labels.ravel(), indicators.ravel()), float(np.clip(1 - kept, *self.shares))
        )
        ordered, _, numbers = in_order(mesh)
        own = np.sort(numbers[edges[chosen]], axis=1)
        return ordered, own[np.lexsort(own.T)], float(chosen.mean())

    def is_spread(self, share: float, kept: float, degree: int) -> bool:
        """Whether a degree is cheaper than to split this share of the edges, as often as it takes
        if each time leaves a quarter."""
        rounds = self.spread * degree / share
        return rounds < 1 or kept < 0.25**rounds

    def _graded(self, steps: Steps, bends: ndarray) -> Steps:
        """A piece's first step becomes a piece of its own if most of the error is there, as in the
        layer after a jump. So the steps can shrink geometrically toward it."""
        edges, parts, first = [0.0], list[int](), 0
        for (start, end), count in zip(pairwise(steps.edges), steps.parts, strict=True):
            if count > 2 and 2 * bends[first] > bends[first : first + count].sum():
                edges += [start + (end - start) / count, end]
                parts += [1, count - 1]
            else:
                edges.append(end)
                parts.append(count)
            first += count
        return replace(steps, edges=tuple(edges), parts=tuple(parts))

    def steps(self, steps: Steps, bends: ndarray, kept: float, intervals: int) -> Steps:
        """With the error spread evenly over those of the first `intervals`. `bends` has two
        indicators for each."""
        given, is_early = steps, np.less(steps.intervals, intervals)
        steps = self._graded(given, bends := bends.reshape(-1, 2).sum(axis=1) * is_early)
        # Where one step has most of the bends, the others wait until it is mended.
        background = self.background * (2 * bends.max() <= bends.sum())
        parts, order = np.array(steps.parts), steps.tableau.order
        errors = np.add.reduceat(bends, parts.cumsum() - parts)
        by_length = np.diff(steps.edges) * (np.diff(steps.edges) / parts) ** order
        by_length *= np.less(steps.edges[:-1], intervals) / by_length.sum()
        errors = errors / (errors.sum() or 1) + background * by_length
        errors /= errors.sum()
        factors = (errors / parts) ** (1 / (order + 1))
        factors *= ((factors * parts).sum() / kept) ** (1 / order)
        wanted = parts * np.clip(np.round(factors, 6), 1, self.most_parts)
        if not (is_long := wanted > self.least_parts * parts).any():
            return given
        pieces = zip(wanted[is_long], np.diff(steps.edges)[is_long], strict=True)
        parts[is_long] = list(starmap(_shared_count, pieces))
        return replace(steps, parts=tuple(parts.tolist()))
