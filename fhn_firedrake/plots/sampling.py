"""Samples P1 DG fields, given as the vertices of each cell and the values at them, for drawing."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from PIL import Image, ImageDraw

from ..meshes.arrays import to_barycentric
from ..meshes.locating import locate
from .lettering import coordinate, stated, with_unit

Span = tuple[float, float]
VERY_LONG = 8.5  # times its width: such a domain is stretched, as it would be too thin to read


@dataclass(frozen=True)
class Sampling:
    points: int = 1000  # along a line: about the pixels of the widest panel
    visible: float = 0.01  # of a field's largest value: less changes no colour that the eye sees
    rounding: float = 1e-9  # of a field's size: the solvers leave this much in a constant
    off_centre: float = 1e-6  # of the extent: on a mesh line a DG field has two values
    about_as_well: float = 0.75  # a plainer line is worth missing a quarter of the variation


SAMPLING = Sampling()


def varies(field: ndarray) -> bool:
    return bool(np.ptp(field) > SAMPLING.rounding * np.abs(field).max())


def active_span(cells: ndarray, departures: Sequence[ndarray], axis: int = 0) -> Span:
    """The range of a coordinate in which any field departs from rest, as a long channel does only
    in part."""
    x, sizes = cells[:, :, axis].ravel(), map(np.abs, departures)
    active = np.any([size > SAMPLING.visible * size.max() for size in sizes], axis=0)
    width = np.ptp(cells[:, :, int(axis == 0)]) if cells.shape[2] > 1 else np.ptp(x) / 20
    if not active.any() or np.ptp(x) < VERY_LONG * width:
        return x.min(), x.max()
    margin = max(np.ptp(x[active]) / 20, width / 2)
    return max(x[active].min() - margin, x.min()), min(x[active].max() + margin, x.max())


def painted(triangles: ndarray, size: tuple[int, int]) -> ndarray:
    """By row and column, the index of the triangle on a pixel, or -1. Corners are in pixels."""
    image = Image.new("I", size, -1)
    pen = ImageDraw.Draw(image)
    for index, corners in enumerate(triangles.reshape(len(triangles), -1).tolist()):
        pen.polygon(corners, fill=index)
    return np.asarray(image)


class Raster:
    """Samples fields of triangles at the pixels of a map. They are NaN outside the domain."""

    def __init__(self, cells: ndarray, span: Span, size: tuple[int, int]) -> None:
        low, high = np.transpose([span, (cells[..., 1].min(), cells[..., 1].max())])
        self.extent = low[0], high[0], low[1], high[1]
        corners = (cells - low) / (high - low) * size
        owners = painted(corners, size)
        self._is_inside = owners >= 0
        rows, columns = np.nonzero(self._is_inside)
        centres = np.column_stack([columns + 0.5, rows + 0.5, np.ones(len(rows))])
        owners = owners[self._is_inside]
        # A pixel on a cell's edge may have its centre just outside.
        weights = np.einsum("pi,pij->pj", centres, to_barycentric(corners)[owners]).clip(0)
        self._weights = weights / weights.sum(axis=1, keepdims=True)
        self._nodes = 3 * owners[:, None] + np.arange(3)

    def __call__(self, field: ndarray) -> ndarray:
        image = np.full(self._is_inside.shape, np.nan)
        image[self._is_inside] = np.einsum("pi,pi->p", field[self._nodes], self._weights)
        return image


class Line:
    """Samples fields along an axis, through a point. They are NaN outside the domain."""

    def __init__(self, cells: ndarray, axis: int, point: ndarray, span: Span) -> None:
        self.axis, self.point, self.span = axis, point, span
        self._size = float(np.ptp(cells, axis=(0, 1)).max())
        self.positions = np.linspace(*span, SAMPLING.points)
        samples = np.tile(point, (SAMPLING.points, 1))
        samples[:, axis] = self.positions
        self._cells, self._weights = locate(samples, cells)
        self._weights[self._weights.min(axis=1) < -SAMPLING.off_centre] = np.nan

    def __call__(self, field: ndarray) -> ndarray:
        return (field.reshape(-1, self._weights.shape[1])[self._cells] * self._weights).sum(axis=1)

    def label(self, unit: str = "") -> str:
        fixed = ", ".join(
            position(i, x, self._size, unit) for i, x in enumerate(self.point) if i != self.axis
        )
        return with_unit(coordinate(self.axis), unit) + f",  at {fixed}" * bool(fixed)


def position(axis: int, value: float, size: float, unit: str) -> str:
    """In a picture of this size, less than a pixel is 0."""
    return stated(coordinate(axis), value if abs(value) > size / SAMPLING.points else 0, unit, 3)


def middle(cells: ndarray) -> ndarray:
    return cells.min(axis=(0, 1)) + (0.5 + SAMPLING.off_centre) * np.ptp(cells, axis=(0, 1))


def peak(cells: ndarray, field: ndarray) -> ndarray:
    """The centre of the cell in which the field is farthest from its median."""
    departure = np.abs(field - np.median(field)).reshape(cells.shape[:2]).sum(axis=1)
    return cells[departure.argmax()].mean(axis=0)


def line_through(cells: ndarray, departures: Sequence[ndarray]) -> Line:
    """The line on which the fields vary most, among those along an axis through the domain's
    middle or through a peak. Of lines that do about as well, x1's and the middle's win."""
    through = middle(cells), peak(cells, max(departures, key=np.ptp)), peak(cells, departures[-1])
    spans = [active_span(cells, departures, axis) for axis in range(cells.shape[2])]
    lines = [Line(cells, axis, point, span) for point in through for axis, span in enumerate(spans)]
    lines = [line for line in lines if np.isfinite(line(departures[0])).any()]
    varying = [field / np.ptp(field) for field in departures if varies(field)]

    def seen(line: Line) -> float:
        return sum(np.nanmax(values) - np.nanmin(values) for values in map(line, varying))

    scores = np.array(list(map(seen, lines)))
    return lines[(scores >= SAMPLING.about_as_well * scores.max()).argmax()]
