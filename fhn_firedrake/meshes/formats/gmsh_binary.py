"""The two binary forms that Gmsh has written and does not read: format 4.0, and 4.1 from a 32-bit
machine. Their numbers are written out in order, which gives the text that it does read."""

import struct
from collections.abc import Callable


class _Transcript:
    """In a layout, N stands for a count, whose size differs between the two forms."""

    def __init__(self, body: bytes, is_old: bool) -> None:
        self._body, self._at, self.is_old, self.lines = body, 0, is_old, list[str]()

    def take(self, layout: str) -> tuple:
        layout = "<" + layout.replace("N", "Q" if self.is_old else "I")
        numbers = struct.unpack_from(layout, self._body, self._at)
        self._at += struct.calcsize(layout)
        self.lines.append(" ".join(map(repr, numbers)))
        return numbers

    def rows(self, count: int, layout: str) -> None:
        for _ in range(count):
            self.take(layout)

    def blocks(self) -> range:
        return range(self.take("2N" if self.is_old else "4N")[0])


def _entities(text: _Transcript, _: object) -> None:
    for dimension, count in enumerate(text.take("4N")):
        for _ in range(count):
            text.take("i6d" if dimension or text.is_old else "i3d")
            for _ in range(1 + bool(dimension)):  # its groups, and what bounds it
                text.take(f"{text.take('N')[0]}i")


def _nodes(text: _Transcript, _: object) -> None:
    for _ in text.blocks():
        *entity, is_parametric, count = text.take("3iN")
        place = f"{3 + is_parametric * (entity[text.is_old] % 3)}d"
        for layout in [f"i{place}"] if text.is_old else ["N", place]:
            text.rows(count, layout)


def _elements(text: _Transcript, nodes_of: Callable[[int], int]) -> None:
    for _ in text.blocks():
        *_, kind, count = text.take("3iN")
        text.rows(count, f"{1 + nodes_of(kind)}{'i' if text.is_old else 'N'}")


def _periodic(text: _Transcript, _: object) -> None:
    for _ in range(text.take("i" if text.is_old else "N")[0]):
        text.take("3i")
        count = text.take("q" if text.is_old else "N")[0]
        if count < 0 or not text.is_old:  # a transform comes first
            text.take(f"{16 if text.is_old else count}d")
            text.lines[-2:] = [f"{'Affine' if text.is_old else count} {text.lines[-1]}"]
            count = text.take("N")[0]
        text.rows(count, "2i" if text.is_old else "2N")


def transcripts(
    sections: dict[str, bytes], version: float, nodes_of: Callable[[int], int]
) -> dict[str, bytes]:
    """The sections that make the mesh, as text."""
    texts = {"MeshFormat": b"%g 0 8\n" % version}
    texts |= {name: sections[name] for name in sections.keys() & {"PhysicalNames"}}
    walks = {"Entities": _entities, "Nodes": _nodes, "Elements": _elements, "Periodic": _periodic}
    for name, walk in walks.items():
        if name in sections:
            walk(text := _Transcript(sections[name], is_old=version == 4), nodes_of)
            texts[name] = "\n".join([*text.lines, ""]).encode()
    return texts
