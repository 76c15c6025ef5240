"""VTK's unstructured grids, in XML and in the legacy format."""

import re
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import InputError
from .checking import SURFACE
from .grids import clean_xml, quietly

if TYPE_CHECKING:
    from meshio import Mesh

_SAVE_AS_ONE = "in ParaView, apply Merge Blocks and save it as one .vtu"


def _whole(grid: "Mesh", declared: int) -> list["Mesh"]:
    """meshio passes over the cells that it does not know."""
    if sum(map(len, grid.cells)) != declared:
        raise InputError("has cells of a kind that cannot be read; only simplices are supported")
    return [grid]


def vtu_grids(raw: bytes, scratch: Path) -> list["Mesh"]:
    import meshio  # slow to import

    if not re.search(rb"<AppendedData\s+encoding=.raw", raw):
        raw = clean_xml(raw)
    head = re.search(rb"<VTKFile[^>]*>", raw)
    kind = head and re.search(rb"""\stype=["'](\w+)""", head[0])
    if not (head and kind):
        raise InputError("is damaged or truncated: it has no VTKFile element")
    if kind[1] == b"PolyData":
        raise InputError(SURFACE)
    if kind[1] != b"UnstructuredGrid":
        raise InputError(f"is VTK's {kind[1].decode()}, and no single grid; {_SAVE_AS_ONE}")
    if b"LZ4" in head[0]:
        raise InputError("is compressed with LZ4; save it with ZLib, or with none")
    pieces = re.findall(rb"""<Piece\s[^>]*NumberOfCells=["']\s*(\d+)""", raw)
    if len(pieces) > 1:
        raise InputError(f"is in {len(pieces)} parts; {_SAVE_AS_ONE}")
    if re.search(rb"""Name=["']face(s|_connectivity)["']""", raw):
        raise InputError("has polyhedron cells; in ParaView, apply Tetrahedralize and save that")
    # meshio refuses later versions, which differ only in cells that we refuse.
    known = re.sub(rb"""\sversion=["'][^"']*["']""", b' version="1.0"', head[0])
    (scratch / "mesh.vtu").write_bytes(raw.replace(head[0], known, 1))
    return _whole(quietly(meshio.vtu.read, scratch / "mesh.vtu"), sum(map(int, pieces)))


def legacy_grids(raw: bytes, scratch: Path) -> list["Mesh"]:
    import meshio

    if re.search(rb"DATASET\s+POLYDATA", raw[:1000]):
        raise InputError(SURFACE)
    (scratch / "mesh.vtk").write_bytes(raw if b"BINARY" in raw[:400] else clean_xml(raw).strip())
    grid = quietly(meshio.vtk.read, scratch / "mesh.vtk")
    declared = re.search(rb"CELL_TYPES\s+(\d+)", raw)
    return _whole(grid, int(declared[1])) if declared else [grid]
