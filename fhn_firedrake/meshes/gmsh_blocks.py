"""The nodes and elements of a Gmsh file, from Gmsh's own reader.

meshio stands in where Gmsh cannot be loaded, and for what it does not read whole: the binary form
of format 4.0, and elements that share a number.
"""

import contextlib
import io
import itertools
import json
import re
import subprocess
import sys
import tempfile
import warnings
from array import array
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy import ndarray

from ..errors import InputError
from .elements import Block, shape_of

HEADER = re.compile(rb"\$MeshFormat\s+(\d\S*)\s+([01])\s+(\d)")
_WORKER = Path(__file__).with_name("gmsh_worker.py")
_NODES = {15: 1, 1: 2, 2: 3, 4: 4, 8: 3, 9: 6, 11: 10}  # by Gmsh's type, for simplices
_NO_GMSH = "; Gmsh's own module reads more, but cannot be loaded"


def section(raw: bytes, name: str) -> bytes:
    start, end = raw.find(f"${name}".encode()), raw.find(f"$End{name}".encode())
    if start >= 0 > end:
        raise InputError(f"is truncated or empty: it has no complete ${name} section")
    return raw[start:end] + f"$End{name}\n".encode() if start >= 0 else b""


@dataclass(frozen=True)
class _File:
    raw: bytes
    version: str
    is_text: bool
    size_bytes: int

    def sections(self, *names: str) -> bytes:
        """Only these are passed on. The rest may hold anything, and Gmsh runs what is no mesh."""
        return b"".join(section(self.raw, name) for name in ("MeshFormat", *names))

    def declared_elements(self) -> int:
        body = section(self.raw, "Elements").partition(b"\n")[2]
        if self.version < "4":
            # Gmsh would pass over lines beyond the count.
            return max(int(body[:99].split()[0]), self.is_text * (body.count(b"\n") - 2))
        if self.is_text:
            return int(body[:99].split()[1])
        return int(np.frombuffer(body, f"u{self.size_bytes}", 2)[1])


