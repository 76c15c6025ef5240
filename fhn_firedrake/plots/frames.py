"""A run's fields at some times, as whole arrays on rank 0, and flat enough to be drawn."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from matplotlib.path import Path
from numpy import ndarray

from ..analyses.solution import Solution, of_interest
from ..formulas.names import Names
from .cuts import Cut, cut_through, outline, surface
from .lettering import coordinate, short, stated, with_unit
from .sampling import VERY_LONG, Span, active_span

_PAGE_COLUMNS = 6  # of species; with the control, that is as many maps as a slide can show
_MAX_NAME = 60  # letters of a species: three lines above the narrowest colour bar


@dataclass(frozen=True, eq=False)
class Quantity:
    """The control or a species. `runs` has an array (times, nodes), and then the like without
    control if that is known. `rest` is its value where nothing happens."""

    label: str
    runs: list[ndarray]
    rest: float = 0.0
    is_control: bool = False


@dataclass(frozen=True, eq=False)
class Frames:
    """Those on a `cut` have the outline of the whole `vessel`."""

    cells: ndarray
    times: list[float]
    quantities: list[Quantity]
    time_unit: str = ""
    length_unit: str = ""
    cut: Cut | None = None
    vessel: Path | None = None
    sites: dict[str, Path] = field(default_factory=dict)

    @property
    def departures(self) -> list[ndarray]:
        return [row - each.rest for each in self.quantities for run in each.runs for row in run]

    @cached_property
    def span(self) -> Span:
        left, right = self.whole[..., 0].min(), self.whole[..., 0].max()
        if self.vessel and right - left < VERY_LONG * np.ptp(self.whole[..., 1]):
            return left - (right - left) / 50, right + (right - left) / 50
        return active_span(self.cells, self.departures)

    @property
    def whole(self) -> ndarray:
        """Points that reach as far as the domain does, shaped as cells."""
        return np.asarray(self.vessel.vertices)[None] if self.vessel else self.cells

    @property
    def labels(self) -> list[str]:
        names = self.cut.view.labels if self.cut else map(coordinate, range(2))
        return [with_unit(name, self.length_unit) for name in names]

    def moment(self, index: int) -> str:
        return stated("t", self.times[index], self.time_unit)

    def pages(self) -> Iterator[list[Quantity]]:
        page: list[Quantity] = []
        for quantity in self.quantities:
            if sum(len(q.runs) for q in [*page, quantity] if not q.is_control) > _PAGE_COLUMNS:
                yield page
                page = []
            page.append(quantity)
        yield page


def chosen_species(solution: Solution, asked: Sequence[str] | None) -> list[str]:
    """By default those that count or are controlled, or else the first."""
    roles = solution.summary["species"]
    if not asked:
        return of_interest(roles) or [*roles][:1]
    known, chosen = Names(roles), list[str]()
    for word in [asked] if isinstance(asked, str) else asked:
        is_all = str(word).lower() == "all" and not known.matches(word)
        chosen += roles if is_all else [known.resolve("the species to draw is", word)]
    return list(dict.fromkeys(chosen))


def control_label(solution: Solution) -> str:
    name = solution.summary["control"]["name"]
    title = name if name == "control" else f"control {short(name)}"
    return with_unit(title, solution.summary["units"].get(name, ""))


def gathered(solution: Solution, steps: Sequence[int], species: Sequence[str]) -> Frames:
    space, units, quantities = solution.state.space, solution.summary["units"], []
    is_free = solution.status == "simulated" and not solution.summary["control"]["nonzero_fraction"]
    is_on_sides = solution._sites and all(site.is_on_side for site in solution._sites.values())

    def whole(rows: ndarray) -> ndarray:
        return space.gather(rows.T).T

    if not is_free and not is_on_sides:
        control = whole(np.array([solution.control[n].dat.data_ro for n in steps]))
        quantities.append(Quantity(control_label(solution), [control], is_control=True))
    for name in species:
        histories = [solution.state] if is_free else [solution.state, solution.uncontrolled]
        runs = [whole(each.rows(name)[[0, *steps]]) for each in histories if name in each]
        rest = float(np.median(runs[0][0])) if runs[0].size else 0.0
        label = with_unit(short(name, _MAX_NAME), units.get(name, ""))
        quantities.append(Quantity(label, [run[1:] for run in runs], rest))
    times = [solution.times[n] for n in steps]
    cells = space.gather(space.vertices)
    return Frames(cells, times, quantities, units.get("t", ""), units.get("x", ""))


def flattened(frames: Frames, solution: Solution) -> Frames:
    """In three dimensions, on a cut, with the outlines of the actuators that are on."""
    if frames.cells.shape[2] < 3:
        return frames
    reaches = [np.abs(run - q.rest).max(axis=0) for q in frames.quantities for run in q.runs]
    cut = cut_through(frames.cells, reaches, frames.length_unit)
    sites = {
        name: outline(cut.view.flat(site.simplices if site.is_on_side else surface(site.simplices)))
        for name, site in solution._sites.items()
        if solution.actuators[name].any()
    }
    quantities = [replace(q, runs=[cut(run.T).T for run in q.runs]) for q in frames.quantities]
    vessel = outline(cut.view.flat(surface(frames.cells)))
    return replace(
        frames, cells=cut.cells, quantities=quantities, cut=cut, vessel=vessel, sites=sites
    )
