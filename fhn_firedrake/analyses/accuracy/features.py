"""Samples a problem's data far more densely than its mesh and steps do.

Two levels can agree because both miss a thin feature, or because both put a jump in the same wrong
place. No comparison of them shows that.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...meshes.arrays import MeshArrays, corners_of, facets_across, rows_in
from ...problem.time import TimeGrid
from .data import Datum
from .landmarks import finite, rare_moments, rare_places

_SAMPLES, _LEAST_SAMPLES = 2**18, 32  # of a field in all, and in a cell
_MOMENTS, _PLACES = 5, 64  # at which a changing field is sampled, besides its landmarks
_RESOLVED, _ROUGH = 0.02, 0.05  # of a field's range
_BEYOND_DOUBT = 2  # times the threshold, which other samples of the same cells may just pass
_INSET = 1e-4
_INSTANT, _SWITCH = 1e-8, 0.01  # of a step, and of a field's range


def _spread(count: int, corners: int) -> ndarray:
    """Barycentric coordinates of points that fill a simplex evenly, and lie on no grid."""
    strides = np.sqrt([2.0, 3.0, 7.0])[: corners - 1]
    cube = np.outer(np.arange(1, count + 1), strides) % 1
    return np.diff(np.sort(cube, axis=1), axis=1, prepend=0, append=1)


def _samples(count: int, corners: int) -> ndarray:
    """With a point just inside each corner, which a jump that cuts off a sliver must part."""
    return np.vstack([_spread(count, corners), _INSET + (1 - corners * _INSET) * np.eye(corners)])


def _around(values: ndarray, simplices: ndarray) -> ndarray:
    """For each simplex, the greatest value of any that it touches."""
    at_vertices = np.full((simplices.max() + 1, *values.shape[1:]), -np.inf)
    for vertices in simplices.T:
        np.maximum.at(at_vertices, vertices, values)
    return at_vertices[simplices].max(axis=1)


def _range(values: ndarray) -> float:
    return max(np.ptp(values), 1e-6 * np.abs(values).max()) or 1.0


class _Marks(NamedTuple):
    """For each simplex: how far a feature is hidden in it, where 1 is the threshold; and how far
    its values are from a quadratic, over the field's range."""

    hidden: ndarray
    roughness: ndarray


def _fitted(values: ndarray, weights: ndarray) -> ndarray:
    """Over the points: the greatest and the least of the values, the same of their quadratic fit,
    and the greatest and the mean error of that."""
    values = finite(values)
    first, second = np.triu_indices(weights.shape[1])
    quadratics = np.linalg.qr(weights[:, first] * weights[:, second])[0]
    fits = values @ quadratics @ quadratics.T
    errors = np.abs(values - fits)
    extremes = [extreme(each, axis=2) for each in (values, fits) for extreme in (np.max, np.min)]
    return np.array([*extremes, errors.max(axis=2), errors.mean(axis=2)])


def _marks(batches: Iterable[ndarray], weights: ndarray, simplices: ndarray) -> _Marks:
    """From batches of values by simplex, by sampled time or place, and by point.

    A feature is hidden if it reaches beyond all that the quadratic fits nearby take on, by much
    more than the mean error of those. A jump does not, since one side of it fills the cells nearby.
    """
    fitted = np.concatenate([_fitted(values, weights) for values in batches], axis=2)
    highest, lowest, highest_fit, lowest_fit, greatest_error, mean_error = fitted
    size = _range(fitted[:2])
    above = highest - _around(highest_fit, simplices)
    below = -lowest - _around(-lowest_fit, simplices)
    least = np.maximum(2 * _around(mean_error, simplices), _ROUGH * size)
    return _Marks((np.maximum(above, below) / least).max(axis=1), greatest_error.max(axis=1) / size)


def _simplices(datum: Datum, mesh: MeshArrays) -> ndarray:
    return mesh.cells if datum.side is None else mesh.sides[datum.side]


def _moments(datum: Datum, mesh: MeshArrays, end: float) -> ndarray:
    if not datum.changes:
        return np.array([datum.time or 0])
    rare = rare_moments(datum.formula, mesh.points.shape[1], end)
    return np.append(end * _spread(_MOMENTS, 2)[:, 0], rare)


