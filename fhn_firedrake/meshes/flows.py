"""A velocity from a CFD run, on that run's own mesh: which arrays of a file, at which time."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy import ndarray

from ..errors import InputError
from ..problem.fields import SampledFlow
from .arrays import ROUNDING, measures
from .grids import Cells, Grid, Moment, top_dimension
from .interpolation import flow_simplices
from .merging import merged

KEY = "flow.velocity.file"


class _Missing(InputError):
    """The field is not saved at this time."""


def _arrays(grid: Grid, top: int) -> dict[str, ndarray]:
    own = [cells for cells in grid.cells if cells.dimension == top and len(cells.nodes)]
    return own[0].arrays | grid.arrays if own else {}


def _names(grids: Sequence[Grid], wanted: str | Sequence[str] | None) -> list[str]:
    """As the file spells them."""
    top = top_dimension(grids)
    arrays = {name: values for grid in grids for name, values in _arrays(grid, top).items()}

    def find(name: str | None, kind: str, widths: tuple[int, ...]) -> str:
        fitting = [known for known, values in arrays.items() if values.shape[1] in widths]
        listing = f"its {kind}s at points or cells are {', '.join(map(repr, fitting)) or 'none'}"
        for known, form in (item for grid in grids for item in grid.unread.items()):
            if known.casefold() == name.casefold() if name else not fitting:
                raise InputError(f"has {known!r} {form}")
        if name is None:  # colours and counts are whole numbers
            matches = [known for known in fitting if arrays[known].dtype.kind == "f"]
            matches = [known for known in matches if "normal" not in known.casefold()]
            if len(matches) != 1:
                error = InputError if matches else _Missing
                advice = "" if fitting else "; a list of fields gives a scalar to each component"
                raise error(f"needs a field; {listing}{advice}")
            return matches[0]
        alike = [known for known in arrays if known.casefold() == name.casefold()]
        if len(matches := [name] if name in arrays else alike) != 1:
            raise _Missing(f"has no field {name!r}; {listing}")
        if matches[0] not in fitting:
            raise InputError(f"has {matches[0]!r}, but that is no {kind}; {listing}")
        return matches[0]

    if wanted is None or isinstance(wanted, str):
        return [find(wanted, "vector", (2, 3))]
    return [find(name, "scalar", (1,)) for name in wanted]


def _at_points(name: str, points: ndarray, cells: Sequence[Cells]) -> ndarray:
    """Each corner takes the mean of the cells around it."""
    sums, weights = np.zeros((len(points), cells[0].arrays[name].shape[1])), np.zeros(len(points))
    for each in cells:
        owners, corners = flow_simplices(points, each)
        sizes = measures(points[each.nodes[owners[:, None], corners]])
        sizes = np.bincount(owners, sizes, len(each.nodes))[:, None]
        np.add.at(sums, each.corners, (sizes * each.arrays[name])[:, None])
        np.add.at(weights, each.corners, sizes)
    return sums / np.where(weights > 0, weights, 1)[:, None]


def _check_no_rivals(grids: Sequence[Grid], name: str, top: int) -> None:
    """As where a restarted run has saved a time again."""
    seen: dict[int, ndarray] = {}
    for grid in grids:
        tables = grid.points, *(cells.nodes for cells in grid.cells)
        values = _arrays(grid, top)[name]
        first = seen.setdefault(hash(tuple(table.tobytes() for table in tables)), values)
        if not np.array_equal(first, values, equal_nan=True):
            raise InputError(f"has {name!r} twice at one time, with different values")
    if len({values.shape[1] for values in seen.values()}) > 1:
        raise InputError(f"has several arrays called {name!r}, of different sizes")


def _field(grids: Sequence[Grid], name: str) -> SampledFlow:
    """One array, on all the grids that have it."""
    top = top_dimension(grids)
    grids = [grid for grid in grids if name in _arrays(grid, top)]
    _check_no_rivals(grids, name, top)
    if not all(np.isfinite(grid.points[c.nodes]).all() for grid in grids for c in grid.cells):
        raise InputError("has a coordinate that is not finite")
    if is_at_points := all(name in grid.arrays for grid in grids):
        points = np.concatenate([grid.points for grid in grids])
        numbers = np.split(np.arange(len(points)), np.cumsum([len(g.points) for g in grids])[:-1])
    else:  # a mean must not depend on how the mesh was shared out
        points, numbers = merged(grids)
    cells = [
        replace(each, nodes=own[each.nodes])
        for grid, own in zip(grids, numbers, strict=True)
        for each in grid.cells
        if each.dimension == top and len(each.nodes) and (is_at_points or name in each.arrays)
    ]
    if is_at_points:
        values = np.concatenate([grid.arrays[name] for grid in grids]).astype(float)
    else:
        values = _at_points(name, points, cells)
        cells = [Cells(c.shape, c.corners, c.reference[: c.corners.shape[1]]) for c in cells]
    if not all(np.isfinite(values[each.nodes]).all() for each in cells):
        raise InputError(f"has values of {name!r} that are not finite")
    return SampledFlow(points, _by_kind(cells), values)


def _by_kind(cells: Sequence[Cells]) -> list[Cells]:
    kinds: dict[tuple[str, bytes], list[Cells]] = {}
    for each in cells:
        kinds.setdefault((each.shape, each.reference.tobytes()), []).append(each)
    return [
        Cells(alike[0].shape, np.concatenate([each.nodes for each in alike]), alike[0].reference)
        for alike in kinds.values()
    ]


def _has_same_nodes(one: SampledFlow, other: SampledFlow) -> bool:
    tables = ([flow.points, *(cells.nodes for cells in flow.cells)] for flow in (one, other))
    return len(one.cells) == len(other.cells) and all(map(np.array_equal, *tables))


def _flow(grids: Sequence[Grid], wanted: str | Sequence[str] | None) -> SampledFlow:
    first, *others = (_field(grids, name) for name in _names(grids, wanted))
    if not all(_has_same_nodes(first, other) for other in others):
        raise InputError("has the components of the flow on different meshes or elements")
    if not any(len(flow_simplices(first.points, cells)[0]) for cells in first.cells):
        raise InputError("has no cell with a volume")
    return replace(first, values=np.hstack([each.values for each in (first, *others)]))


def _from_last(
    moments: Sequence[Moment], wanted: str | Sequence[str] | None
) -> Iterator[SampledFlow]:
    """At each time that has the field."""
    absences = []
    for moment in reversed(moments):
        try:
            yield _flow(moment.grids(), wanted)
        except _Missing as absence:
            absences.append(str(absence))
    if len(absences) == len(moments):
        raise InputError(absences[0])


def _listing(times: Sequence[float]) -> str:
    shown = [f"{time:.7g}" for time in times]
    return ", ".join(shown if len(shown) < 9 else [*shown[:4], "…", *shown[-2:]])


def chosen_flow(
    moments: Sequence[Moment], field: str | Sequence[str] | None, at: float | str | None
) -> SampledFlow:
    times = [moment.time for moment in moments if moment.time is not None]
    if not (at is None or isinstance(at, str)):
        if not times:
            raise InputError("holds no series in time; remove flow.velocity.at")
        nearest = int(np.abs(np.subtract(times, at)).argmin())
        if abs(times[nearest] - at) > ROUNDING.printed * abs(at):
            raise InputError(f"has no time {at:g} for flow.velocity.at; it has {_listing(times)}")
        moments = [moments[nearest]]
    last = next(flows := _from_last(moments, field))
    for earlier in flows if at is None else []:
        if not (_has_same_nodes(last, earlier) and np.array_equal(last.values, earlier.values)):
            raise InputError(
                f"holds a series whose field changes in time; set flow.velocity.at to one of its"
                f' times ({_listing(times)}), or to "last"'
            )
    return last
