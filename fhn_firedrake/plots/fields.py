"""A page of a run's fields: as maps, in the x-t plane, or as profiles along a line."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import PathPatch
from numpy import ndarray

from .cuts import draw_outline
from .drawing import (
    LETTERS_PER_INCH,
    PLAIN_POWERS,
    PanelShape,
    barred_figure,
    draw_bar,
    draw_field,
    limits,
    new_figure,
    panel_shape,
    settle,
)
from .frames import Frames, Quantity
from .lettering import as_typed, short, with_unit
from .sampling import Line, Raster

Page = Sequence[Quantity]
_RUNS = {"with control": "-", "without control": "--"}
_MAX_NAMES = 4  # of sites on one map; more would cover it
_SITE = "#e7298a"  # neither colour map has this


def _column_width(page: Page) -> float:
    """In inches. Columns narrow as they get more, so that letters stay legible on a slide."""
    columns = len(runs_of(page))
    return 7.0 if columns == 1 else min(3.7, 14 / columns)


def _grid(
    page: Page, shape: PanelShape, rows: int, margin: float
) -> tuple[Figure, ndarray, list[ScalarMappable]]:
    """A column for each run of each quantity, under the colour bar that they share. It gives the
    scale of each column."""
    groups, scales = [len(quantity.runs) for quantity in page], list[ScalarMappable]()
    figure, bars, panels = barred_figure(shape, rows, groups, margin + 0.25 * (max(groups) > 1))
    for quantity, bar, count in zip(page, bars, groups, strict=True):
        if count > 1:
            for panel, title in zip(panels[0][len(scales) :], _RUNS, strict=False):
                panel.set_title(title, fontsize=10, y=1)
        scale = draw_bar(bar, quantity.runs, quantity.label, is_centred=quantity.is_control)
        scales += [scale] * count
    return figure, panels, scales


def runs_of(page: Page) -> list[ndarray]:
    return [run for quantity in page for run in quantity.runs]


def _draw_vessel(axes: Axes, frames: Frames, has_names: bool) -> None:
    if frames.vessel:
        draw_outline(axes, frames.vessel)
        low, high = frames.whole[..., 1].min(), frames.whole[..., 1].max()
        axes.set_ylim(low - (high - low) / 30, high + (high - low) / 30)
    for name, site in frames.sites.items():
        axes.add_patch(PathPatch(site, fill=False, edgecolor=_SITE, linewidth=1, zorder=3))
        if has_names and len(frames.sites) <= _MAX_NAMES:
            top = max(np.asarray(site.vertices).tolist(), key=lambda point: point[1])
            label = axes.annotate(short(name), top, (0, 3), textcoords="offset points", ha="right")
            label.set(color=_SITE, fontsize=8)
            as_typed(label)


def label_row(panel: Axes, frames: Frames, index: int) -> None:
    """A slanted axis has too long a name for a row."""
    is_upright = not frames.cut or frames.cut.view.axes[1].max() == 1
    as_typed(panel.set_ylabel(frames.moment(index) + f"\n{frames.labels[1]}" * int(is_upright)))


def maps_figure(frames: Frames, page: Page, rows: int) -> tuple[Figure, ndarray, Raster]:
    """Its panels have a row for each of the first times."""
    shape = panel_shape(frames.whole, frames.span, _column_width(page))
    raster = Raster(frames.cells, frames.span, shape.pixels)
    # A row is as high as its label is long.
    least = max(len(frames.moment(row)) for row in range(len(frames.times))) / LETTERS_PER_INCH
    shape = replace(shape, height=max(shape.height, least))
    figure, panels, scales = _grid(page, shape, rows, 1.3 + 0.3 * bool(frames.cut))
    for column, run, scale in zip(panels.T, runs_of(page), scales, strict=True):
        for panel, field in zip(column, run, strict=False):
            draw_field(panel, raster, field, scale)
            _draw_vessel(panel, frames, has_names=panel is panels[0, 0])
            panel.set_xlim(frames.span)
        as_typed(column[-1].set_xlabel(frames.labels[0]))
    for row, panel in enumerate(panels[:, 0]):
        label_row(panel, frames, row)
    if frames.cut:
        sites = ", and the actuators' in pink" * bool(frames.sites)
        caption = f"on {frames.cut.title}, with the vessel's outline{sites}"
        as_typed(figure.supxlabel(caption, fontsize=9))
    # Laid out with their aspect, panels would leave too little room for their labels.
    settle(figure)
    for panel in panels.flat:
        panel.set_aspect(shape.aspect)
    return figure, panels, raster


def plane_figure(frames: Frames, page: Page, line: Line) -> Figure:
    """Of an interval. Each field fills the time since the one before."""
    figure, (panels,), scales = _grid(page, PanelShape(_column_width(page), 3.2, "auto"), 1, 1.3)
    for panel, run, scale in zip(panels, runs_of(page), scales, strict=True):
        values, edges = np.array(list(map(line, run))), [0.0, *frames.times]
        places = np.linspace(*line.span, values.shape[1] + 1)
        panel.pcolorfast(places, edges, values, norm=scale.norm, cmap=scale.cmap)
        as_typed(panel.set_xlabel(frames.labels[0]))
    as_typed(panels[0].set_ylabel(with_unit("t", frames.time_unit)))
    return figure


def profiles_figure(
    frames: Frames, page: Page, line: Line, count: int
) -> tuple[Figure, list[Line2D]]:
    """At the first `count` times. The curves come by quantity, run and time."""
    figure, axes = new_figure(8, min(2.4 * len(page), 10) + 0.8, len(page), sharex=True)
    colours, curves = colormaps["viridis"](np.linspace(0, 0.85, count)), []
    for panel, quantity in zip(axes[:, 0], page, strict=True):
        for run, style in zip(quantity.runs, _RUNS.values(), strict=False):
            for field, colour in zip(run, colours, strict=False):
                curves += panel.plot(line.positions, line(field), style, color=colour)
        # The axis has room for all times, as an animation needs.
        samples = np.array([line(field) for run in quantity.runs for field in run])
        low, high = limits([samples[np.isfinite(samples)]])
        panel.set_ylim(low - (high - low) / 20, high + (high - low) / 20)
        panel.ticklabel_format(scilimits=PLAIN_POWERS)
        panel.grid(alpha=0.3)
        as_typed(panel.set_title(quantity.label, fontsize=11, y=1))
    panel.set_xlim(line.span)
    as_typed(panel.set_xlabel(line.label(frames.length_unit)))
    keys = {frames.moment(index): curve for index, curve in enumerate(curves[:count])}
    if any(len(quantity.runs) > 1 for quantity in page):
        keys["without control"] = Line2D([], [], color="k", linestyle="--")
    legend = figure.legend(keys.values(), keys, loc="outside upper center", ncols=5, frameon=False)
    for label in legend.get_texts():
        as_typed(label)
    return figure, curves
