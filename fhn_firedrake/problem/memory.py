"""Predicts a problem's memory: to choose its solvers, and to refuse it if it cannot fit."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from ..errors import InputError
from . import checks
from .memory_limit import GIB, LIBRARIES, OVERRIDE, MemoryLimit, limit_at_best
from .model import Model
from .time import TimeGrid

# By dimension. Beyond it two levels are faster in 3D. In 2D they are not, but take less memory.
MOST_FILL = {1: math.inf, 2: 200.0, 3: 400.0}
_NUMBER = 8 / GIB  # a double


@dataclass(frozen=True)
class _Footprint:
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
    stokes_cells_for_speed: int = (
        100  # in 2D, where its factors are given up long before they fill the memory
    )
    levels_gib: float = 0.5  # of a pulse's solvers, in each direction of time
    most_levels: int = 24
    shrinking: float = 0.8  # between the sizes that are tried for advice
    few_snapshots: int = 20  # as advice: few beside the steps of a run that does not fit


_FOOTPRINT = _Footprint()


@dataclass(frozen=True)
class Sizes:
    """How many species need states, and how many different transports need factors, which
    they do forward and backward in time."""

    states: int = 2
    transports: int = 1

    @classmethod
    def of(cls, model: Model) -> "Sizes":
        def transport(name: str) -> str:
            uptakes = [table.get(f"uptake_{name}") for table in model.flux.values()]
            is_carried = model.velocity is not None and name in model.carried
            parts = [model.diffusion(name), is_carried, model.dirichlet_sides(name), uptakes]
            return repr(checks.mapped(_by_value, parts))

        moving = (name for name in model.species if not model.is_fixed(name))
        return cls(len(model.species), len(set(map(transport, moving))))


PAIR, LEAST = Sizes(), Sizes(1, 0)


def _by_value(field: object) -> object:
    """UFL's own repr can take for ever."""
    return field if isinstance(field, str | float | int | None) else id(field)


def _gib(cells: float, dimension: int, per_node: float) -> float:
    return _NUMBER * cells * (dimension + 1) * per_node


def predicted_fill(cells: float, dimension: int) -> float:
    """The entries of LU factors, per node."""
    nodes = cells * (dimension + 1)
    return _FOOTPRINT.fill[dimension - 1] * nodes ** _FOOTPRINT.growth[dimension - 1]


def has_little_fill(cells: float, dimension: int) -> bool:
    return predicted_fill(cells, dimension) <= MOST_FILL[dimension]


def flow_is_factored(cells: float, dimension: int) -> bool:
    times = _FOOTPRINT.stokes_cells_for_speed if dimension == 2 else _FOOTPRINT.stokes_cells
    return has_little_fill(times * cells, dimension)


def flow_factors_fit(cells: float, dimension: int, limit: MemoryLimit) -> bool:
    cells *= _FOOTPRINT.stokes_cells
    return _gib(cells, dimension, predicted_fill(cells, dimension)) < limit.room / 2


def _per_solver(cells: float, dimension: int) -> float:
    """The numbers that a matrix with its solver holds, per node."""
    matrix = (dimension + 1) * (dimension + 2)
    if has_little_fill(cells, dimension):
        return matrix + predicted_fill(cells, dimension)
    return _FOOTPRINT.two_level_matrices * matrix + _FOOTPRINT.two_level_vectors


def affordable_levels(cells: float, dimension: int, species: Sizes = PAIR) -> int:
    each = max(species.transports, 1) * _gib(cells, dimension, _per_solver(cells, dimension))
    return min(int(_FOOTPRINT.levels_gib / each), _FOOTPRINT.most_levels)


def _in_states(time: TimeGrid, species: Sizes) -> float:
    """The numbers per node in the state, its natural target and its adjoint."""
    kept = min(time.snapshots or math.inf, time.steps) * time.tableau.stages
    return 3 * species.states * kept


