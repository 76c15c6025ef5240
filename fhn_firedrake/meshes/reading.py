"""Reads a mesh file of any format, which is told from its content."""

import gzip
import re
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import InputError
from ..text import decode, read_bytes
from . import dolfin, packing, vtk, xdmf
from .checking import SURFACE, MeshFile, checked_mesh
from .gmsh import gmsh_elements
from .grids import grid_elements, quietly

if TYPE_CHECKING:
    from meshio import Mesh

_HEAD = 10_000
_MOST_UNZIPPED = 2**31
_SIGNS = {
    "xdmf": r"<Xdmf\b",
    "vtu": r"<VTKFile\b",
    "vtk": "# vtk DataFile",
    "dolfin": r"<dolfin\b",
    "gmsh": r"\$MeshFormat|^\$NOD",
    "pointer": r"^version \S*git-lfs",
}


class Source:
    """A file, its format, and `notes` on how it was read."""

    def __init__(self, path: Path, key: str) -> None:
        self.path, self.notes = path, list[str]()
        self._is_hdf5 = read_bytes(path, key, 4) == b"\x89HDF"
        stored = b"" if self._is_hdf5 else read_bytes(path, key)
        self._name = f"{key} {path.name!r}"
        with self.naming():
            self.raw = self._unzipped() if stored.startswith(b"\x1f\x8b") else stored
            self.format = self._format()

    @contextmanager
    def naming(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self._name} {error}") from None

    def _unzipped(self) -> bytes:
        try:
            with gzip.open(self.path) as file:
                raw = b"".join(file.read(2**24) for _ in range(_MOST_UNZIPPED // 2**24))
                is_whole = not file.read(1)
        except (OSError, EOFError, zlib.error):
            raise InputError("is damaged or truncated: it cannot be unzipped") from None
        if not is_whole:
            raise InputError("unzips to more than the limit of 2 GiB; unzip it first")
        return raw

    def _format(self) -> str:
        if self._is_hdf5 or self.raw.startswith(packing.MAGIC):
            return "hdf5" if self._is_hdf5 else "packed"
        # Binary data can make plain text before them look like UTF-16.
        head = decode(self.raw[:_HEAD]) + "\n" + self.raw[:_HEAD].decode("latin-1")
        found = next((name for name, sign in _SIGNS.items() if re.search(sign, head)), None)
        if found == "pointer":
            raise InputError("is a Git LFS pointer, and not the file itself; run git lfs pull")
        if found:
            return found
        if self.path.suffix.lower() in (".stl", ".obj", ".ply", ".off"):
            raise InputError(SURFACE)
        raise InputError(
            "is empty"
            if not self.raw.strip()
            else "is truncated, or is none of Gmsh's, XDMF, VTU, VTK, and DOLFIN's XML or HDF5"
        )

    def _described_by(self) -> Path | None:
        """The XDMF file beside an HDF5 file, which says what that one's datasets are."""
        for beside in map(self.path.with_suffix, (".xdmf", ".xmf")):
            if beside.is_file() and self.path.name in decode(beside.read_bytes()):
                return beside
        return None

    def grids(self) -> list["Mesh"]:
        with tempfile.TemporaryDirectory() as folder:
            scratch = Path(folder)
            if self.format == "hdf5":
                if beside := self._described_by():
                    self.format, self.raw = "xdmf", beside.read_bytes()
                    self.notes.append(f"{self.path.name!r} is read as {beside.name!r} describes it")
                elif grids := dolfin.hdf5_grids(self.path):
                    return grids
                else:
                    raise InputError(
                        "holds no mesh in DOLFIN's layout; if it holds the data of an XDMF file,"
                        " that companion is missing"
                    )
            if self.format == "xdmf":
                return xdmf.xdmf_grids(self.raw, self.path, scratch)
            if self.format == "dolfin":
                return dolfin.xml_grids(self.raw, self.path, scratch, self.notes)
            if self.format == "gmsh":
                import meshio

                (scratch / "mesh.msh").write_bytes(self.raw)
                return [quietly(meshio.gmsh.read, scratch / "mesh.msh")]
            return (vtk.vtu_grids if self.format == "vtu" else vtk.legacy_grids)(self.raw, scratch)


def read_mesh(path: Path, key: str = "domain.mesh") -> MeshFile:
    source = Source(path, key)
    with source.naming():
        if source.format == "gmsh":
            return checked_mesh(gmsh_elements(source.raw), source.raw)
        if source.format == "packed":
            return checked_mesh(packing.unpacked_elements(source.raw), source.raw)
        elements = grid_elements(source.grids(), source.notes)
        return checked_mesh(elements, packing.packed_elements(elements))
