"""Settings of the whole process, which the libraries read as they load."""

import fcntl
import functools
import hashlib
import itertools
import os
import re
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from ..aliases import Comm

KERNELS, FORMS = "PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR"
_CPU_INFO = Path("/proc/cpuinfo")
_OF_THE_DESIGN = re.compile(r"(vendor_id|cpu|cpu family|model|flags|Features|CPU \w+|isa)\s*:")
_FOR_ONE_CPU = re.compile(r"/cpu-[0-9a-f]{12}$")


def _processor() -> str:
    """Differs between processors for which -march=native may give different code."""
    facts = [os.uname().machine]
    with suppress(OSError), _CPU_INFO.open() as lines:
        facts += filter(_OF_THE_DESIGN.match, itertools.takewhile(str.strip, lines))
    return hashlib.sha256("".join(facts).encode()).hexdigest()[:12]


def shared_cache(folder: str) -> str:
    """Without the part that is for one kind of processor."""
    return _FOR_ONE_CPU.sub("", folder)


def _is_usable(folder: Path, *, needs_locks: bool = False) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"probe")
            if needs_locks:
                fcntl.lockf(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True


@functools.cache
def _spare() -> Path:
    """Compiled code is loaded from it, so nobody else may have made it, or write to it."""
    folder = Path(tempfile.gettempdir()) / f"fhn-cache-{os.getuid()}"
    with suppress(OSError):
        folder.mkdir(mode=0o700, exist_ok=True)
        if (found := folder.lstat()).st_uid == os.getuid() and not found.st_mode & 0o077:
            return folder
    return Path(tempfile.mkdtemp(prefix="fhn-cache-"))


def _place_caches() -> None:
    """Where Firedrake and matplotlib would put them, if that can be written."""
    given, home = os.environ, Path(os.path.expanduser("~"))
    base = Path(sys.prefix) if os.access(sys.prefix, os.W_OK) else home
    root = Path(given.get("FIREDRAKE_CACHE_DIR") or base / ".cache")
    for name, own in ((KERNELS, "pyop2"), (FORMS, "tsfc")):
        if not given.get(name):
            given[name] = str((root if _is_usable(root / own) else _spare()) / own)
    given[KERNELS] = f"{shared_cache(given[KERNELS])}/cpu-{_processor()}"

    others = Path(given.get("XDG_CACHE_HOME") or root)
    has_room = _is_usable(others / "pytools", needs_locks=True)  # for loopy's SQLite files
    given["XDG_CACHE_HOME"] = str(others if has_room else _spare())
    settings = Path(given.get("XDG_CONFIG_HOME") or home / ".config") / "matplotlib"
    if not (given.get("MPLCONFIGDIR") or _is_usable(settings)):
        given["MPLCONFIGDIR"] = str(_spare() / "matplotlib")


def prepare_process() -> None:
    # Firedrake warns about threads, and PETSc about command-line flags that are not its own.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    os.environ.setdefault("FIREDRAKE_DISABLE_OPTIONS_LEFT", "1")
    # Many clusters have no locks. Our files need none: each is whole before it gets its name.
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
    _place_caches()
    if "pyop2" in sys.modules:  # it has read its settings already
        from pyop2.configuration import configuration

        configuration["cache_dir"] = os.environ[KERNELS]


def prepare_compilers(comm: Comm) -> None:
    """PyOP2 groups the ranks by node when it first compiles, which takes them all. Unlike nodes
    have caches of their own, so one may have to compile when the others do not."""
    if comm.size > 1:
        from pyop2 import mpi

        with mpi.temp_internal_comm(comm) as internal:
            mpi.compilation_comm(internal, prepare_compilers)