def estimated_gib(
    cells: float,
    dimension: int,
    time: TimeGrid,
    levels: int = 1,
    *,
    with_metric: bool = False,
    species: Sizes = PAIR,
) -> float:
    """On one rank. `levels` counts the solvers of the state that a pulse needs."""
    solver = _per_solver(cells, dimension)
    per_node = 2 * species.transports * levels * solver + _FOOTPRINT.set_up[dimension - 1]
    per_node += _FOOTPRINT.controls * float(time.steps) + _in_states(time, species)
    if with_metric:
        per_node += (2 * levels + 1) * solver + _FOOTPRINT.metric + 2 * float(time.steps)
    return LIBRARIES + _gib(cells, dimension, per_node) + _FOOTPRINT.step_gib * time.steps


def held_gib(
    cells: float, dimension: int, time: TimeGrid, *, with_states: bool, species: Sizes = PAIR
) -> float:
    """What a problem holds besides the libraries once it is optimised, with three controls."""
    per_node = (_FOOTPRINT.controls - 3) * time.steps + (
        0 if with_states else _in_states(time, species)
    )
    freed = _gib(cells, dimension, per_node)
    return estimated_gib(cells, dimension, time, species=species) - LIBRARIES - freed


def metric_fits(
    cells: float,
    dimension: int,
    time: TimeGrid,
    levels: int,
    limit: MemoryLimit,
    species: Sizes = PAIR,
) -> bool:
    return (
        estimated_gib(cells, dimension, time, levels, with_metric=True, species=species)
        <= limit.room
    )


def _remedies(
    cells: float, dimension: int, time: TimeGrid, levels: int, limit: float, species: Sizes
) -> list[str]:
    """Those that are enough by themselves."""

    def fits(cells: float = cells, time: TimeGrid = time, levels: int = levels) -> bool:
        return estimated_gib(cells, dimension, time, levels, species=species) <= limit

    def most(count: float, test: Callable[[float], bool]) -> float:
        trials = (count * _FOOTPRINT.shrinking**i for i in itertools.count(1))
        return next(n for n in trials if n < 1 or test(n))

    found = []
    if math.isfinite(cells) and (fewer := most(cells, fits)) >= 1:
        found.append(f"a coarser mesh or a larger domain.h, for {fewer:.2g} cells")
    steps = most(time.steps, lambda n: fits(time=replace(time, step=time.end / math.ceil(n))))
    if steps >= 1:
        found.append(f"a larger time.step, for {steps:.0f} steps")
    if fits(time=replace(time, snapshots=_FOOTPRINT.few_snapshots)):
        found.append(f"time.snapshots = {_FOOTPRINT.few_snapshots}")
    return found + ["a steady flow"] * (levels > 1 and fits(levels=1))


def check_memory(
    cells: float,
    dimension: int,
    time: TimeGrid,
    levels: int = 1,
    limit: MemoryLimit | None = None,
    species: Sizes = PAIR,
) -> None:
    """Not collective. Given the `limit` of several ranks, it decides alike on each."""
    needed = estimated_gib(cells, dimension, time, levels, species=species)
    limit = limit or limit_at_best()
    if not needed <= limit.room:
        remedies = _remedies(cells, dimension, time, levels, limit.room, species)
        advice = "; or ".join(remedies) or "a larger domain.h and a larger time.step"
        if limit.ranks > 1 and limit.room < LIBRARIES:
            advice = f"fewer ranks, since each takes {LIBRARIES} GiB before any problem"
        raise InputError(
            f"{cells:.3g} cells and {time.steps:.3g} steps need {limit.shortage(needed)};"
            f" use {advice}; or override the limit with the environment variable {OVERRIDE}"
        )


def check_stock_memory(
    cells: float, dimension: int, limit: MemoryLimit | None = None, species: Sizes = PAIR
) -> None:
    """Firedrake's own solver factors all species at once, however large the mesh."""
    factors = _gib(cells, dimension, species.states**2 * predicted_fill(cells, dimension))
    needed, limit = LIBRARIES + factors, limit or limit_at_best()
    if not needed <= limit.room:
        raise InputError(
            f"for {cells:.3g} cells, the stock tape needs {limit.shortage(needed)};"
            " compare the gradients on a coarser mesh"
        )
