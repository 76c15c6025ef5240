"""The kernels for matrices with a dense block for each two neighbouring cells.

They are most of a run's time, and memory bounds them. So they are compiled for one size of block,
two species share a pass over the entries, and a preconditioner's entries may be floats.
"""

import ctypes
from collections.abc import Iterator
from functools import cache
from importlib.resources import files

import numpy as np
from mpi4py import MPI
from numpy import ndarray

from .layout import Fields
from .native import address, compiled

_LANES = 4  # of blocks.c's vectors
Stored = np.dtype[np.floating]
SINGLE, DOUBLE = np.dtype(np.float32), np.dtype(np.float64)


@cache
def library(block: int, stored: Stored) -> ctypes.CDLL:
    is_double, count, array = stored == DOUBLE, ctypes.c_long, ctypes.c_void_p
    macros = {"N": block, "STORED": "double" if is_double else "float", "IS_DOUBLE": +is_double}
    code = "".join(f"#define {name} {value}\n" for name, value in macros.items())
    code += files(__package__).joinpath("blocks.c").read_text()
    made = compiled(code, MPI.COMM_SELF, "-ffp-contract=fast")
    arguments: dict[str, list[type]] = {"pattern": [array] * 4, "solve": [array] * 9}
    arguments["subtract_from"] = [*[array] * 3, ctypes.c_double, *[array] * 4]
    for name, rest in (arguments | ({"factor": [array] * 3} if is_double else {})).items():
        function = getattr(made, name)
        function.argtypes, function.restype = [count, *rest], None
    return made


def padded(*shape: int, stored: Stored = DOUBLE) -> tuple[ndarray, ndarray]:
    """Zeros with room for the lanes that are read beyond them, and a view of this shape."""
    values = np.zeros(np.prod(shape) + _LANES, stored)
    return values, values[:-_LANES].reshape(shape)


def in_pairs(given: Fields, out: Fields) -> Iterator[list[int | None]]:
    """The last four arguments of a kernel, for each call."""
    addresses = [address(field) for pair in zip(given, out, strict=True) for field in pair]
    for first in range(0, len(addresses), 4):
        yield [*addresses[first : first + 4], None, None][:4]
