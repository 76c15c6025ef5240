"""Our own C: compiled for this machine, cached, and given NumPy's arrays."""

import ctypes
from typing import cast

from numpy import ndarray
from pyop2.compilation import load

from ..aliases import Comm

# A NaN must stay one, to be reported.
_FLAGS = ("-fno-fast-math", "-fno-math-errno", "-fno-trapping-math", "-fopenmp-simd", "-w")


def compiled(code: str, comm: Comm, *flags: str) -> ctypes.CDLL:
    return load(code, "c", cppargs=(*_FLAGS, *flags), ldargs=("-lm",), comm=comm)


def address(array: ndarray) -> int:
    """Several times quicker than NumPy's `ctypes.data`. It refuses a strided array."""
    return ctypes.addressof(ctypes.c_char.from_buffer(cast(bytearray, array))) if array.size else 0
