"""A flow's value at any point, by the finite elements that it was saved on."""

from itertools import product

import numpy as np
from numpy import ndarray

from ..problem.fields import SampledFlow
from .arrays import ROUNDING, boundary_facets, measures
from .grids import Cells
from .locating import locate, nearest_on
from .shapes import split_cells


class _Basis:
    """The Lagrange basis for some nodes. Its space is that of the lowest monomials which are
    independent on them: the complete, tensor or serendipity space that they are made for."""

    # Of the inversion of a curved cell's map.
    steps: int = 12  # a sound cell takes 1 to 4
    tolerance: float = 1e-11  # of the cell's size, and near what double precision reaches
    reach: float = 2.0  # in the reference cell: farther out a polynomial map means nothing
    chunk: int = 20_000  # points at a time, to bound the memory

    def __init__(self, nodes: ndarray) -> None:
        self._centre, count = nodes.mean(axis=0), len(nodes)
        places = max(len(np.unique(along.round(9))) for along in nodes.T)
        graded = sorted(
            product(range(places), repeat=nodes.shape[1]), key=lambda e: (sum(e), max(e))
        )
        spanned, chosen = np.empty((0, count)), []
        for exponents in graded:
            column = ((nodes - self._centre) ** exponents).prod(axis=1)
            rest = column - spanned.T @ (spanned @ column)
            rest -= spanned.T @ (spanned @ rest)
            if np.linalg.norm(rest) > 10 * ROUNDING.double * np.linalg.norm(column):
                spanned = np.vstack([spanned, rest / np.linalg.norm(rest)])
                chosen.append(exponents)
        self._exponents = np.array(chosen)
        self._coefficients = np.linalg.pinv(self._monomials(nodes), rcond=1e-14)

    def _monomials(self, at: ndarray, less: ndarray | int = 0) -> ndarray:
        return ((at - self._centre)[:, None] ** np.maximum(self._exponents - less, 0)).prod(axis=2)

    def values(self, at: ndarray) -> ndarray:
        return self._monomials(at) @ self._coefficients

    def slopes(self, at: ndarray) -> ndarray:
        """By point, direction and node."""
        steps = np.eye(at.shape[1], dtype=int)
        slopes = [self._monomials(at, step) * (self._exponents @ step) for step in steps]
        return np.stack(slopes, axis=1) @ self._coefficients

    def inverted(self, nodes: ndarray, points: ndarray, start: ndarray) -> tuple[ndarray, ndarray]:
        """Newton's method for each point's place in its reference cell, and if it found one."""
        at = start.clip(-self.reach, self.reach)
        offsets, sizes = nodes - points[:, None], np.ptp(nodes, axis=1).max(axis=1)
        for _ in range(self.steps):
            misses = self.values(at)[:, None] @ offsets
            if (is_found := np.abs(misses[:, 0]).max(axis=1) < self.tolerance * sizes).all():
                break
            steps = (misses @ np.linalg.pinv(self.slopes(at) @ offsets))[:, 0]
            at = np.where(is_found[:, None], at, (at - steps).clip(-self.reach, self.reach))
        return at, is_found


def flow_simplices(points: ndarray, cells: Cells) -> tuple[ndarray, ndarray]:
    """As `split_cells`, without the flat ones."""
    owners, corners = split_cells(cells.shape, cells.nodes, points, is_domain=True)
    places = points[cells.nodes[owners[:, None], corners]]
    cubes = np.ptp(places, axis=1).max(axis=1) ** cells.dimension
    is_solid = measures(places) > ROUNDING.single / 10 * cubes
    return owners[is_solid], corners[is_solid]


class Interpolant:
    """Points have as many coordinates as the cells have dimensions."""

    def __init__(self, flow: SampledFlow) -> None:
        self._flow, self._points = flow, flow.points[:, : flow.cells[0].dimension]
        parts = [flow_simplices(flow.points, cells) for cells in flow.cells]
        self._kinds = np.repeat(np.arange(len(parts)), [len(owners) for owners, _ in parts])
        self._owners, self._corners = map(np.concatenate, zip(*parts, strict=True))
        pairs = zip(flow.cells, parts, strict=True)
        self._simplices = np.concatenate([c.nodes[rows[:, None], at] for c, (rows, at) in pairs])

    def _located(self, points: ndarray) -> tuple[ndarray, ndarray]:
        """The values, and whether each point lies in a cell, be that straight or curved."""
        found, weights = locate(points, self._points[self._simplices])
        values = np.einsum("pi,pij->pj", weights, self._flow.values[self._simplices[found]])
        is_inside = weights.min(axis=1) >= -ROUNDING.single
        for kind, cells in enumerate(self._flow.cells):
            own = np.flatnonzero(self._kinds[found] == kind)
            if len(cells.reference) == cells.dimension + 1 or not len(own):
                continue
            basis, reference = _Basis(cells.reference), cells.reference
            whole = np.arange(len(reference))[None]
            outline = reference[split_cells(cells.shape, whole, reference, is_domain=True)[1]]
            for some in np.array_split(own, -(-len(own) // basis.chunk)):
                nodes = cells.nodes[self._owners[found[some]]]
                corners = reference[self._corners[found[some]]]
                start = np.einsum("pi,pij->pj", weights[some], corners)
                at, is_found = basis.inverted(self._points[nodes], points[some], start)
                depths = locate(at, outline)[1].min(axis=1)
                is_inside[some] |= is_found & (depths >= -ROUNDING.single)
                exact = np.einsum("pi,pij->pj", basis.values(at), self._flow.values[nodes])
                values[some[is_found]] = exact[is_found]
        return values, is_inside

    def at(self, points: ndarray) -> tuple[ndarray, ndarray, ndarray]:
        """A point outside takes the nearest value. It also gets its distance, and the extent of
        the facet there along each axis."""
        values, is_inside = self._located(points)
        distances, extents = np.zeros(len(points)), np.zeros(points.shape)
        if len(outside := np.flatnonzero(~is_inside)):
            facets = self._points[boundary_facets(self._simplices)]
            found, weights, distances[outside] = nearest_on(points[outside], facets)
            values[outside] = self._located(np.einsum("pi,pij->pj", weights, facets[found]))[0]
            extents[outside] = np.ptp(facets[found], axis=1)
        return values, distances, extents
