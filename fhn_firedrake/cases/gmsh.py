"""Reads a Gmsh file into checked arrays. meshio parses the nodes and the elements."""

import contextlib
import io
import re
import tempfile
import warnings
from collections import defaultdict
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from ..errors import InputError
from .text import decode, plain, read_bytes

_SIMPLICES = {1: "line", 2: "triangle", 3: "tetra"}
_FRIENDLY = {"quad": "quadrilateral", "wedge": "prism", "tetra": "tetrahedron"}
_HEADER = re.compile(rb"\$MeshFormat\s+(\d\S*)\s+([01])\s+(\d)")


@dataclass(frozen=True)
class MeshFile:
    """By physical number, `sides` holds the facets' vertices, and `regions` the cells' indices."""

    points: ndarray
    cells: ndarray
    sides: dict[int, ndarray]
    regions: dict[int, ndarray]
    side_names: dict[int, str]
    region_names: dict[int, str]


def _section(raw: bytes, name: str) -> bytes:
    start, end = raw.find(f"${name}".encode()), raw.find(f"$End{name}".encode())
    if start >= 0 > end or (start < 0 and name in ("Nodes", "Elements")):
        raise InputError(f"is truncated or empty: it has no complete ${name} section")
    return raw[start:end] + f"$End{name}\n".encode() if start >= 0 else b""


def _cleaned(raw: bytes) -> bytes:
    header = _HEADER.search(raw[:10_000])
    if header and header[2] == b"1":
        return raw
    lines = (line.strip() for line in plain(decode(raw)[0]).split("\n"))
    return "".join(f"{line}\n" for line in lines if line).encode()


@contextlib.contextmanager
def _as_file(content: bytes) -> Any:
    with tempfile.TemporaryFile() as file:  # NumPy reads from real files only
        file.write(content)
        file.seek(0)
        yield file


def _parse(raw: bytes) -> tuple[ndarray, list[tuple[Any, dict[int, Any]]]]:
    """The points, and each block of elements with the rows of each of its physical groups."""
    from meshio.gmsh import _gmsh41, main  # slow to import, and not needed for rectangles

    header = _HEADER.search(raw[:10_000])
    if not header:
        raise InputError("is empty" if not raw.strip() else "is not a Gmsh .msh file")
    version = header[1].decode(errors="replace")
    if version not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise InputError(f"has Gmsh format {version}; save it as 4.1 or 2.2")
    if _section(raw, "PartitionedEntities"):
        raise InputError("is partitioned; save it whole")
    content = b"".join(_section(raw, name) for name in ("MeshFormat", "Nodes", "Elements"))
    entities = _section(raw, "Entities")
    try:
        with warnings.catch_warnings(), contextlib.redirect_stderr(io.StringIO()):
            warnings.simplefilter("ignore")
            with _as_file(content) as file:
                mesh = main.read_buffer(file)
            # Read apart, since meshio keeps one group per entity, and fails on one with none.
            with _as_file(entities.partition(b"\n")[2]) as file:
                is_text, size = header[2] == b"0", int(header[3])
                groups = _gmsh41._read_entities(file, is_text, size)[0] if entities else None
    except Exception:  # meshio lets whatever NumPy or Python raised on the way escape
        raise InputError(
            "is damaged, truncated or empty: its nodes and elements cannot be read"
            + ("; it has commas in its numbers" if re.search(rb"\d,\d", content) else "")
        ) from None

    def groups_of(index: int, block: Any) -> dict[int, Any]:
        if groups is not None:
            entity = mesh.cell_data["gmsh:geometrical"][index][0]
            return {abs(int(tag)): slice(None) for tag in groups[block.dim].get(entity, [])}
        if "gmsh:physical" not in mesh.cell_data:
            return {}
        tags = mesh.cell_data["gmsh:physical"][index]
        return {int(tag): tags == tag for tag in np.unique(tags) if tag}

    return mesh.points, [(b, groups_of(i, b)) for i, b in enumerate(mesh.cells) if len(b.data)]


