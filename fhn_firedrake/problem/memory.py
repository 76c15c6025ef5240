"""Refuses a problem that cannot fit in memory, before anything is built."""

import math
import os
from pathlib import Path

from ..errors import InputError
from .time import SCHEMES, TimeGrid

OVERRIDE = "FHN_MAX_MEMORY_GIB"
_GIB = 2**30
_CONTROL_ARRAYS = 12  # the optimiser's; the fields of a result later take their place


def estimated_gib(
    cells: float, dimension: int, time: TimeGrid, *, with_metric: bool = False
) -> float:
    nodes = cells * (dimension + 1)
    fill = (6, 4 * nodes**0.25, 15 * nodes ** (1 / 3))[dimension - 1]  # LU entries per node
    records = min(time.snapshots or math.inf, time.steps) * SCHEMES[time.scheme].stages
    per_node = 2 * fill + 150 + _CONTROL_ARRAYS * float(time.steps) + 6 * records
    if with_metric:
        per_node += 3 * fill + 200 + 2 * float(time.steps)
    return 0.3 + (8 * nodes * per_node + 2e4 * time.steps) / _GIB


def _limit_gib() -> float:
    if text := os.environ.get(OVERRIDE):
        try:
            return float(text)
        except ValueError:
            raise InputError(f"{OVERRIDE} must be a number, not {text!r}") from None
    limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    container = Path("/sys/fs/cgroup/memory.max")
    if container.is_file() and (allowed := container.read_text().strip()).isdigit():
        limit = min(limit, int(allowed))
    return limit / _GIB


def metric_fits(cells: float, dimension: int, time: TimeGrid) -> bool:
    return estimated_gib(cells, dimension, time, with_metric=True) <= _limit_gib()


def check_memory(cells: float, dimension: int, time: TimeGrid) -> None:
    needed, limit = estimated_gib(cells, dimension, time), _limit_gib()
    if not needed <= limit:
        raise InputError(
            f"{cells:.3g} cells and {time.steps:.3g} steps need about {needed:.3g} GiB of memory,"
            f" and the limit is {limit:.3g} GiB; use a larger domain.h or time.step,"
            f" or raise the limit by setting the environment variable {OVERRIDE}"
        )
