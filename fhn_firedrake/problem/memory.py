"""Predicts a problem's memory: to choose its solvers, and to refuse it if it cannot fit."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from ..errors import InputError
from . import checks
from .memory_limit import GIB, LIBRARIES, OVERRIDE, MemoryLimit, limit_at_best
from .model import Model
from .time import SCHEMES, TimeGrid

# By dimension. Beyond it two levels are faster in 3D. In 2D they are not, but take less memory.
MOST_FILL = {1: math.inf, 2: 200.0, 3: 400.0}
_CONTROL_ARRAYS = 12  # the optimiser's; the fields of a result later take their place
_SET_UP = {1: 100, 2: 170, 3: 450}  # numbers per node: the mesh, the flow and the matrices
_FOR_LEVELS, _MOST_LEVELS = GIB / 2, 24  # of a pulse, in each direction of time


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


def predicted_fill(cells: float, dimension: int) -> float:
    """The entries of LU factors, per node."""
    nodes = cells * (dimension + 1)
    return (6, 4 * nodes**0.25, 15 * nodes ** (1 / 3))[dimension - 1]


def has_little_fill(cells: float, dimension: int) -> bool:
    return predicted_fill(cells, dimension) <= MOST_FILL[dimension]


def flow_is_factored(cells: float, dimension: int) -> bool:
    """A Stokes flow is solved once, and has several times the unknowns of a species."""
    return has_little_fill((100 if dimension == 2 else 5) * cells, dimension)


def flow_factors_fit(cells: float, dimension: int, limit: MemoryLimit) -> bool:
    nodes = 5 * cells * (dimension + 1)
    return 8 * nodes * predicted_fill(5 * cells, dimension) < limit.room / 2 * GIB


def _per_solver(cells: float, dimension: int) -> float:
    """The numbers that a matrix with its solver holds, per node."""
    matrix = (dimension + 1) * (dimension + 2)
    if has_little_fill(cells, dimension):
        return matrix + predicted_fill(cells, dimension)
    return 3 * matrix + 40


def affordable_levels(cells: float, dimension: int, species: Sizes = PAIR) -> int:
    each = 8 * cells * (dimension + 1) * _per_solver(cells, dimension)
    return min(int(_FOR_LEVELS / each / max(species.transports, 1)), _MOST_LEVELS)


def _in_states(time: TimeGrid, species: Sizes) -> float:
    """The numbers per node in the state, its natural target and its adjoint."""
    kept = min(time.snapshots or math.inf, time.steps) * SCHEMES[time.scheme].stages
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
    nodes, solver = cells * (dimension + 1), _per_solver(cells, dimension)
    per_node = 2 * species.transports * levels * solver + _SET_UP[dimension]
    per_node += _CONTROL_ARRAYS * float(time.steps) + _in_states(time, species)
    if with_metric:
        per_node += (2 * levels + 1) * solver + 150 + 2 * float(time.steps)
    return LIBRARIES + (8 * nodes * per_node + 2e4 * time.steps) / GIB


def held_gib(
    cells: float, dimension: int, time: TimeGrid, *, with_states: bool, species: Sizes = PAIR
) -> float:
    """What a problem holds besides the libraries once it is optimised, with three controls."""
    per_node = (_CONTROL_ARRAYS - 3) * time.steps + (
        0 if with_states else _in_states(time, species)
    )
    freed = 8 * cells * (dimension + 1) * per_node / GIB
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
        trials = (count * 0.8**i for i in itertools.count(1))
        return next(n for n in trials if n < 1 or test(n))

    found = []
    if math.isfinite(cells) and (fewer := most(cells, fits)) >= 1:
        found.append(f"a coarser mesh or a larger domain.h, for {fewer:.2g} cells")
    steps = most(time.steps, lambda n: fits(time=replace(time, step=time.end / math.ceil(n))))
    if steps >= 1:
        found.append(f"a larger time.step, for {steps:.0f} steps")
    if fits(time=replace(time, snapshots=20)):
        found.append("time.snapshots = 20")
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
    factors = (
        8 * cells * (dimension + 1) * species.states**2 * predicted_fill(cells, dimension) / GIB
    )
    needed, limit = LIBRARIES + factors, limit or limit_at_best()
    if not needed <= limit.room:
        raise InputError(
            f"for {cells:.3g} cells, the stock tape needs {limit.shortage(needed)};"
            " compare the gradients on a coarser mesh"
        )
