"""The picture of a run's accuracy: its levels' errors against their work, and its last mesh."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from numpy import ndarray

from ..aliases import Table
from ..meshes.arrays import measures
from .cuts import draw_outline
from .drawing import MOST_EDGES, blank_figure
from .frames import Frames
from .lettering import as_typed, with_unit
from .sampling import VERY_LONG

_PLAIN = FuncFormatter(lambda value, _: f"{value:g}")
_LABELS_APART = 0.06  # of the axis


def _levels(axes: Axes, found: Table) -> None:
    """Those with the control, if there is one. A run of format 1 has no degrees."""
    every = [{"controlled": True, "state_error": None} | each for each in found["levels"]]
    known = [(each, sum(n["seconds"] for n in every[: i + 1])) for i, each in enumerate(every)]
    known = [pair for pair in known if pair[0]["cost_error"] is not None]
    levels, times = zip(*[pair for pair in known if pair[0]["controlled"]] or known, strict=True)
    seconds, least = np.array(times), found["asked"] / 300  # less is of no account

    def errors(key: str) -> ndarray:
        return np.maximum(np.array([level.get(key) for level in levels], dtype=float), least)

    axes.plot(seconds, whole := errors("cost_error"), "ko-", label="of the cost")
    for key, marker in (("space", "^"), ("time", "v")):
        axes.plot(
            seconds,
            errors(key),
            f"{marker}--",
            linewidth=1,
            markersize=4,
            label=f"its part in {key}",
        )
    for key, style, label in (
        ("state_error", "s:", "of the state"),
        ("control_error", "D", "a finer control's gain"),
    ):
        if np.isfinite(errors(key)).any():
            axes.plot(seconds, errors(key), style, markersize=4, label=label)
    axes.axhline(found["asked"], color="tab:red", linewidth=1, label="asked")
    # Of labels that would overlap, the latest is kept.
    later, apart = (math.inf, ""), (seconds[-1] / seconds[0]) ** _LABELS_APART
    for level, time, error in reversed(list(zip(levels, seconds, whole, strict=True))):
        cells, steps = (level.get(f"state_{key}", level[key]) for key in ("cells", "steps"))
        label = f"{cells:,} × {steps:,} ({level.get('degree', 1)})"
        if time * apart <= later[0] and label != later[1]:
            how: Table = {"textcoords": "offset points", "fontsize": 7, "rotation": 40}
            axes.annotate(label, (time, error), (4, 4), **how)
            later = time, label
    axes.set(xscale="log", yscale="log", xlabel="seconds so far", ylabel="estimated relative error")
    axes.set_xlim(seconds[0] / 1.3, 1.3 * seconds[-1] ** 1.1 / seconds[0] ** 0.1)
    axes.set_ylim(least / 1.5, 8 * np.nanmax([found["asked"], *whole, *errors("state_error")]))
    axes.set_title("the levels, with their cells × steps (degree)", fontsize=10)
    axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter=_PLAIN)
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.3)
    axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def _interval(axes: Axes, cells: ndarray, sizes: ndarray) -> None:
    order = cells.min(axis=(1, 2)).argsort()
    axes.plot(np.sort(cells[order, :, 0]).ravel(), sizes[order].repeat(2))
    axes.set(yscale="log", ylim=(sizes.min() / 2, 2 * sizes.max()))
    axes.grid(alpha=0.3)


def _map(axes: Axes, flat: Frames, cells: ndarray, sizes: ndarray) -> None:
    if flat.cut:
        cells, sizes = flat.cells, flat.cut(sizes.repeat(4)).reshape(-1, 3).mean(axis=1)
    drawn = PolyCollection(
        list(cells),
        array=sizes,
        norm=LogNorm(sizes.min() / 1.2, 1.2 * sizes.max()),
        cmap="summer",
        edgecolors=(0, 0, 0, 0.35) if len(sizes) < MOST_EDGES else "face",
        linewidths=0.15,
        rasterized=True,
    )
    axes.add_collection(drawn)
    if flat.vessel:
        draw_outline(axes, flat.vessel)
    ticks = 2.0 ** np.arange(-60, 60) * sizes.max()
    bar = axes.figure.colorbar(drawn, aspect=12, format="%.2g")
    as_typed(bar.ax.set_ylabel(with_unit("cell size", flat.length_unit)))
    bar.set_ticks(ticks[(ticks > sizes.min() / 1.2) & (ticks <= sizes.max())].tolist())
    bar.minorticks_off()
    as_typed(axes.set_ylabel(flat.labels[1]))
    axes.margins(0.01)
    axes.autoscale_view()


def accuracy_figure(found: Table, cells: ndarray, flat: Frames) -> Figure:
    """`cells` are the state's, or in a solid those of which `flat` has a cut."""
    dimension = cells.shape[2]
    sizes = (math.factorial(dimension) * measures(cells)) ** (1 / dimension)
    extent = np.ptp(flat.whole, axis=(0, 1))
    ratio = extent[1] / extent[0] if dimension > 1 else 0.0
    height = float(np.clip(7.5 * ratio, 1.5, 4.5))
    figure = blank_figure(9.5, 4.8 + height)
    rows = figure.add_gridspec(2, height_ratios=[3.9, height + 0.9])
    above, below = (figure.add_subfigure(rows[row]).subplots() for row in range(2))
    _levels(above, found)
    if dimension == 1:
        _interval(below, cells, sizes)
        as_typed(below.set_ylabel(with_unit("cell size", flat.length_unit)))
    else:
        _map(below, flat, cells, sizes)
        below.set_aspect("equal" if 1 / VERY_LONG <= ratio <= VERY_LONG else "auto")
    title = "the last mesh" + (f", on {flat.cut.title}" if flat.cut else "")
    as_typed(below.set_title(title, fontsize=10))
    as_typed(below.set_xlabel(flat.labels[0]))
    return figure