def _renumbered(file: _File) -> bytes:
    """The elements of format 2, each with a number of its own.

    An element in two groups stands twice, perhaps under one number, and Gmsh keeps only one.
    """
    head, count, body = section(file.raw, "Elements").split(b"\n", 2)
    numbers = itertools.count(1)
    if file.is_text:
        body = re.sub(rb"(?m)^\d+", lambda _: b"%d" % next(numbers), body)
    else:
        words, at = array("i", body[: len(body) // 4 * 4]), 0
        while at + 3 < len(words) and words[at] in _NODES and min(words[at : at + 3]) >= 0:
            kind, elements, tags = words[at : at + 3]
            width, at = 1 + tags + _NODES[kind], at + 3
            for first in range(at, min(at + elements * width, len(words)), width):
                words[first] = next(numbers)
            at += elements * width
        body = words.tobytes() + body[4 * len(words) :]
    return b"\n".join([head, count, body])


def _by_gmsh(file: _File, scratch: Path) -> tuple[ndarray, list[Block]] | None:
    source, target = scratch / "mesh.msh", scratch / "arrays.npz"
    nodes = file.sections("Entities", "PartitionedEntities", "Nodes", "ParametricNodes")
    elements = _renumbered(file) if file.version < "4" else section(file.raw, "Elements")
    source.write_bytes(nodes + elements)
    command = [sys.executable, "-P", str(_WORKER), str(source), str(target), file.version[0]]
    seconds = 60 + len(file.raw) / 1e5  # a hundred times what a sound file takes
    try:
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, timeout=seconds
        )
    except subprocess.TimeoutExpired:
        return None
    if done.returncode and re.search(rb"ModuleNotFoundError|cannot open shared", done.stderr):
        raise ImportError
    if done.returncode:
        return None
    with np.load(target, allow_pickle=False) as saved:
        facts = json.loads(str(saved["facts"]))
        points, *tables = (saved[f"arr_{i}"] for i in range(len(facts["blocks"]) + 1))
    if facts["repeats_nodes"]:
        raise InputError("is damaged: two nodes have one number")
    if facts["is_a_part"]:
        raise InputError("is one part of a partitioned mesh; save all parts in one file")
    if facts["elements"] < file.declared_elements():
        return None
    return points, [
        Block(dimension, shape, groups, rows)
        for (dimension, shape, groups), rows in zip(facts["blocks"], tables, strict=True)
    ]


def _entity_groups(file: _File, path: Path) -> Sequence[Mapping[int, Sequence[int]]] | None:
    """Read apart, since meshio keeps one group per entity, and fails on one with none."""
    from meshio.gmsh import _gmsh40, _gmsh41

    if not (entities := section(file.raw, "Entities")):
        return None
    path.write_bytes(entities.partition(b"\n")[2])
    with path.open("rb") as stream:
        if file.version == "4.0":
            return _gmsh40._read_entities(stream, file.is_text)
        return _gmsh41._read_entities(stream, file.is_text, file.size_bytes)[0]


def _by_meshio(file: _File, scratch: Path) -> tuple[ndarray, list[Block]]:
    import meshio  # slow to import, and seldom needed

    if section(file.raw, "PartitionedEntities"):
        raise ValueError
    content, path = file.sections("Nodes", "Elements"), scratch / "mesh.msh"
    # meshio takes a bare 4 for 4.1, and Gmsh for 4.0.
    path.write_bytes(re.sub(rb"^(\$MeshFormat\s+4)\s", rb"\1.0 ", content))
    with warnings.catch_warnings(), contextlib.redirect_stderr(io.StringIO()):
        warnings.simplefilter("ignore")
        mesh, groups = meshio.gmsh.read(path), _entity_groups(file, path)
    if sum(map(len, mesh.cells)) < file.declared_elements():
        raise ValueError
    blocks = []
    for index, cells in enumerate(mesh.cells):
        shape = shape_of(cells.type)
        key = "gmsh:physical" if groups is None else "gmsh:geometrical"
        tags = mesh.cell_data[key][index] if key in mesh.cell_data else np.zeros(len(cells), int)
        for tag in np.unique(tags):
            found: Sequence[int] = [tag] if groups is None else groups[cells.dim].get(tag, [])
            numbers = [abs(int(each)) for each in found if each]
            blocks.append(Block(cells.dim, shape, numbers, cells.data[tags == tag]))
    return mesh.points, blocks


def read_blocks(raw: bytes) -> tuple[ndarray, list[Block]]:
    """The points, and the elements."""
    header = HEADER.search(raw[:10_000])
    if not header and raw.startswith(b"$NOD"):
        raise InputError("has Gmsh format 1; save it as 4.1")
    if not header:
        raise InputError("is empty" if not raw.strip() else "is not a Gmsh .msh file")
    version = header[1].decode(errors="replace")
    if version not in ("2", "2.0", "2.1", "2.2", "4", "4.0", "4.1"):
        raise InputError(f"has Gmsh format {version}; save it as 4.1")
    if not (section(raw, "Nodes") or section(raw, "ParametricNodes")) or not section(
        raw, "Elements"
    ):
        raise InputError("is truncated or empty: it lacks its nodes or its elements")
    file = _File(raw, "4.0" if version == "4" else version, header[2] == b"0", int(header[3]))
    has_commas = file.is_text and re.search(rb"\d,\d", section(raw, "Nodes"))
    hint = "; it has commas in its numbers" if has_commas else ""
    if section(raw, "Elements").count(b"\n") < 3:
        raise InputError("is empty: it has no elements")
    with tempfile.TemporaryDirectory() as scratch:
        try:
            if not has_commas and (found := _by_gmsh(file, Path(scratch))):
                return found
        except ImportError:
            hint = _NO_GMSH
        try:
            return _by_meshio(file, Path(scratch))
        except Exception:  # meshio lets whatever NumPy or Python raised on the way escape
            raise InputError(
                f"is damaged, truncated or empty: its nodes and elements cannot be read{hint}"
            ) from None
