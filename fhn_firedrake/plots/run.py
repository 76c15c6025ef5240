"""The pictures of one run."""

import math
from collections.abc import Iterator, Sequence
from itertools import count, takewhile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..aliases import Table
from ..analyses.solution import Solution
from ..errors import InputError
from ..meshes.arrays import corners_of
from ..meshes.packing import unpacked_resolution
from ..parallel import on_root
from ..problem.time import TimeGrid
from .accuracy import accuracy_figure
from .actuators import actuators_figure
from .animation import save_animation
from .drawing import new_figure, save_figure
from .fields import Page, maps_figure, plane_figure, profiles_figure
from .frames import Frames, chosen_species, flattened, gathered
from .sampling import Line, line_through, middle

_MAX_TIMES = 24  # rows of maps; more are better seen as an animation
_MAX_FRAMES = 100  # of an animation, which then lasts some 12 seconds
_MAX_ROWS = 500  # of the x-t plane, which is about as many pixels high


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


def _spread(solution: Solution, count: int, first: int = 0) -> list[int]:
    return sorted({round(n) for n in np.linspace(first, len(solution.times) - 1, count)})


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


def _pages(frames: Frames, first: Path) -> Iterator[tuple[Page, Path]]:
    """With their files. Then it removes the pages that an earlier, longer drawing has left."""
    further = (first.with_stem(f"{first.stem}-page-{number}") for number in count(2))
    for index, page in enumerate(frames.pages()):
        yield page, next(further) if index else first
    for stale in takewhile(Path.is_file, further):
        stale.unlink()


def _interval(frames: Frames) -> Line:
    return Line(frames.cells, 0, middle(frames.cells), frames.span)


def draw_run(
    solution: Solution,
    folder: Path,
    times: Sequence[float] | None = None,
    species: Sequence[str] | None = None,
) -> None:
    """An interval's fields are drawn in the x-t plane. A solid's are drawn on a cut."""
    names, is_interval = chosen_species(solution, species), solution.mesh.geometric_dimension == 1
    frames = gathered(solution, _chosen_steps(solution, times), names)
    plane = gathered(solution, _spread(solution, _MAX_ROWS, 1), names) if is_interval else None

    def draw() -> None:
        folder.mkdir(parents=True, exist_ok=True)
        flat, rows = flattened(frames, solution), len(frames.times)
        for page, path in _pages(plane or flat, folder / "fields.png"):
            if plane:
                save_figure(plane_figure(plane, page, _interval(plane)), path)
            else:
                save_figure(maps_figure(flat, page, rows)[0], path)
        line = line_through(frames.cells, frames.departures)
        for page, path in _pages(frames, folder / "profiles.png"):
            save_figure(profiles_figure(frames, page, line, rows)[0], path)
        if solution._sites:
            save_figure(actuators_figure(flat, solution), folder / "actuators.png")
        if solution.history:
            save_figure(_convergence_figure(solution.history), folder / "convergence.png")
        found = solution.summary.get("accuracy", {})
        if found.get("asked") and any(each["cost_error"] is not None for each in found["levels"]):
            mesh = unpacked_resolution(solution._resolution)[0] if solution._resolution else None
            cells = corners_of(mesh, mesh.cells) if mesh and not flat.cut else frames.cells
            save_figure(accuracy_figure(found, cells, flat), folder / "accuracy.png")

    on_root(solution.mesh.comm, draw)


def animate_run(solution: Solution, folder: Path, species: Sequence[str] | None = None) -> None:
    frames = gathered(solution, _spread(solution, _MAX_FRAMES), chosen_species(solution, species))

    def draw() -> None:
        flat = flattened(frames, solution)
        line = _interval(flat) if solution.mesh.geometric_dimension == 1 else None
        for page, path in _pages(flat, folder / "animation.gif"):
            save_animation(flat, page, line, path)

    on_root(solution.mesh.comm, draw)
