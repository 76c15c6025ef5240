"""What all figures share: their making and saving, colour scales, and the shape of a map."""

import io
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator
from numpy import ndarray

from ..runs.files import atomically
from .lettering import as_typed
from .sampling import VERY_LONG, Raster, Span, varies

DPI = 150  # sharp on a screen, at under a megabyte for a figure
LETTERS_PER_INCH = 11  # on average, at Matplotlib's default size
MOST_EDGES = 30_000  # cells; the edges of more would hide their colours
PLAIN_POWERS = (-3, 4)  # of ten; beyond these, ticks share a factor and so stay short


def blank_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained", dpi=DPI)


def new_figure(
    width: float, height: float, rows: int = 1, columns: int = 1, **sharing: Any
) -> tuple[Figure, ndarray]:
    """The figure, and its axes as a two-dimensional array."""
    figure = blank_figure(width, height)
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def settle(figure: Figure) -> None:
    """Makes its layout now, for good."""
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    figure.set_layout_engine(None)


def save_figure(figure: Figure, path: Path) -> None:
    settle(figure)  # or it would be drawn twice
    with atomically(path) as temporary:
        figure.savefig(temporary)


def png_bytes(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


def extremes(fields: Sequence[ndarray]) -> ndarray:
    return np.array([min(field.min() for field in fields), max(field.max() for field in fields)])


def limits(fields: Sequence[ndarray]) -> Span:
    """The least and the greatest value. A constant gets a tenth of itself to either side."""
    low, high = ends = extremes(fields)
    room = 0.0 if varies(ends) else abs(high) / 10 or 1.0
    return low - room, high + room


def colour_scale(fields: Sequence[ndarray], *, is_centred: bool = False) -> ScalarMappable:
    """It spans the data. That of a control is centred on 0, which is white."""
    if not is_centred:
        return ScalarMappable(Normalize(*limits(fields)), "viridis")
    largest = np.abs(extremes(fields)).max() or 1.0
    return ScalarMappable(Normalize(-largest, largest), "RdBu_r")


def _round_ticks(intervals: float) -> MaxNLocator:
    """Unlike the default ones, they stay the same when the layout changes."""
    return MaxNLocator(np.clip(round(intervals), 2, 7), steps=[1, 2, 5, 10])


def draw_bar(
    place: Axes, fields: Sequence[ndarray], title: str, *, is_centred: bool = False
) -> ScalarMappable:
    """Gives the scale that the fields share. A constant's has its value as the only tick."""
    scale, values = colour_scale(fields, is_centred=is_centred), extremes(fields)
    letters = round(LETTERS_PER_INCH * place.bbox.width / DPI)
    ticks = _round_ticks(letters / 4.5) if varies(values) else values[:1]
    place.set_axis_off()
    axes = place.inset_axes((0.08, 0, 0.84, 1))  # leaves room for the labels at its ends
    place.figure.colorbar(scale, axes, orientation="horizontal", ticks=ticks)
    axes.ticklabel_format(axis="x", scilimits=PLAIN_POWERS)
    as_typed(axes.set_title(textwrap.fill(title, letters), fontsize=11, y=1))
    return scale


def draw_field(axes: Axes, raster: Raster, field: ndarray, scale: ScalarMappable) -> AxesImage:
    """Outside the domain it is grey."""
    axes.set_facecolor("0.75")
    image = axes.imshow(raster(field), scale.cmap, origin="lower", aspect="auto")
    image.set(extent=raster.extent, norm=scale.norm, interpolation="nearest")
    return image


@dataclass(frozen=True)
class PanelShape:
    """Of a map, in inches."""

    width: float
    height: float
    aspect: Literal["equal", "auto"]

    @property
    def pixels(self) -> tuple[int, int]:
        return round(DPI * self.width), round(DPI * self.height)


def panel_shape(points: ndarray, span: Span, width: float) -> PanelShape:
    """It is at most `width` wide."""
    ratio = float(np.ptp(points[..., 1]) / (span[1] - span[0]))
    if ratio < 1 / VERY_LONG:
        return PanelShape(width, 0.95, "auto")
    if ratio > VERY_LONG:
        return PanelShape(width / 2, 3.0, "auto")
    height = min(width * ratio, 3.0)
    return PanelShape(max(height / ratio, width / 2), max(height, 0.6), "equal")


def barred_figure(
    shape: PanelShape, rows: int, groups: Sequence[int], margin: float = 1.6
) -> tuple[Figure, list[Axes], ndarray]:
    """A grid of panels with an axes for a colour bar above each group of columns. `groups` has
    their sizes, and `margin` the inches of height that labels take."""
    columns, ends = sum(groups), np.cumsum(groups)
    figure = blank_figure(columns * shape.width + 0.9, rows * (shape.height + 0.1) + margin)
    heights = [0.12] + [shape.height] * rows
    # Until the layout is made, this gives each bar about its final width.
    grid = figure.add_gridspec(1 + rows, columns, height_ratios=heights, left=0, right=1, wspace=0)
    bars = [figure.add_subplot(grid[0, end - n : end]) for n, end in zip(groups, ends, strict=True)]
    panels = np.empty((rows, columns), dtype=object)
    for row, column in np.ndindex(rows, columns):
        panels[row, column] = panel = figure.add_subplot(grid[1 + row, column])
        # Ticks take most of a large figure's time, so only the outer panels have any.
        panel.xaxis.set_visible(row == rows - 1)
        panel.yaxis.set_visible(column == 0)
        panel.xaxis.set_major_locator(_round_ticks(1.5 * shape.width))
        panel.yaxis.set_major_locator(_round_ticks(2 * shape.height))
        panel.ticklabel_format(scilimits=PLAIN_POWERS)
    return figure, bars, panels
