"""What a file holds, before any check: elements in groups, or grids with named arrays in time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike

from ..errors import InputError
from .shapes import SHAPES


@dataclass(frozen=True)
class Block:
    """Elements of one shape, a row of point indices each, and the groups that all are in.

    A row of higher order starts with the corners. `fibres` has a direction for each row.
    """

    dimension: int
    shape: str
    groups: list[int]
    nodes: ndarray
    fibres: ndarray | None = None


@dataclass(frozen=True)
class Elements:
    """`names` are by dimension and group. `no_groups` says why there may be none.

    Each of the `links` has the pairs of points that join one periodic side to another. `flaw` says
    why nothing should be solved on the mesh.
    """

    points: ndarray
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    no_groups: str | None = None
    links: list[ndarray] = field(default_factory=list)
    flaw: str | None = None


@dataclass(frozen=True, eq=False)
class Cells:
    """Of one kind, a row of point indices each, which starts with the corners.

    `reference` has the place of each of a row's nodes in the reference cell.
    """

    shape: str
    nodes: ndarray
    reference: ndarray
    arrays: dict[str, ndarray] = field(default_factory=dict)

    @property
    def dimension(self) -> int:
        return SHAPES[self.shape].dimension

    @property
    def corners(self) -> ndarray:
        return self.nodes[:, : SHAPES[self.shape].size]

    def only(self, rows: ndarray) -> "Cells":
        arrays = {name: values[rows] for name, values in self.arrays.items()}
        return replace(self, nodes=self.nodes[rows], arrays=arrays)


@dataclass(frozen=True, eq=False)
class Grid:
    """`arrays` are at the points. Here and on cells, an array has a column for each component.

    `name` is the grid's among others, and `names` those of markers, by dimension and number.
    `ghosts` has the centres of cells that were left out, as copies of another part's.
    `no_groups` says why markers may be missing, and `unread` in what form an array is that cannot
    be read. Unless `is_mesh`, the grid only serves its array.
    """

    points: ndarray
    cells: list[Cells]
    arrays: dict[str, ndarray] = field(default_factory=dict)
    name: str = ""
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    ghosts: ndarray | None = None
    no_groups: str | None = None
    unread: dict[str, str] = field(default_factory=dict)
    is_mesh: bool = True

    def __post_init__(self) -> None:
        for cells in self.cells:
            check_nodes(cells.nodes, len(self.points))


class Moment(NamedTuple):
    """One time of a series, which is read on demand. A file with no series has one, of no time."""

    time: float | None
    grids: Callable[[], list[Grid]]


def discontinuous(
    shape: str, reference: ndarray, points: ndarray, name: str, values: ArrayLike
) -> Grid:
    """A grid whose cells have points of their own, from arrays by cell and node."""
    nodes = np.arange(points.size // 3).reshape(len(points), -1)
    arrays = {name: np.reshape(values, (nodes.size, -1))}
    return Grid(points.reshape(-1, 3), [Cells(shape, nodes, reference)], arrays)


def check_nodes(nodes: ndarray, count: int) -> None:
    if nodes.size and not 0 <= nodes.min() <= nodes.max() < count:
        raise InputError("is damaged: an element refers to a node that is missing")


def top_dimension(grids: Sequence[Grid]) -> int:
    return max((c.dimension for grid in grids for c in grid.cells if len(c.nodes)), default=0)


def in_space(points: ndarray) -> ndarray:
    return np.pad(np.asarray(points, dtype=float), [(0, 0), (0, 3 - points.shape[1])])


def distinct_times(times: list[float]) -> list[float]:
    """Programs that know no time give each step the same one, or none. Such steps count from 0."""
    return times if len(set(times)) > 1 or len(times) < 2 else list(map(float, range(len(times))))


def _read_together(parts: list[Moment]) -> list[Grid]:
    return [grid for part in parts for grid in part.grids()]


def series(parts: Sequence[Moment]) -> list[Moment]:
    """In order of time. Parts of one time are read together, and those of none at all times."""
    by_time: dict[float | None, list[Moment]] = {}
    for part in parts:
        by_time.setdefault(part.time, []).append(part)
    steady = by_time.pop(None, [])
    steps = sorted(by_time.items()) or [(None, [])]
    return [Moment(time, partial(_read_together, steady + own)) for time, own in steps]
