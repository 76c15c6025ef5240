"""The picture of a run's actuators: where they are, and the dose that each gives."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy import ndarray

from ..analyses.solution import Solution
from ..unknowns.actuators import Site
from .cuts import draw_outline
from .drawing import PLAIN_POWERS, blank_figure
from .frames import Frames, control_label
from .lettering import as_typed, short, with_unit
from .sampling import VERY_LONG

_MAX_PANELS = 24  # six rows of four fill a page
_FAR = 10  # times a dose: drawn, such a bound would flatten it
_OFF = "0.55"


def _flat(simplices: ndarray, frames: Frames) -> ndarray:
    """As the maps show them. An interval, or its end, is given a height."""
    if simplices.shape[2] > 1:
        return frames.cut.view.flat(simplices) if frames.cut else simplices
    x = simplices[:, [0, -1, -1, 0], 0]
    return np.stack([x, np.broadcast_to([0, 0, 1, 1], x.shape)], axis=2)


def _draw_sites(
    axes: Axes,
    frames: Frames,
    sites: Mapping[str, Site],
    colours: Mapping[str, str | ndarray],
    labelled: Sequence[str],
) -> None:
    cells = frames.whole
    if frames.vessel:
        draw_outline(axes, frames.vessel, "0.92")
    else:
        axes.add_collection(
            PolyCollection(list(_flat(cells, frames)), color="0.92", rasterized=True)
        )
    for name in sorted(sites, key=lambda name: name in colours):
        shapes, colour = _flat(sites[name].simplices, frames), colours.get(name, _OFF)
        width = 4 if sites[name].is_on_side else 0
        axes.add_collection(
            PolyCollection(list(shapes), color=colour, linewidth=width, alpha=0.75, rasterized=True)
        )
        if name in labelled:
            centres = shapes.mean(axis=1)
            # A site may be a ring or in pieces, and its label must lie on it.
            place = centres[np.linalg.norm(centres - centres.mean(axis=0), axis=1).argmin()]
            as_typed(axes.annotate(short(name), place, ha="center", va="center", fontsize=9))
    axes.margins(0.02, 0.08)
    axes.autoscale_view()
    if len(labelled) < len(sites):  # room for the names
        x1 = np.concatenate([_flat(sites[n].simplices, frames)[..., 0].ravel() for n in labelled])
        margin, (left, right) = max(np.ptp(x1) / 2, np.ptp(cells[:, :, 0]) / 20), axes.get_xlim()
        axes.set_xlim(max(x1.min() - margin, left), min(x1.max() + margin, right))
    axes.set_title("sites, grey where off")
    as_typed(axes.set_xlabel(frames.labels[0]))
    as_typed(axes.set_ylabel(frames.labels[1])) if cells.shape[2] > 1 else axes.set_yticks([])


def _draw_dose(
    axes: Axes, times: Sequence[float], dose: ndarray, site: Site, colour: str | ndarray
) -> None:
    axes.stairs(dose[1:], times, baseline=0, color=colour, fill=True, alpha=0.3)
    axes.stairs(dose[1:], times, baseline=None, color=colour, linewidth=1.8)
    far = []
    for end, limit in (("lower", site.lower), ("upper", site.upper)):
        if not np.isfinite(limit).all():
            continue
        if dose.any() and np.abs(limit).min() > _FAR * np.abs(dose).max():
            far.append(f"{end} bound {limit[np.abs(limit).argmin()]:.3g}")
        else:
            axes.stairs(limit, times, baseline=None, color="black", linestyle="--", linewidth=0.8)
    axes.text(0.98, 0.1, ", ".join(far), transform=axes.transAxes, ha="right", fontsize=7)
    axes.use_sticky_edges = False
    axes.set_xlim(times[0], times[-1])
    axes.ticklabel_format(scilimits=PLAIN_POWERS)
    axes.yaxis.set_major_locator(MaxNLocator(4))
    axes.grid(alpha=0.3)


def actuators_figure(frames: Frames, solution: Solution) -> Figure:
    """Of very many actuators, those with the largest doses get a panel."""
    doses, sites = solution.actuators, solution._sites
    by_size = sorted(doses, key=lambda name: -np.abs(doses[name]).sum())
    on = [name for name in by_size if doses[name].any()]
    chosen = (by_size if len(doses) <= _MAX_PANELS or not on else on)[:_MAX_PANELS]
    shown = sorted((name for name in doses if name in chosen), key=lambda name: name not in on)
    palette = np.delete(colormaps["tab10"](range(10)), 7, axis=0)  # its grey means off
    colours = {name: palette[index % len(palette)] for index, name in enumerate(on)}

    columns, cells = min(len(shown), 4), frames.whole
    rows, extent = math.ceil(len(shown) / columns), np.ptp(cells, axis=(0, 1))
    height = np.clip(9 * extent[1] / extent[0], 1.3, 4) if cells.shape[2] > 1 else 0.8
    heights = [height + 0.9, 1.7 * rows + 0.6]
    figure = blank_figure(10, sum(heights))
    grid = figure.add_gridspec(2, height_ratios=heights)
    above, below = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    _draw_sites(plan := above.subplots(), frames, sites, colours, shown)
    is_whole_map = cells.shape[2] > 1 and len(shown) == len(doses)
    if is_whole_map and extent.max() < VERY_LONG * extent.min():
        plan.set_aspect("equal", adjustable="datalim")
    for index, name in enumerate(shown, start=1):
        axes = below.add_subplot(rows, columns, index)
        _draw_dose(axes, solution.times, doses[name], sites[name], colours.get(name, _OFF))
        as_typed(axes.set_title(short(name) + " (off)" * (name not in on), fontsize=10))
        as_typed(axes.set_xlabel(with_unit("t", frames.time_unit)))
    some = "" if len(shown) == len(doses) else f"; {len(shown)} of {len(doses)}, with {len(on)} on"
    as_typed(below.suptitle(f"{control_label(solution)}: amplitudes, with bounds dashed{some}"))
    return figure
