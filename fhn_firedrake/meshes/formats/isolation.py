"""Runs a reader in a process of its own.

VTK and Gmsh can crash or hang on a damaged file, and Gmsh keeps one model for the whole process,
which may be the user's.
"""

import os
import pickle
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from ...errors import InputError
from .sources import Source

T = TypeVar("T")
# The others are indices, whose size says nothing of the work.
_ALL_IN_ONE_FILE = "gmsh", "pos", "vtk legacy"


def serve(request: str) -> None:
    work, arguments = pickle.loads(Path(request).read_bytes())
    try:
        outcome = work(*arguments)
    except InputError as error:
        outcome = InputError(str(error))
    except MemoryError:
        outcome = InputError("is damaged, or too large for the memory")
    Path(request).write_bytes(pickle.dumps(outcome, pickle.HIGHEST_PROTOCOL))


def isolated(work: Callable[..., T], source: Source, *arguments: object) -> T:
    # A hundred times what a sound file takes.
    seconds = 120 + source.path.stat().st_size / 1e4 if source.format in _ALL_IN_ONE_FILE else None
    with tempfile.TemporaryDirectory() as scratch:
        (request := Path(scratch, "request")).write_bytes(
            pickle.dumps((work, (source, *arguments)))
        )
        program = f"import sys; from {__name__} import serve; serve(sys.argv[1])"
        # An h5py that is built for MPI must not join this rank's job.
        settings = {"MPI4PY_RC_INITIALIZE": "false", "TMPDIR": scratch}
        try:
            done = subprocess.run(
                [sys.executable, "-P", "-c", program, str(request)],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=seconds,
                env=os.environ | settings | {"PYTHONPATH": os.pathsep.join(sys.path)},
                process_group=0,  # Ctrl-C is ours to handle, and must not look like a crash
            )
        except subprocess.TimeoutExpired:
            raise InputError("is damaged or truncated: its reader finds no end") from None
        if done.returncode == -signal.SIGKILL:
            raise InputError("is damaged, or too large for the memory")
        if done.returncode < 0:
            raise InputError("is damaged or truncated: its reader crashes on it")
        if done.returncode:
            cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise InputError(f"cannot be read: {cause[:200]}")
        outcome = pickle.loads(request.read_bytes())
    if isinstance(outcome, InputError):
        raise outcome
    return outcome