def _points(mesh: MeshArrays, simplices: ndarray, moments: int) -> tuple[ndarray, ndarray]:
    """By coordinate, simplex and sample; and the samples' barycentric coordinates."""
    count = max(_SAMPLES // len(simplices) // moments, _LEAST_SAMPLES)
    weights = _samples(count, simplices.shape[1])
    return (weights @ corners_of(mesh, simplices)).transpose(2, 0, 1), weights


def _places(datum: Datum, mesh: MeshArrays, moments: ndarray) -> ndarray:
    simplices = _simplices(datum, mesh)
    chosen = simplices[(len(simplices) * _spread(_PLACES, 2)[:, 0]).astype(int)]
    inside = _spread(2 * _PLACES, chosen.shape[1])[::-2]
    even = np.einsum("pk,pkd->dp", inside, corners_of(mesh, chosen))
    points = _points(mesh, simplices, len(moments))[0].reshape(len(even), -1)
    return np.hstack([even, rare_places(datum.formula, points, moments)])


def _in_space(datum: Datum, mesh: MeshArrays, moments: ndarray) -> _Marks:
    simplices = _simplices(datum, mesh)
    points, weights = _points(mesh, simplices, len(moments))
    # A few moments at a time, since a large mesh has many more samples than the usual number.
    batches = np.array_split(moments[:, None], math.ceil(len(moments) / _MOMENTS))
    values = (datum.formula.at(points[:, :, None], batch) for batch in batches)
    found = _marks(values, weights, simplices)
    if datum.side is None:
        return found
    facets = facets_across(mesh.cells).reshape(-1, simplices.shape[1])
    places = rows_in(facets, np.sort(simplices, axis=1)).reshape(mesh.cells.shape)
    return _Marks(*(np.append(each, 0)[places].max(axis=1) for each in found))


def _in_time(datum: Datum, places: ndarray, time: TimeGrid) -> _Marks:
    weights = _samples(max(_SAMPLES // _PLACES // time.steps, _LEAST_SAMPLES), 2)
    steps = np.arange(time.steps)[:, None] + np.arange(2)
    times = time.step * (steps @ weights.T)[:, None]
    return _marks([datum.formula.at(places[:, None, :, None], times)], weights, steps)


def _switches_early(datum: Datum, places: ndarray, time: TimeGrid) -> bool:
    ends = np.array(time.times[1:]) - [[0.0], [_INSTANT * time.step]]
    values = finite(datum.formula.at(places[:, :, None, None], ends))
    return np.ptp(values, axis=1).max() > _SWITCH * _range(values)


@dataclass(frozen=True)
class Findings:
    """By cell or by step: where a feature is `hidden`, and where the data are `rough`, as across a
    jump. `keys` names the data that are hidden beyond doubt.

    Those `switching_early` jump at the end of a step, and have their new value there already. The
    step takes that for its own, which is an error of first order.
    """

    hidden: ndarray
    rough: ndarray
    keys: list[str]
    switching_early: list[str] = field(default_factory=list)


class Features:
    """Not collective. Once it `settles` on a level, the data that are resolved there are left out,
    so every later level must have its vertices and times."""

    def __init__(self, data: list[Datum], end: float) -> None:
        self._end, self._changing = end, [datum for datum in data if datum.changes]
        self._open = {"space": data, "time": self._changing}
        self._moments: dict[Datum, ndarray] = {}
        self._places: dict[Datum, ndarray] = {}

    def _moments_of(self, datum: Datum, mesh: MeshArrays) -> ndarray:
        if datum not in self._moments:
            self._moments[datum] = _moments(datum, mesh, self._end)
        return self._moments[datum]

    def _places_of(self, datum: Datum, mesh: MeshArrays) -> ndarray:
        if datum not in self._places:
            self._places[datum] = _places(datum, mesh, self._moments_of(datum, mesh))
        return self._places[datum]

    def _findings(
        self, direction: str, size: int, sampled: Callable[[Datum], _Marks], settles: bool
    ) -> Findings:
        marks = {datum: sampled(datum) for datum in self._open[direction]}
        if settles:
            self._open[direction] = [d for d in marks if marks[d].roughness.max() > _RESOLVED]
        keys = [datum.key for datum in marks if marks[datum].hidden.max() > _BEYOND_DOUBT]
        hidden, roughness = np.max([np.zeros((2, size)), *map(np.array, marks.values())], axis=0)
        return Findings(hidden > 1, roughness > _ROUGH, list(dict.fromkeys(keys)))

    def in_space(self, mesh: MeshArrays, *, settles: bool = False) -> Findings:
        def sampled(datum: Datum) -> _Marks:
            return _in_space(datum, mesh, self._moments_of(datum, mesh))

        return self._findings("space", len(mesh.cells), sampled, settles)

    def in_time(self, mesh: MeshArrays, time: TimeGrid, *, settles: bool = False) -> Findings:
        def sampled(datum: Datum) -> _Marks:
            return _in_time(datum, self._places_of(datum, mesh), time)

        found = self._findings("time", time.steps, sampled, settles)
        early = (d for d in self._changing if _switches_early(d, self._places_of(d, mesh), time))
        return replace(found, switching_early=list(dict.fromkeys(datum.key for datum in early)))
