"""Predicts a problem's memory: to choose its solvers, and to refuse it if it cannot fit."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from ..errors import InputError
from .definition import ControlProblem
from .memory_limit import GIB, LIBRARIES, OVERRIDE, MemoryLimit, limit_at_best
from .time import TimeGrid

# By dimension. Beyond it two levels are faster in 3D. In 2D they are not, but take less memory.
MOST_FILL = {1: math.inf, 2: 200.0, 3: 400.0}
_NUMBER = 8 / GIB  # a double


@dataclass(frozen=True)
class _Counts:
    """Rough counts of numbers per node. A tuple is by dimension."""

    # LU factors hold `fill` * nodes ** `growth`; the powers are those of nested dissection.
    fill: tuple[float, ...] = (6, 4, 15)
    growth: tuple[float, ...] = (0, 1 / 4, 1 / 3)
    two_level_matrices: int = 3
    two_level_vectors: int = 40
    set_up: tuple[int, ...] = (100, 170, 450)  # the mesh, the flow and the matrices
    controls: int = 12  # the optimiser's, for each step; a result's fields later take their place
    metric: int = 150
    step_gib: float = 2e4 / GIB  # of Python's objects, whatever the mesh
    # A Stokes flow is solved once, and counts as a species on this many times the cells.
    stokes_cells: int = 5
    stokes_cells_for_speed: int = 100  # in 2D its factors are given up long before they are large
    levels_gib: float = 0.5  # of a pulse's solvers, in each direction of time
    most_levels: int = 24
    shrinking: float = 0.8  # between the sizes that are tried for advice
    few_snapshots: int = 20  # as advice: few beside the steps of a run that does not fit


_COUNTS = _Counts()


def _gib(cells: float, dimension: int, per_node: float) -> float:
    return _NUMBER * cells * (dimension + 1) * per_node


def _fill(cells: float, dimension: int) -> float:
    """The entries of LU factors, per node."""
    return _COUNTS.fill[dimension - 1] * (cells * (dimension + 1)) ** _COUNTS.growth[dimension - 1]


def _block(dimension: int, degree: int) -> float:
    """A cell's nodes over its corners."""
    return math.comb(dimension + degree, degree) / (dimension + 1)


def has_little_fill(cells: float, dimension: int, degree: int = 1) -> bool:
    """At any degree, the largest factors are of one size."""
    growth = _COUNTS.growth[dimension - 1]
    alike = cells * _block(dimension, degree) ** (2 / (1 + growth))
    return _fill(alike, dimension) <= MOST_FILL[dimension]


def flow_is_factored(cells: float, dimension: int) -> bool:
    times = _COUNTS.stokes_cells_for_speed if dimension == 2 else _COUNTS.stokes_cells
    return has_little_fill(times * cells, dimension)


def flow_factors_fit(cells: float, dimension: int, limit: MemoryLimit) -> bool:
    cells *= _COUNTS.stokes_cells
    return _gib(cells, dimension, _fill(cells, dimension)) < limit.room / 2


