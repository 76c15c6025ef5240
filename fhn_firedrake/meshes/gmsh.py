"""Gmsh's files, with their named sides and regions."""

import re

from ..text import decode, plain
from .elements import Elements
from .gmsh_blocks import HEADER, read_blocks, section

_SAVE_ALL = (
    "no element is in the file's named groups, as format 2.2 drops them under Mesh.SaveAll;"
    " turn Mesh.SaveAll off, or save as 4.1"
)


def _cleaned(raw: bytes) -> bytes:
    header = HEADER.search(raw[:10_000])
    if header and header[2] == b"1":
        return raw
    lines = (line.strip() for line in plain(decode(raw)).split("\n"))
    return "".join(f"{line}\n" for line in lines if line).encode()


def gmsh_elements(content: bytes) -> Elements:
    raw = _cleaned(content)
    points, blocks = read_blocks(raw)
    listed = re.findall(r'(?m)^(\d)\s+(\d+)\s+"(.*)"', decode(section(raw, "PhysicalNames")))
    names = {(int(dim), int(number)): name for dim, number, name in listed}
    is_dropped = names and not any(block.groups for block in blocks)
    return Elements(points, blocks, names, no_groups=_SAVE_ALL if is_dropped else None)
