"""Hands a file to Gmsh's own module, which would run as a script whatever is no mesh."""

import itertools
import re
import struct
import tempfile
from array import array
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from types import ModuleType

from ...errors import InputError
from ...text import decode, plain
from .gmsh_binary import transcripts
from .sources import HEAD, refused_as

_HEADER = re.compile(rb"\$MeshFormat\s+(\d+\.?\d*)\s+([01])\s+(\d)")
_SECTIONS = (
    *("MeshFormat", "PhysicalNames", "Entities", "PartitionedEntities", "Nodes", "ParametricNodes"),
    *("Elements", "Periodic", "InterpolationScheme", "NodeData", "ElementData", "ElementNodeData"),
)
_START = re.compile(rb"\$(%s)\r?\n" % "|".join(_SECTIONS).encode())
DAMAGED = "is damaged, truncated or empty: its nodes and elements cannot be read"


@contextmanager
def session() -> Iterator[ModuleType]:
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise InputError(f"needs Gmsh's Python module, which cannot be loaded: {error}") from None
    gmsh.initialize([], False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        yield gmsh
    finally:
        gmsh.finalize()


def merge(gmsh: ModuleType, raw: bytes, suffix: str = "msh") -> None:
    """From a folder of its own, as Gmsh also runs the options that it finds beside a file."""
    with tempfile.TemporaryDirectory() as scratch:
        (path := Path(scratch, f"file.{suffix}")).write_bytes(raw)
        gmsh.logger.start()
        try:
            gmsh.merge(str(path))
            log = gmsh.logger.get()
        except Exception as error:  # Gmsh raises no other kind
            cause = re.sub(r"'/\S*'", "it", str(error))[:120]
            raise InputError(f"is damaged or truncated: Gmsh cannot read it ({cause})") from None
        finally:
            gmsh.logger.stop()
    if any("duplicate node" in line for line in log):
        raise InputError("is damaged: two nodes have one number")


def _nodes_of(gmsh: ModuleType, kind: int) -> int:
    with refused_as(DAMAGED, Exception):
        return gmsh.model.mesh.getElementProperties(kind)[3]


@dataclass(frozen=True)
class MshFile:
    """The `sections` that Gmsh knows, by name, in the file's order."""

    sections: list[tuple[str, bytes]]
    version: float
    is_text: bool
    size_bytes: int

    def body(self, name: str) -> bytes:
        return next((body for known, body in self.sections if known == name), b"")

    def raw(self, *left_out: str) -> bytes:
        return b"".join(
            b"$%s\n%s$End%s\n" % (name.encode(), body, name.encode())
            for name, body in self.sections
            if name not in left_out
        )

    def with_bodies(self, **bodies: bytes) -> "MshFile":
        return replace(self, sections=[(n, bodies.get(n, body)) for n, body in self.sections])

    def declared_elements(self) -> int:
        body = self.body("Elements")
        if self.version < 4:  # Gmsh would pass over lines beyond the count
            return max(int(body[:99].split()[0]), self.is_text * (body.count(b"\n") - 1))
        if self.is_text:
            return int(body[:99].split()[1])
        return int.from_bytes(body[self.size_bytes : 2 * self.size_bytes], "little")

    def renumbered(self, gmsh: ModuleType) -> "MshFile":
        """In format 2 an element of two groups stands twice. Of one number, Gmsh keeps one."""
        (count, body), numbers = self.body("Elements").split(b"\n", 1), itertools.count(1)
        if self.is_text:
            body = re.sub(rb"(?m)^\d+", lambda _: b"%d" % next(numbers), body)
        else:
            words, at = array("i", body[: len(body) // 4 * 4]), 0
            while at + 3 < len(words) and min(words[at : at + 3]) >= 0:
                kind, elements, tags = words[at : at + 3]
                width, at = 1 + tags + _nodes_of(gmsh, kind), at + 3
                for first in range(at, min(at + elements * width, len(words)), width):
                    words[first] = next(numbers)
                at += elements * width
            body = words.tobytes() + body[4 * len(words) :]
        return self.with_bodies(Elements=count + b"\n" + body)


def _sections(raw: bytes, at: int) -> Iterator[tuple[str, bytes]]:
    while start := _START.search(raw, at):
        name = start[1].decode()
        if (at := raw.find(b"$End" + start[1], start.end())) < 0:
            raise InputError(f"is truncated or empty: it has no complete ${name} section")
        yield name, raw[start.end() : at]


def as_typed(raw: bytes) -> bytes:
    """Without what an editor has added."""
    text = decode(raw)
    lines = map(str.strip, (text if text.isascii() else plain(text)).split("\n"))
    return "\n".join([*filter(None, lines), ""]).encode()


def msh_file(gmsh: ModuleType, raw: bytes) -> MshFile:
    if not (header := _HEADER.search(raw[:HEAD])) or header[2] == b"0":
        header = _HEADER.search((raw := as_typed(raw))[:HEAD])
    if not header and raw.startswith(b"$NOD"):
        raise InputError("has Gmsh format 1; save it as 4.1")
    if not header:
        raise InputError("is truncated or empty: it has no complete $MeshFormat section")
    if not (2 <= (version := float(header[1])) <= 2.2 or version in (4, 4.1)):
        raise InputError(f"has Gmsh format {version:g}; save it as 4.1")
    file = MshFile(list(_sections(raw, header.start())), version, header[2] == b"0", int(header[3]))
    if file.is_text and b"," in file.body("Nodes"):
        raise InputError("is damaged: it has commas in its numbers")
    if file.is_text or version < 4 or (version, file.size_bytes) == (4.1, 8):
        return file
    with refused_as(DAMAGED, struct.error, OverflowError):
        texts = transcripts(dict(file.sections), version, partial(_nodes_of, gmsh))
    return replace(file, sections=list(texts.items()), is_text=True)
