"""The cells, the degree and the steps that follow those whose error is too large."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy import ndarray

from ..meshes.arrays import MeshArrays
from ..meshes.bisection import edges_of
from ..meshes.refining import in_order
from ..problem.steps import Steps

_TIES = 1e-6  # indicators that differ by less are equal but for rounding, and so for the ranks


def bulk(indicators: ndarray, share: float) -> ndarray:
    """The fewest that make up this share of the sum (Dörfler 1996)."""
    ordered = np.sort(indicators)[::-1]
    count = np.searchsorted(ordered.cumsum(), share * ordered.sum())
    return indicators >= (1 - _TIES) * ordered[min(count, len(ordered) - 1)]


@dataclass(frozen=True)
class Refinement:
    """`kept` is the share of an error that is to be left."""

    aim: float = 0.4  # of the accuracy, in each direction, which leaves room for a miss
    for_space: float = 0.7  # an error that may stay, since shorter steps are the cheaper way
    lead: float = 0.05  # of the error in space: one in time that is less can wait
    shares: tuple[float, float] = 0.8, 0.98  # the least and the most of the indicators to split
    spread: float = 0.04  # of the edges, for each degree: to split more costs what a degree does
    least_kept: float = 1 / 12  # while the degree rises too, which changes the error in time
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
        indicators for each. The counts are 2^k or 3 2^k, so that there are few lengths to factor
        for."""
        steps = self._graded(steps, bends := bends.reshape(-1, 2).sum(axis=1))
        parts, order = np.array(steps.parts), steps.tableau.order
        errors = np.add.reduceat(bends, parts.cumsum() - parts)
        by_length = np.diff(steps.edges) * (np.diff(steps.edges) / parts) ** order
        errors = errors / (errors.sum() or 1) + self.background * by_length / by_length.sum()
        errors *= np.less(steps.edges[:-1], intervals)
        errors /= errors.sum()
        factors = (errors / parts) ** (1 / (order + 1))
        factors *= ((factors * parts).sum() / kept) ** (1 / order)
        wanted = parts * np.clip(np.round(factors, 6), 1, self.most_parts)
        counts = np.sort(
            np.outer([1, 3], 2 ** np.arange(2 + math.ceil(math.log2(wanted.max())))), None
        )
        parts = np.where(wanted > parts, counts[np.searchsorted(counts, wanted)], parts)
        return replace(steps, parts=tuple(parts.tolist()))
