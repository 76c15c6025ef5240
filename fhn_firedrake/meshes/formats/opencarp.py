"""openCARP's meshes: the elements with their tags, and beside them the points and the fibres."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy import ndarray

from ...errors import InputError
from ...text import decode, plain
from ..grids import Block, Elements, check_nodes
from ..shapes import SHAPES
from .sources import Source, companion, content, sibling

_SHAPES = {"Ln": "line", "Tr": "triangle", "Qd": "quadrilateral", "Tt": "tetrahedron"}
_SHAPES |= {"Py": "pyramid", "Pr": "prism", "Hx": "hexahedron"}
_TOP_REVERSED = {"prism": [0, 1, 2, 3, 5, 4], "hexahedron": [0, 1, 2, 3, 4, 7, 6, 5]}


def _lines(path: Path) -> list[str]:
    return list(filter(None, map(str.strip, plain(decode(content(path))).split("\n"))))


@contextmanager
def _numbers_of(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, IndexError) as error:
        cause = str(error).partition(" at row")[0][:80]
        raise InputError(f"is damaged or truncated: in {path.name!r}, {cause}") from None


def _counted(path: Path) -> list[str]:
    count, *rows = _lines(path) or ["0"]
    if int(count) != len(rows) or not rows:
        raise ValueError(f"the first line counts {count} rows, and there are {len(rows)}")
    return rows


def _fibres(path: Path, count: int) -> ndarray:
    """A header, if any, tells whether sheets follow the fibres."""
    rows = _lines(path)
    rows = rows[bool(rows) and len(rows[0].split()) == 1 :]
    if len(rows) != count:
        raise ValueError(f"there are {len(rows)} fibres for {count} elements")
    if not np.isfinite(fibres := np.loadtxt(rows, usecols=range(3), ndmin=2)).all():
        raise ValueError("a fibre is not finite")
    return fibres


def _untwisted(shape: str, nodes: ndarray, points: ndarray) -> ndarray:
    """openCARP goes round a top face against the bottom one, and many converters do not."""
    if shape not in _TOP_REVERSED:
        return nodes
    orders = np.stack([nodes, nodes[:, _TOP_REVERSED[shape]]])
    bottom, top = np.split(points[orders], 2, axis=2)
    is_reversed = np.diff(((top - bottom) ** 2).sum(axis=(2, 3)), axis=0)[0] < 0
    return np.where(is_reversed[:, None], orders[1], nodes)


def elements(source: Source) -> Elements:
    path, fibres, blocks = source.path, None, []
    with _numbers_of(beside := companion(path, sibling(path, ".pts"))):
        points = np.loadtxt(_counted(beside), usecols=range(3), ndmin=2)
    with _numbers_of(path):
        rows = _counted(path)
    if (beside := path.with_name(sibling(path, ".lon"))).is_file():
        with _numbers_of(beside):
            fibres = _fibres(beside, len(rows))
    kinds = np.array([row[:2] for row in rows])
    for kind in np.unique(kinds).tolist():
        if kind not in _SHAPES:
            raise InputError(f"has elements of the kind {kind!r}; known are {', '.join(_SHAPES)}")
        shape, own = SHAPES[_SHAPES[kind]], np.flatnonzero(kinds == kind)
        with _numbers_of(path):
            # The tag may be left out. A -1 stands in, which as a node's number is refused.
            padded = (f"{rows[index]} -1" for index in own)
            table = np.loadtxt(padded, dtype=int, usecols=range(1, shape.size + 2), ndmin=2)
        check_nodes(nodes := table[:, :-1], len(points))
        nodes = _untwisted(_SHAPES[kind], nodes, points)
        for tag in np.unique(table[:, -1]).tolist():
            has_tag = table[:, -1] == tag
            directions = None if fibres is None else fibres[own[has_tag]]
            groups = [tag] * (tag >= 0)
            blocks.append(Block(shape.dimension, _SHAPES[kind], groups, nodes[has_tag], directions))
    return Elements(points, blocks)
