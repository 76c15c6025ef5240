"""Checks a file of fields before Firedrake opens it. Not collective.

CheckpointFile unpickles some attributes, and evaluates others as Python. Ours hold dictionaries
of strings, and the descriptions of elements. Anything else could run code, and is refused.
"""

import ast
import functools
import io
import pickle
from pathlib import Path
from typing import NoReturn

import h5py
import numpy as np

from ..aliases import Value
from ..errors import InputError
from .files import check_format

_ELEMENT_NAMES = {"FiniteElement", "VectorElement", "BrokenElement"}
_ELEMENT_NAMES |= {"interval", "triangle", "tetrahedron"}
_ELEMENT_SYNTAX = ast.Expression | ast.Call | ast.keyword | ast.Constant | ast.Load


class _DataUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> NoReturn:
        raise pickle.UnpicklingError


def _is_table_of_text(value: Value) -> bool:
    try:
        table = _DataUnpickler(io.BytesIO(value.tobytes())).load()
    except Exception:  # a damaged pickle raises anything
        return False
    return type(table) is dict and all(type(each) is str for each in (*table, *table.values()))


def _is_element(value: Value) -> bool:
    try:
        nodes = ast.walk(ast.parse(value, mode="eval"))
    except (SyntaxError, TypeError, ValueError, RecursionError, MemoryError):
        return False
    return isinstance(value, str) and all(
        node.id in _ELEMENT_NAMES
        if isinstance(node, ast.Name)
        else isinstance(node, _ELEMENT_SYNTAX)
        for node in nodes
    )


def _is_harmless(name: str, value: Value) -> bool:
    if name.endswith("_repr"):
        return _is_element(value)
    is_unpickled = name.endswith(("_map", "_element")) or isinstance(value, np.void)
    return _is_table_of_text(value) if is_unpickled else True


def _offence(file: h5py.File, path: str, link: object) -> str | None:
    if not isinstance(link, h5py.HardLink):
        return "it has links, which could lead to other files"
    item = file[path]
    if isinstance(item, h5py.Dataset) and (item.external or item.is_virtual):
        return "it refers to other files"
    harmful = (name for name, value in item.attrs.items() if not _is_harmless(name, value))
    return next((f"its attribute {name!r} could run code" for name in harmful), None)


def check_fields_file(path: Path) -> None:
    """PETSc would also print HDF5's own errors on a damaged file."""
    try:
        with h5py.File(path, "r") as file:
            version, check = int(file.attrs["fhn_format"]), functools.partial(_offence, file)
            offence = check("/", h5py.HardLink()) or file.visititems_links(check)
    except (OSError, KeyError, TypeError, ValueError, RuntimeError):
        raise InputError(f"{str(path)!r} is damaged, or is not a run's") from None
    check_format({"format": version}, path)
    if offence:
        raise InputError(f"{str(path)!r} is refused: {offence}, and no run of ours has that")