@dataclass(frozen=True)
class Footprint:
    """Each of the different `transports` needs factors, forward and backward in time, for each of
    a pulse's `levels` and each of the steps' `lengths`. The state has `parts` steps and `pieces`
    cells to each of the control's. The defaults are the least that any model has."""

    cells: float
    dimension: int
    time: TimeGrid
    species: int = 1
    transports: int = 0
    levels: int = 1
    degree: int = 1
    lengths: int = 1
    parts: float = 1.0
    pieces: float = 1.0
    is_reversed: bool = True  # or else no record is kept, as in a simulation

    @classmethod
    def of(cls, problem: ControlProblem, cells: float, dimension: int) -> "Footprint":
        species = problem.model.species
        transports = problem.model.transports(species)
        degree = problem.model.degree if isinstance(problem.model.degree, int) else 1
        return cls(cells, dimension, problem.time, len(species), len(transports), degree=degree)

    @property
    def _nodes(self) -> float:
        """The state's, to each of the control's."""
        return self.pieces * _block(self.dimension, self.degree)

    @property
    def _solver(self) -> float:
        """The numbers that a matrix with its solver holds, per node of the control."""
        cells, block = self.cells * self.pieces, _block(self.dimension, self.degree)
        matrix = block * (self.dimension + 1) * (self.dimension + 2)
        if has_little_fill(cells, self.dimension, self.degree):
            return self._nodes * (matrix + block * _fill(cells, self.dimension))
        return self._nodes * (_COUNTS.two_level_matrices * matrix + _COUNTS.two_level_vectors)

    @property
    def _states(self) -> float:
        """The numbers per node in the state, its natural target and its adjoint."""
        kept = min(self.time.snapshots or math.inf, self.time.steps * self.parts)
        kept = kept if self.is_reversed else 2
        return 3 * self.species * kept * len(self.time.tableau.c) * self._nodes

    @property
    def affordable_levels(self) -> int:
        each = max(self.transports, 1) * _gib(self.cells, self.dimension, self._solver)
        return min(int(_COUNTS.levels_gib / each), _COUNTS.most_levels)

    def gib(self, *, with_metric: bool = False) -> float:
        """On one rank."""
        steps, set_up = float(self.time.steps), _COUNTS.set_up[self.dimension - 1]
        solvers = (1 + self.is_reversed) * self.transports * self.levels * self.lengths
        per_node = solvers * self._solver + self._states
        per_node += set_up * self._nodes * _block(self.dimension, self.degree)
        per_node += (_COUNTS.controls if self.is_reversed else 3 * self.species) * steps
        if with_metric:
            linear = replace(self, degree=1, pieces=1.0)._solver
            per_node += (2 * self.levels + 1) * linear + _COUNTS.metric + 2 * steps
        in_python = _COUNTS.step_gib * steps * self.parts
        return LIBRARIES + _gib(self.cells, self.dimension, per_node) + in_python

    def _remedies(self, room: float) -> list[str]:
        """Those that are enough by themselves."""

        def most(count: float, smaller: Callable[[float], Footprint]) -> float:
            trials = (count * _COUNTS.shrinking**i for i in itertools.count(1))
            return next(n for n in trials if n < 1 or smaller(n).gib() <= room)

        def with_steps(steps: float) -> Footprint:
            return replace(self, time=replace(time, step=time.end / math.ceil(steps)))

        time, few, found = self.time, _COUNTS.few_snapshots, []
        cells = math.isfinite(self.cells) and most(self.cells, lambda n: replace(self, cells=n))
        if cells >= 1:
            found.append(f"a coarser mesh or a larger domain.h, for {cells:.2g} cells")
        if (steps := most(time.steps, with_steps)) >= 1:
            found.append(f"a larger time.step, for {steps:.0f} steps")
        if replace(self, time=replace(time, snapshots=few)).gib() <= room:
            found.append(f"time.snapshots = {few}")
        return found + (["a steady flow"] if replace(self, levels=1).gib() <= room else [])

    def check(self, limit: MemoryLimit | None = None) -> None:
        """Not collective. Given the `limit` of several ranks, it decides alike on each."""
        needed, limit = self.gib(), limit or limit_at_best()
        if not needed <= limit.room:
            remedies = self._remedies(limit.room)
            advice = "; or ".join(remedies) or "a larger domain.h and a larger time.step"
            if limit.ranks > 1 and limit.room < LIBRARIES:
                advice = f"fewer ranks, since each takes {LIBRARIES} GiB before any problem"
            raise InputError(
                f"{self.cells:.3g} cells and {self.time.steps:.3g} steps need"
                f" {limit.shortage(needed)}; use {advice}; or override the limit with the"
                f" environment variable {OVERRIDE}"
            )

    def check_stock_tape(self, limit: MemoryLimit) -> None:
        """Firedrake's own solver factors all species at once, however large the mesh."""
        per_node = self.species**2 * _fill(self.cells * self.pieces, self.dimension)
        per_node *= self._nodes * _block(self.dimension, self.degree)
        if not (needed := LIBRARIES + _gib(self.cells, self.dimension, per_node)) <= limit.room:
            raise InputError(
                f"for {self.cells:.3g} cells, the stock tape needs {limit.shortage(needed)};"
                " compare the gradients on a coarser mesh"
            )
