"""A run's fields at some times, as whole arrays on rank 0, and flat enough to be drawn."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from matplotlib.path import Path
from numpy import ndarray

from ..analyses.solution import Solution
from ..fem.space import Space
from .cuts import Cut, cut_through, outline, surface
from .drawing import VERY_LONG, active_span, largest

CONTROL, STATE, NATURAL = "control $u$", "state $y$", "$y$ without control"


@dataclass(frozen=True)
class Frames:
    """`fields` are by title. Those on a `cut` have the outline of the whole `vessel`."""

    cells: ndarray
    times: list[float]
    fields: dict[str, list[ndarray]]
    cut: Cut | None = None
    vessel: Path | None = None
    sites: dict[str, Path] = field(default_factory=dict)

    @property
    def span(self) -> tuple[float, float]:
        left, right = self.whole[..., 0].min(), self.whole[..., 0].max()
        if self.vessel and right - left < VERY_LONG * np.ptp(self.whole[..., 1]):
            return left - (right - left) / 50, right + (right - left) / 50
        return active_span(self.cells, [row for rows in self.fields.values() for row in rows])

    @property
    def whole(self) -> ndarray:
        """Points that reach as far as the domain does, shaped as cells."""
        return np.asarray(self.vessel.vertices)[None] if self.vessel else self.cells

    @property
    def labels(self) -> list[str]:
        return self.cut.view.labels if self.cut else ["$x_1$", "$x_2$"]

    def limit(self, title: str) -> float:
        """The two states share one scale."""
        alike = [rows for t, rows in self.fields.items() if (t == CONTROL) == (title == CONTROL)]
        return largest([row for rows in alike for row in rows])


def gathered(solution: Solution, steps: Sequence[int]) -> Frames:
    space = Space(solution.mesh)
    series = {CONTROL: solution.control, STATE: solution.y, NATURAL: solution.y_uncontrolled}
    if solution.status == "simulated" and not solution.summary["control"]["nonzero_fraction"]:
        series = {STATE: solution.y}
    elif solution._sites and all(site.is_on_side for site in solution._sites.values()):
        del series[CONTROL]
    fields = {
        title: [space.gather(functions[n].dat.data_ro) for n in steps]
        for title, functions in series.items()
        if functions
    }
    return Frames(space.gather(space.vertices), [solution.times[n] for n in steps], fields)


def flattened(frames: Frames, solution: Solution) -> Frames:
    """In three dimensions, on a cut, with the outlines of the actuators that are on."""
    if frames.cells.shape[2] < 3:
        return frames
    cut = cut_through(frames.cells, [np.abs(rows).max(axis=0) for rows in frames.fields.values()])
    sites = {
        name: outline(cut.view.flat(site.simplices if site.is_on_side else surface(site.simplices)))
        for name, site in solution._sites.items()
        if solution.actuators[name].any()
    }
    fields = {title: list(map(cut, rows)) for title, rows in frames.fields.items()}
    vessel = outline(cut.view.flat(surface(frames.cells)))
    return Frames(cut.cells, frames.times, fields, cut, vessel, sites)
