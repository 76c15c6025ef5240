"""VTK's formats, by VTK's own readers. It has none for ParaView's lists of files."""

import json
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from vtkmodules.vtkCommonExecutionModel import vtkAlgorithm, vtkStreamingDemandDrivenPipeline

from ...errors import InputError
from ...text import decode
from ..grids import Grid, Moment, series
from .markup import as_utf8, parsed
from .sources import HEAD, Source, companion, content, is_zipped, refused_as, source_of
from .vtk_grids import grids_of

_COMPLAINT = re.compile(
    r"(?:ERR\| |WARN\| (?=.*(?:Error|Cannot read|Could not|Unsupported|Unrecognized)))"
    r"(?:\w+ \(0x\w+\): )?(.*)|XDMF Error in .* line \d+ \((.*)\)"
)
_LISTS = "pvd", "vtk series"


@contextmanager
def complaints_raised() -> Iterator[None]:
    """VTK tells of a damaged file on the standard error, and goes on with what it has."""
    with tempfile.TemporaryFile() as log:
        before = os.dup(2)
        os.dup2(log.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(before, 2)
            os.close(before)
        log.seek(0)
        text = re.sub(r"\x1b\[\d*m", "", log.read(100_000).decode(errors="replace"))
    # A key that VTK does not know is some other program's remark on an array.
    if found := _COMPLAINT.search(re.sub(r".*Could not locate key.*", "", text)):
        cause = re.sub(r"/\S*/", "", found[1] or found[2] or "").strip()
        raise InputError(f"is damaged or truncated: VTK cannot read it ({cause[:160]})")


def _reader(source: Source) -> vtkAlgorithm:
    """VTK's readers are slow to import, so each is loaded when it is needed."""
    if source.format == "vtk hdf":
        from vtkmodules.vtkIOHDF import vtkHDFReader

        return vtkHDFReader()
    if source.format == "vtk legacy":
        from vtkmodules.vtkIOLegacy import vtkGenericDataObjectReader

        reader = vtkGenericDataObjectReader()
        for arrays in ("Scalars", "Vectors", "Normals", "Tensors", "Fields"):
            getattr(reader, f"ReadAll{arrays}On")()
        return reader
    from vtkmodules import vtkIOXML

    head = content(source.path, HEAD).replace(b"\0", b"")
    kind = re.search(rb"""<VTKFile\s[^>]*?\btype\s*=\s*["'](?:vtk)?(\w+)""", head)
    if not kind:
        raise InputError("is damaged or truncated: it does not say which type of VTK file it is")
    name = kind[1].decode().replace("MultiBlockDataSet", "MultiBlockData")
    if not hasattr(vtkIOXML, f"vtkXML{name}Reader"):
        raise InputError(
            f"is of the type {name!r:.80}; in ParaView, apply Merge Blocks and save that"
        )
    if name.startswith(("PUn", "PPoly", "PImage", "PRect", "PStruct", "Multi", "Partitioned")):
        for part in parsed(source.path).xpath("//Piece/@Source | //DataSet/@file"):
            companion(source.path, part)  # VTK would not say which is missing
    return getattr(vtkIOXML, f"vtkXML{name}Reader")()


def _plain_file(source: Source, scratch: Path) -> Path:
    """Unzipped, and without an editor's changes."""
    sign = rb"(?im)^binary\s*$" if source.format == "vtk legacy" else rb"\A(\xef\xbb\xbf)?<[^\0]"
    is_clean = source.format == "vtk hdf" or re.search(sign, content(source.path, 1000))
    if is_clean and not is_zipped(source.path):
        return source.path
    (scratch / "plain").write_bytes(source.raw if is_clean else as_utf8(source.raw))
    return scratch / "plain"


@contextmanager
def _opened(source: Source) -> Iterator[vtkAlgorithm]:
    with tempfile.TemporaryDirectory() as scratch, complaints_raised():
        (reader := _reader(source)).SetFileName(str(_plain_file(source, Path(scratch))))
        reader.UpdateInformation()
        yield reader


def _grids(source: Source, time: float | None = None) -> list[Grid]:
    with _opened(source) as reader:
        reader.Update() if time is None else reader.UpdateTimeStep(time)
    return list(grids_of(reader.GetOutputDataObject(0)))


def _listed(index: Path, name: str) -> list[Grid]:
    path = companion(index, name)
    try:
        if not (source := source_of(path)).format.startswith("vtk "):
            raise InputError("is no single file of VTK")
        return _grids(source)
    except InputError as error:
        raise InputError(f"lists {name!r:.200}, which {error}") from None


def _entries(source: Source) -> list[tuple[float | None, str]]:
    with refused_as("is damaged or truncated: an entry lacks its file or its time"):
        if source.format == "pvd":
            rows = parsed(source.path).iter("DataSet")
            entries = [(row.get("timestep"), row.attrib["file"]) for row in rows]
        else:
            rows = json.loads(decode(source.raw))["files"]
            entries = [(row["time"], str(row["name"])) for row in rows]
        return [(None if time in (None, "") else float(time), name) for time, name in entries]


def moments(source: Source) -> list[Moment]:
    if source.format in _LISTS:
        entries = _entries(source)
        return series([Moment(time, partial(_listed, source.path, name)) for time, name in entries])
    with _opened(source) as reader:
        times = reader.GetOutputInformation(0).Get(vtkStreamingDemandDrivenPipeline.TIME_STEPS())
    return [Moment(time, partial(_grids, source, time)) for time in times or [None]]
