"""The pictures of one run."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.animation import PillowWriter
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.ticker import MaxNLocator
from numpy import ndarray

from ..aliases import Table
from ..analyses.solution import Solution
from ..errors import InputError
from ..parallel import on_root
from ..problem.time import TimeGrid
from ..runs.files import atomically
from .accuracy import accuracy_figure
from .actuators import actuators_figure
from .cuts import draw_outline
from .drawing import (
    Line,
    draw_field,
    draw_history,
    label_column,
    legible,
    line_through,
    middle,
    new_figure,
    panel_shape,
    save_figure,
)
from .frames import NATURAL, Frames, flattened, gathered

_MAX_FRAMES = 100
_MAX_TIMES = 24
_MAX_ROWS = 800  # of the x-t plane
_MAX_NAMES = 4
_SITE = "#1b7837"


def _chosen_steps(solution: Solution, times: Sequence[float] | None) -> list[int]:
    last = len(solution.times) - 1
    if times is not None:
        if not 0 < len(times) <= _MAX_TIMES:
            raise InputError(f"give 1 to {_MAX_TIMES} times, not {len(times)}")
        grid = TimeGrid(solution.times[-1], solution.times[1])
        return [grid.index("the time to draw", time) for time in times]
    steps = {math.ceil(last * quarter / 4) for quarter in range(1, 5)}
    # A sparse control may act between these times only.
    comm = solution.mesh.comm
    doses = comm.allreduce(np.array([abs(u.dat.data_ro).sum() for u in solution.control]))
    if doses.max() > 2 * doses[list(steps)].max():
        steps.add(int(doses[1:].argmax()) + 1)
    return sorted(steps)


def _draw_vessel(axes: Axes, frames: Frames, has_names: bool) -> None:
    if frames.vessel:
        draw_outline(axes, frames.vessel)
        low, high = frames.whole[..., 1].min(), frames.whole[..., 1].max()
        axes.set_ylim(low - (high - low) / 30, high + (high - low) / 30)
    for name, site in frames.sites.items():
        axes.add_patch(PathPatch(site, fill=False, edgecolor=_SITE, linewidth=1, zorder=3))
        if has_names and len(frames.sites) <= _MAX_NAMES:
            top = max(np.asarray(site.vertices).tolist(), key=lambda point: point[1])
            style: Table = {"color": _SITE, "fontsize": 8, "ha": "right", "parse_math": False}
            axes.annotate(legible(name), top, (0, 3), textcoords="offset points", **style)


def _fields_figure(
    frames: Frames, rows: int
) -> tuple[Figure, ndarray, dict[str, list[Collection]]]:
    span, columns = frames.span, len(frames.fields)
    width, height, aspect = panel_shape(frames.whole, span, 3.7 if columns > 1 else 7.0)
    height = rows * (height + 0.1) + 1.3 + 0.3 * bool(frames.cut)
    figure, axes = new_figure(
        width * columns + 0.9, height, rows, columns, sharex=True, sharey=True
    )
    images: dict[str, list[Collection]] = {title: [] for title in frames.fields}
    for column, (title, fields) in zip(axes.T, frames.fields.items(), strict=True):
        for panel, field in zip(column, fields, strict=False):
            images[title].append(draw_field(panel, frames.cells, field, frames.limit(title)))
            _draw_vessel(panel, frames, has_names=panel is axes[0, 0])
            panel.set_aspect(aspect)
        label_column(images[title][0], column, title, span, frames.labels[0])
    for panel, time in zip(axes[:, 0], frames.times, strict=False):
        panel.set_ylabel(_row_label(frames, time))
    if frames.cut:
        sites = ", and the actuators' in green" * bool(frames.sites)
        figure.supxlabel(f"on {frames.cut.title}, with the vessel's outline{sites}", fontsize=9)
    return figure, axes, images


def _row_label(frames: Frames, time: float) -> str:
    """A slanted axis has too long a name for a row."""
    return f"$t$ = {time:.5g}" + f"\n{frames.labels[1]}" * frames.labels[1].startswith("$")


def _spread(solution: Solution, count: int, first: int = 0) -> list[int]:
    return sorted({round(n) for n in np.linspace(first, len(solution.times) - 1, count)})


def _plane_figure(frames: Frames) -> Figure:
    columns, edges = len(frames.fields), np.array([0.0, *frames.times])
    figure, axes = new_figure(
        3.7 * max(columns, 1.8) + 0.9, 4.6, 1, columns, sharex=True, sharey=True
    )
    for column, (title, fields) in zip(axes.T, frames.fields.items(), strict=True):
        image = draw_history(column[0], frames.cells, edges, fields, frames.limit(title))
        label_column(image, column, title, frames.span)
    axes[0, 0].set_ylabel("$t$")
    return figure


def _profiles_figure(frames: Frames) -> Figure:
    titles = [title for title in frames.fields if title != NATURAL]
    line = line_through(frames.cells, [row for rows in frames.fields.values() for row in rows])
    figure, axes = new_figure(8, 2.4 * len(titles) + 0.6, len(titles), sharex=True)
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(frames.times)))
    for panel, title in zip(axes[:, 0], titles, strict=True):
        for field, time, colour in zip(frames.fields[title], frames.times, colours, strict=True):
            panel.plot(line.positions, line(field), color=colour, label=f"$t$ = {time:g}")
        panel.set_ylabel(title)
        panel.grid(alpha=0.3)
    state = axes[-1, 0]
    for field, colour in zip(frames.fields.get(NATURAL, []), colours, strict=False):
        state.plot(line.positions, line(field), color=colour, linestyle="--", linewidth=1)
    if NATURAL in frames.fields:
        state.plot([], [], "k--", linewidth=1, label="without control")
    state.set(xlabel=line.label, xlim=line.span)
    figure.legend(
        *state.get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False
    )
    return figure


def _convergence_figure(history: list[Table]) -> Figure:
    figure, axes = new_figure(8, 3.1, 1, 2, sharex=True)
    is_mpc = "start_time" in history[0]
    labels = {"cost": "cost $J$", "stationarity": r"stationarity $\|\zeta\| / \|\zeta_0\|$"}
    for panel, (key, label) in zip(axes[0], labels.items(), strict=True):
        values = [row[key] for row in history]
        panel.plot([row["iteration"] for row in history], values, marker=".", markersize=4)
        for row, before in zip(history[1:], history, strict=False):
            if row.get("level") != before.get("level"):
                panel.axvline(row["iteration"] - 0.5, color="0.5", linestyle=":", linewidth=1)
        panel.set(xlabel="window" if is_mpc else "iteration", ylabel=label)
        if min(values) > 0 and max(values) > 10 * min(values):
            panel.set_yscale("log")
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        panel.grid(alpha=0.3)
    return figure


def draw_run(
    solution: Solution,
    folder: Path,
    times: Sequence[float] | None = None,
    species: Sequence[str] | None = None,
) -> None:
    """An interval's fields are drawn in the x-t plane. A solid's are drawn on a cut."""
    frames = gathered(solution, _chosen_steps(solution, times))
    dimension = solution.mesh.geometric_dimension
    plane = gathered(solution, _spread(solution, _MAX_ROWS, first=1)) if dimension == 1 else None

    def draw() -> None:
        folder.mkdir(parents=True, exist_ok=True)
        flat = flattened(frames, solution)
        if plane:
            save_figure(_plane_figure(plane), folder / "fields.png")
        else:
            save_figure(_fields_figure(flat, len(frames.times))[0], folder / "fields.png")
        save_figure(_profiles_figure(frames), folder / "profiles.png")
        if solution._sites:
            doses = actuators_figure(flat, solution.times, solution.actuators, solution._sites)
            save_figure(doses, folder / "actuators.png")
        if solution.history:
            save_figure(_convergence_figure(solution.history), folder / "convergence.png")
        if found := solution.summary.get("accuracy"):
            save_figure(accuracy_figure(found, frames.cells, flat), folder / "accuracy.png")

    on_root(solution.mesh.comm, draw)


def _moving_maps(frames: Frames) -> tuple[Figure, Callable[[int], None]]:
    figure, axes, images = _fields_figure(frames, rows=1)

    def show(index: int) -> None:
        for title, (image,) in images.items():
            image.set_array(frames.fields[title][index])
        axes[0, 0].set_ylabel(_row_label(frames, frames.times[index]))

    return figure, show


def _moving_profiles(frames: Frames) -> tuple[Figure, Callable[[int], None]]:
    line = Line(frames.cells, 0, middle(frames.cells), frames.span)
    figure, axes = new_figure(8, 1.8 * len(frames.fields) + 0.8, len(frames.fields), sharex=True)
    curves = {}
    for panel, (title, fields) in zip(axes[:, 0], frames.fields.items(), strict=True):
        (curves[title],) = panel.plot(line.positions, line(fields[0]))
        panel.set(ylabel=title, ylim=(-1.05 * frames.limit(title), 1.05 * frames.limit(title)))
    axes[-1, 0].set(xlabel=line.label, xlim=line.span)

    def show(index: int) -> None:
        for title, curve in curves.items():
            curve.set_ydata(line(frames.fields[title][index]))
        axes[0, 0].set_title(f"$t$ = {frames.times[index]:.4g}")

    return figure, show


def animate_run(solution: Solution, folder: Path, species: Sequence[str] | None = None) -> None:
    dimension = solution.mesh.geometric_dimension
    frames = gathered(solution, _spread(solution, _MAX_FRAMES))

    def draw() -> None:
        figure, show = (_moving_maps if dimension > 1 else _moving_profiles)(
            flattened(frames, solution)
        )
        writer = PillowWriter(fps=8)
        with atomically(folder / "animation.gif") as path, writer.saving(figure, path, dpi=90):
            for index in range(len(frames.times)):
                show(index)
                writer.grab_frame()
                figure.set_layout_engine("none")

    on_root(solution.mesh.comm, draw)
