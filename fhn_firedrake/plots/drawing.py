"""Draws P1 DG fields, given as the vertices of each cell and the values at them."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import Collection, QuadMesh
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation
from numpy import ndarray

from ..meshes.locating import locate
from ..runs.files import atomically

Sharing = bool | Literal["row", "col"]
_VISIBLE = 0.01  # of a field's largest value
_SAMPLES = 600
_MAX_LABEL = 30
_ABOUT_AS_WELL = 0.75
VERY_LONG = 8.5  # times its width: such a domain is stretched, as it would be too thin to read


def new_figure(
    width: float,
    height: float,
    rows: int = 1,
    columns: int = 1,
    *,
    sharex: Sharing = False,
    sharey: Sharing = False,
) -> tuple[Figure, ndarray]:
    """The figure, and its axes as a two-dimensional array."""
    figure = Figure(figsize=(width, height), layout="constrained", dpi=150)
    return figure, figure.subplots(rows, columns, squeeze=False, sharex=sharex, sharey=sharey)


def legible(name: str) -> str:
    """A letter that the font lacks is given by its code, since empty boxes all look alike."""
    font = get_font(findfont(FontProperties()))
    text = "".join(c if font.get_char_index(ord(c)) else ascii(c)[1:-1] for c in name)
    return text if len(text) <= _MAX_LABEL else text[: _MAX_LABEL - 1] + "…"


def save_figure(figure: Figure, path: Path) -> None:
    with atomically(path) as temporary:
        figure.savefig(temporary)


def png_bytes(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


def largest(fields: Sequence[ndarray]) -> float:
    return max(float(np.abs(field).max()) for field in fields) or 1.0


def active_span(cells: ndarray, fields: Sequence[ndarray], axis: int = 0) -> tuple[float, float]:
    """The range of a coordinate in which anything happens. A long channel is mostly at rest."""
    x = cells[:, :, axis].ravel()
    active = np.any([np.abs(field) > _VISIBLE * largest([field]) for field in fields], axis=0)
    width = np.ptp(cells[:, :, int(axis == 0)]) if cells.shape[2] > 1 else np.ptp(x) / 20
    if not active.any() or np.ptp(x) < VERY_LONG * width:
        return x.min(), x.max()
    margin = max(0.05 * np.ptp(x[active]), width / 2)
    return max(x[active].min() - margin, x.min()), min(x[active].max() + margin, x.max())


def draw_field(
    axes: Axes, cells: ndarray, field: ndarray, limit: float, signed: bool = True
) -> Collection:
    """A signed colour map is centred on 0. Outside the domain it is grey."""
    points = cells.reshape(-1, 2)
    triangles = Triangulation(points[:, 0], points[:, 1], np.arange(len(points)).reshape(-1, 3))
    axes.set_facecolor("0.75")
    axes.set_ylim(points[:, 1].min(), points[:, 1].max())
    colours, lowest = ("RdBu_r", -limit) if signed else ("magma_r", 0)
    return axes.tripcolor(
        triangles, field, shading="gouraud", cmap=colours, vmin=lowest, vmax=limit, rasterized=True
    )


def draw_history(
    axes: Axes, cells: ndarray, edges: ndarray, fields: Sequence[ndarray], limit: float
) -> QuadMesh:
    """Fields of an interval in the x-t plane. Each fills the time between two `edges`."""
    parts = max(1, _SAMPLES // len(cells))
    order = cells.min(axis=(1, 2)).argsort()
    x = cells[order, :, 0]
    values = np.reshape(fields, (len(fields), -1, 2))[:, order]
    places = x.min(axis=1)[:, None] + np.ptp(x, axis=1)[:, None] * np.arange(parts + 1) / parts
    shares = ((places[:, 1:] + places[:, :-1]) / 2 - x[:, :1]) / np.diff(x)
    samples = (values[..., :1] + shares * np.diff(values)).reshape(len(fields), -1)
    bounds = np.append(places[:, :-1], x.max())
    return axes.pcolormesh(
        bounds, edges, samples, cmap="RdBu_r", vmin=-limit, vmax=limit, rasterized=True
    )


def label_column(
    image: Collection, column: ndarray, title: str, span: tuple[float, float], along: str = "$x_1$"
) -> None:
    """Gives a column of maps one colour bar above, and the x1 axis below."""
    bar = column[0].figure.colorbar(image, ax=list(column), location="top", aspect=25, shrink=0.9)
    bar.set_label(title, fontsize=12)
    bar.locator = MaxNLocator(5, symmetric=True)
    column[-1].set(xlabel=along, xlim=span)


def panel_shape(
    cells: ndarray, span: tuple[float, float], width: float
) -> tuple[float, float, Literal["equal", "auto"]]:
    """A map's width and height in inches, and its aspect. It is at most `width` wide."""
    ratio = float(np.ptp(cells[..., 1]) / (span[1] - span[0]))
    if not 1 / VERY_LONG <= ratio <= VERY_LONG:
        return (width, 0.95, "auto") if ratio < 1 else (width / 2, 3.0, "auto")
    height = min(width * ratio, 3.0)
    return max(height / ratio, width / 2), max(height, 0.6), "equal"


class Line:
    """Samples fields along an axis, through a point."""

    def __init__(
        self, cells: ndarray, axis: int, point: ndarray, span: tuple[float, float]
    ) -> None:
        self.axis, self.point, self.span = axis, point, span
        self.positions = np.linspace(*span, _SAMPLES)
        samples = np.tile(point, (_SAMPLES, 1))
        samples[:, axis] = self.positions
        self._cells, self._weights = locate(samples, cells)
        self._weights[self._weights.min(axis=1) < -1e-6] = np.nan

    def __call__(self, field: ndarray) -> ndarray:
        return (field.reshape(-1, self._weights.shape[1])[self._cells] * self._weights).sum(axis=1)

    @property
    def label(self) -> str:
        fixed = (
            f"$x_{i + 1}$ = {round(x, 4) + 0:.3g}"
            for i, x in enumerate(self.point)
            if i != self.axis
        )
        place = f"   (at {', '.join(fixed)})" if len(self.point) > 1 else ""
        return f"$x_{self.axis + 1}${place}"


def middle(cells: ndarray) -> ndarray:
    """Just off the middle of the domain's extent, where a mesh line would give two values."""
    points = cells.reshape(-1, cells.shape[2])
    return points.min(axis=0) + (0.5 + 1e-6) * np.ptp(points, axis=0)


def line_through(cells: ndarray, fields: Sequence[ndarray]) -> Line:
    """The line on which the fields vary most, among those along an axis through the domain's
    middle or through a peak. Of lines that do about as well, x1's and the middle's win."""
    through = [middle(cells)]
    for field in (max(fields, key=np.ptp), fields[-1]):
        departure = np.abs(field - np.median(field)).reshape(cells.shape[:2]).sum(axis=1)
        through.append(cells[departure.argmax()].mean(axis=0))
    spans = [active_span(cells, fields, axis) for axis in range(cells.shape[2])]
    lines = (Line(cells, axis, point, span) for point in through for axis, span in enumerate(spans))
    varying = [field for field in fields if np.ptp(field) > 1e-9 * largest([field])]

    def seen(line: Line) -> float:
        samples = (
            (values[np.isfinite(values)], field) for field in varying for values in [line(field)]
        )
        return sum(np.ptp(values) / np.ptp(field) for values, field in samples if len(values))

    scored = [(seen(line), line) for line in lines]
    best = max(score for score, _ in scored)
    return next(line for score, line in scored if score >= _ABOUT_AS_WELL * best)
