"""Checks a file of fields before Firedrake opens it. Not collective.

CheckpointFile unpickles some attributes, and evaluates others as Python. Ours hold dictionaries
of strings, and the descriptions of elements. Anything else could run code, and is refused.
"""

import ast
import io
import pickle
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import numpy as np

from ..aliases import Value
from ..errors import InputError
from .files import check_format

if TYPE_CHECKING:
    import h5py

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


def _first_offence(file: "h5py.File") -> str | None:
    import h5py

    seen, waiting = set(), [file["/"]]
    while waiting:
        item = waiting.pop()
        if item in seen:
            continue
        seen.add(item)
        for name, value in item.attrs.items():
            if not _is_harmless(name, value):
                return f"its attribute {name!r} could run code"
        if isinstance(item, h5py.Dataset) and (item.external or item.is_virtual):
            return "it refers to other files"
        for name in item if isinstance(item, h5py.Group) else []:
            if isinstance(item.get(name, getlink=True), h5py.HardLink):
                waiting.append(item[name])
            else:
                return "it has links, which could lead to other files"
    return None


def check_fields_file(path: Path) -> None:
    """PETSc would also print HDF5's own errors on a damaged file."""
    import h5py

    try:
        with h5py.File(path, "r") as file:
            version, offence = int(file.attrs["fhn_format"]), _first_offence(file)
    except (OSError, KeyError, TypeError, ValueError, RuntimeError):
        raise InputError(f"{str(path)!r} is damaged, or is not a run's") from None
    check_format({"format": version}, path)
    if offence:
        raise InputError(f"{str(path)!r} is refused: {offence}, and no run of ours has that")
