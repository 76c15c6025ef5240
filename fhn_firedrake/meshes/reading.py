"""Reads a mesh or a flow from a file of any format."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np

from ..aliases import Value
from ..errors import InputError
from ..problem.fields import SampledFlow
from ..text import read_bytes
from . import packing
from .checking import MeshFile, checked_mesh
from .flows import KEY, chosen_flow
from .formats import gmsh, gmsh_views, opencarp
from .formats.isolation import isolated
from .formats.sources import Source, source_of
from .grids import Elements, Moment
from .markers import series_elements

_OURS = "dolfin", "hdf5", "opencarp"  # no library reads these


@contextmanager
def _opened(path: Path, key: str) -> Iterator[Source]:
    read_bytes(path, key, 0)
    try:
        yield source_of(path)
    except InputError as error:
        raise InputError(f"{key} {path.name!r} {error}") from None


def _moments(source: Source, mesh: Path | None = None) -> Sequence[Moment]:
    if source.format in ("gmsh", "pos"):
        return gmsh_views.moments(source, mesh)
    if source.format == "opencarp":
        raise InputError("is openCARP's mesh, which holds no flow")
    # Each of these imports a library that is slow to load.
    module = {"xdmf": "xdmf", "dolfin": "dolfin", "hdf5": "dolfin"}.get(source.format, "vtk")
    return import_module(f".formats.{module}", __package__).moments(source)


def _elements(source: Source) -> Elements:
    if source.format == "pos":
        raise InputError("is a view of Gmsh, which holds no mesh; give its .msh file")
    reader = {"gmsh": gmsh.elements, "opencarp": opencarp.elements}.get(source.format)
    return reader(source) if reader else series_elements(_moments(source))


def _flow(source: Source, field: Value, at: Value, mesh: Path | None) -> SampledFlow:
    return chosen_flow(_moments(source, mesh), field, at)


def read_mesh(path: Path, key: str = "domain.mesh") -> MeshFile:
    with _opened(path, key) as source:
        if source.format == "packed":
            return checked_mesh(packing.unpacked_elements(source.raw), source.raw)
        elements = _elements(source) if source.format in _OURS else isolated(_elements, source)
        is_gmsh = source.format == "gmsh"
        return checked_mesh(elements, source.raw if is_gmsh else packing.packed_elements(elements))


def read_flow(reference: Mapping[str, Value], mesh: Path | None = None) -> SampledFlow:
    """As it is in the file. `mesh` is the domain's, which serves a view that was saved alone."""
    with _opened(Path(reference["file"]).expanduser(), KEY) as source:
        if source.format == "packed":
            return packing.unpacked_flow(source.raw, reference)
        return isolated(_flow, source, reference.get("field"), reference.get("at"), mesh)


def scaled_flow(
    flow: SampledFlow, reference: Mapping[str, Value], lengths: float = 1.0
) -> SampledFlow:
    values = flow.values * np.float64(reference.get("scale", 1))
    return replace(flow, points=flow.points * lengths, values=values)
