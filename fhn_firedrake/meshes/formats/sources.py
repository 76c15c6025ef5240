"""Tells a file's format from its content."""

import gzip
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from ...errors import InputError
from ...text import decode, read_bytes
from ..checking import SURFACE
from ..packing import MAGIC

HEAD = 10_000  # bytes, in which any of these formats names itself
_MOST_UNZIPPED = 2**31  # bytes; a small archive could fill the memory
_SIGNS = {
    "xdmf": r"<Xdmf\b",
    "pvd": r"""<VTKFile\s[^>]*\btype\s*=\s*["']Collection""",
    "vtk xml": r"<VTKFile\b",
    "vtk legacy": r"(?i)# vtk DataFile",
    "vtk series": r'"file-series-version"',
    "dolfin": r"<dolfin\b",
    "gmsh": r"\$MeshFormat|^\$NOD",
    "pos": r'^\s*View\s*"|\$PostFormat',
    "opencarp": r"^\s*\d+\s+(Tt|Hx|Pr|Py|Tr|Qd|Ln)\s+\d",
    "pointer": r"^version \S*git-lfs",
}


@contextmanager
def refused_as(message: str, *kinds: type[Exception]) -> Iterator[None]:
    """A damaged file shows as a missing item or a wrong value, or as one of these `kinds`."""
    kinds += AttributeError, LookupError, TypeError, ValueError
    try:
        yield
    except InputError:
        raise
    except kinds:
        raise InputError(message) from None


@dataclass(frozen=True)
class Source:
    path: Path
    format: str

    @property
    def raw(self) -> bytes:
        return content(self.path)


def is_zipped(path: Path) -> bool:
    return read_bytes(path, "the file", 2) == b"\x1f\x8b"


def content(path: Path, limit: int = -1) -> bytes:
    """Unzipped."""
    if not is_zipped(path):
        return read_bytes(path, "the file", limit)
    damaged = "is damaged or truncated: it cannot be unzipped"
    with refused_as(damaged, OSError, EOFError, zlib.error), gzip.open(path) as file:
        if limit >= 0:
            return file.read(limit)
        raw = b"".join(file.read(2**24) for _ in range(_MOST_UNZIPPED // 2**24))
        if file.read(1):
            raise InputError("unzips to more than the limit of 2 GiB; unzip it first")
    return raw


def companion(beside: Path, name: str) -> Path:
    """A file that another names, also if both have been moved, or come from Windows."""
    slashed = Path(name.replace("\\", "/"))
    places = (beside.parent / each for each in (name, slashed, slashed.name))
    if not (found := next(filter(Path.is_file, places), None)):
        raise InputError(f"needs its companion file {name!r:.200}, which is missing")
    return found.absolute()


def sibling(path: Path, suffix: str) -> str:
    """The name with another suffix, in the letter case of its own."""
    own = Path(path.name.removesuffix(".gz"))
    return own.stem + (suffix.upper() if own.suffix.isupper() else suffix)


def _hdf5_source(path: Path) -> Source:
    """An XDMF file beside it says what its datasets are."""
    for beside in map(path.with_suffix, (".xdmf", ".xmf")):
        if beside.is_file() and path.name in decode(content(beside)):
            return Source(beside, "xdmf")
    return Source(path, "vtk hdf" if b"VTKHDF" in content(path, HEAD) else "hdf5")


def source_of(path: Path) -> Source:
    head = content(path, HEAD)
    if head.startswith(b"\x89HDF"):
        return _hdf5_source(path)
    if head.startswith(MAGIC):
        return Source(path, "packed")
    if path.suffix.lower() in (".pts", ".lon"):
        return Source(companion(path, sibling(path, ".elem")), "opencarp")
    # The signs are ASCII, which without its zeros UTF-16 is too. Binary data may follow them.
    text = head.replace(b"\0", b"").decode("ascii", "ignore")
    found = next((name for name, sign in _SIGNS.items() if re.search(sign, text)), None)
    if found == "pointer":
        raise InputError("is a Git LFS pointer, and not the file itself; run git lfs pull")
    if found:
        return Source(path, found)
    if path.suffix.lower() in (".stl", ".obj", ".ply", ".off"):
        raise InputError(SURFACE)
    raise InputError(
        "is empty"
        if not head.strip()
        else "is truncated, or is in none of the formats of Gmsh, VTK, XDMF, DOLFIN and openCARP"
    )
