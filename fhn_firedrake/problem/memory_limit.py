"""The memory that the ranks of a run may use: by their machines, control groups and own limits."""

import os
import re
import resource
import sys
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from ..aliases import Comm
from ..errors import InputError
from ..parallel import on_all, on_root

OVERRIDE = "FHN_MAX_MEMORY_GIB"
GIB = 2**30
LIBRARIES = 0.3  # GiB, in each rank
_WITH_HALOS = 1.1  # several ranks also hold copies of their neighbours' cells
_RESERVE = 0.1  # of a process's limit: at it an allocation fails, and estimates can be that low
_PROCESS = Path("/proc/self")
_RESOURCES = {
    "ulimit -v": (resource.RLIMIT_AS, "VmSize"),
    "ulimit -d": (resource.RLIMIT_DATA, "VmData"),
}
# A name for what is shared, which is the same in all ranks that share it; its bytes; its source.
_Pool = tuple[str, int, str]
_Pools = dict[tuple[str, str], tuple[int, str]]  # by machine and name


@dataclass(frozen=True)
class MemoryLimit:
    """`ranks` of a run's `all_ranks` have `gib` between them. Estimates are those for one rank."""

    gib: float
    source: str
    ranks: int = 1
    all_ranks: int = 1

    @property
    def _share(self) -> float:
        return self.ranks / self.all_ranks * (_WITH_HALOS if self.all_ranks > 1 else 1)

    @property
    def room(self) -> float:
        """The largest estimate that fits."""
        if self.all_ranks == 1:
            return self.gib
        return LIBRARIES + (self.gib - self.ranks * LIBRARIES) / self._share

    def shortage(self, estimate: float) -> str:
        needed = self.ranks * LIBRARIES + self._share * (estimate - LIBRARIES)
        where = f" on {self.ranks} of {self.all_ranks} ranks" * (self.all_ranks > 1)
        return (
            f"about {needed:.3g} GiB of memory{where}, and the limit is {self.gib:.3g} GiB"
            f" ({self.source})"
        )


def _text(path: Path) -> str:
    """Empty where the system has no such file."""
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def _control_groups() -> Iterator[_Pool]:
    """The process's own, and their ancestors as far as they are mounted. See cgroups(7)."""
    rows = (line.split(":", 2) for line in _text(_PROCESS / "cgroup").splitlines())
    groups = {name: PurePosixPath(path) for _, names, path in rows for name in names.split(",")}
    for line in _text(_PROCESS / "mountinfo").splitlines():
        mount, _, system = (part.split(" ") for part in line.partition(" - "))
        if system[0] == "cgroup2":
            group, name = groups.get(""), "memory.max"
        elif system[0] == "cgroup" and "memory" in system[2].split(","):
            group, name = groups.get("memory"), "memory.limit_in_bytes"
        else:
            continue
        root, point = (re.sub(r"\\(\d{3})", lambda m: chr(int(m[1], 8)), x) for x in mount[3:5])
        if group is None or not group.is_relative_to(root):
            continue
        below = group.relative_to(root)
        for each in (below, *below.parents):
            if (allowed := _text(Path(point, each, name)).strip()).isdigit():
                yield str(root / each), int(allowed), f"control group {root / each}"


def _process_limits() -> Iterator[_Pool]:
    """These also count what is mapped and not resident, of which the libraries have much."""
    sizes = re.findall(r"^(\w+):\s*(\d+) kB", _text(_PROCESS / "status"), re.MULTILINE)
    held = Counter({key: 1024 * int(size) for key, size in sizes})
    for source, (kind, key) in _RESOURCES.items():
        if (allowed := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            idle = max(held[key] - held["VmRSS"], 0)
            source += f", less {idle / GIB:.2f} GiB that are mapped but unused, and a reserve"
            yield f"{key} of {os.getpid()}", round((1 - _RESERVE) * max(allowed - idle, 0)), source


def _pools() -> _Pools:
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    pools = [("", physical, "the machine's"), *_control_groups(), *_process_limits()]
    return {(os.uname().nodename, name): (size, source) for name, size, source in pools}


def _override() -> float | None:
    text = os.environ.get(OVERRIDE)
    try:
        return float(text) if text else None
    except ValueError:
        raise InputError(f"{OVERRIDE} must be a number, not {text!r}") from None


def _least(by_rank: list[_Pools], count: int) -> MemoryLimit:
    members = Counter(name for pools in by_rank for name in pools)
    limits = (
        MemoryLimit(size / GIB, source, members[name], count)
        for pools in by_rank
        for name, (size, source) in pools.items()
    )
    return min(limits, key=lambda limit: limit.room)


def memory_limit(comm: Comm) -> MemoryLimit:
    """The one that these ranks would reach first. Collective, and the same on all of them."""
    if (given := on_root(comm, _override)) is not None:
        return MemoryLimit(given, OVERRIDE, comm.size, comm.size)
    return _least(comm.allgather(on_all(comm, _pools)), comm.size)


def limit_at_best() -> MemoryLimit:
    """For a rank that cannot ask the others: as if each had a machine like this one to itself."""
    if (given := _override()) is not None:
        return MemoryLimit(given, OVERRIDE)
    mpi = sys.modules.get("mpi4py.MPI")  # importing it would start MPI
    return _least([_pools()], mpi.COMM_WORLD.size if mpi else 1)