def _rows_in(rows: ndarray, table: ndarray) -> ndarray:
    """Each row's index in `table`, or -1."""
    _, labels = np.unique(np.concatenate([table, rows]), axis=0, return_inverse=True)
    labels, index = labels.ravel(), np.full(len(table) + len(rows), -1)
    index[labels[: len(table)]] = np.arange(len(table))
    return index[labels[len(table) :]]


def _checked_points(points: ndarray, cells: ndarray) -> ndarray:
    dimension = cells.shape[1] - 1
    if not np.isfinite(points).all():
        raise InputError("has a coordinate that is not finite")
    if dimension == 2 and np.ptp(points[:, 2]) > 1e-10 * np.ptp(points[:, :2]):
        raise InputError(
            "is a surface off the x1-x2 plane; in 3D, put the volume in a physical group"
        )
    points = points[:, :dimension]
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    if (np.abs(np.linalg.det(edges)) <= 1e-13 * np.abs(edges).max(axis=(1, 2)) ** dimension).any():
        raise InputError("has a cell of no volume")
    return points


def _assemble(raw: bytes) -> MeshFile:
    points, blocks = _parse(raw)
    dimension = max((block.dim for block, _ in blocks), default=0)
    if dimension < 2:
        raise InputError("has no triangles or tetrahedra; put the domain in a physical group too")
    members: dict[int, dict[int, list[ndarray]]] = defaultdict(lambda: defaultdict(list))
    for block, groups in sorted(blocks, key=lambda each: -each[0].dim):
        if block.dim and block.type != _SIMPLICES[block.dim]:
            shape = block.type.rstrip("0123456789")
            name = ("higher-order " if shape != block.type else "") + _FRIENDLY.get(shape, shape)
            raise InputError(
                f"has {name} cells; only linear triangles and tetrahedra are supported"
            )
        if block.data.min() < 0:
            raise InputError("is damaged: an element refers to a node that is missing")
        for number, rows in groups.items():
            members[block.dim][number].append(np.sort(block.data[rows], axis=1))

    # Format 2.2 repeats a cell for each group that it is in.
    cells = np.concatenate([block.data for block, _ in blocks if block.dim == dimension])
    cells = np.unique(np.sort(cells, axis=1), axis=0)
    facets = np.concatenate(
        [cells[:, list(c)] for c in combinations(range(dimension + 1), dimension)]
    )
    facets, neighbours = np.unique(facets, axis=0, return_counts=True)
    if neighbours.max() > 2:
        raise InputError("is damaged: more than two cells share a facet")
    used, boundary = np.unique(cells), facets[neighbours == 1]
    sides = {}
    for number, parts in sorted(members[dimension - 1].items()):
        found = _rows_in(np.concatenate(parts), boundary)
        if (found >= 0).any():
            sides[number] = np.searchsorted(used, boundary[found[found >= 0]])
    regions = {
        number: _rows_in(np.concatenate(parts), cells)
        for number, parts in sorted(members[dimension].items())
    }
    listed = re.findall(r'(?m)^(\d)\s+(\d+)\s+"(.*)"', decode(_section(raw, "PhysicalNames"))[0])
    names = {(int(dim), int(number)): name for dim, number, name in listed}
    cells = np.searchsorted(used, cells)
    return MeshFile(
        _checked_points(points[used], cells),
        cells,
        sides,
        regions,
        {number: names.get((dimension - 1, number), "") for number in sides},
        {number: names.get((dimension, number), "") for number in regions},
    )


def read_gmsh(path: Path) -> MeshFile:
    raw = _cleaned(read_bytes(path, "domain.mesh"))
    try:
        return _assemble(raw)
    except InputError as error:
        raise InputError(f"domain.mesh {path.name!r} {error}") from None
