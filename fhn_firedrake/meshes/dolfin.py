"""DOLFIN's XML and HDF5 files, with the markers that meshio leaves out."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from .arrays import facets_across
from .grids import clean_xml, quietly
from .xdmf import parsed

if TYPE_CHECKING:
    import h5py
    from meshio import Mesh

_TYPES = {"point": "vertex", "interval": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}
_SIMPLICES = "vertex", "line", "triangle", "tetra"
_COMPANIONS = "_facet_region.xml", "_physical_region.xml"  # as dolfin-convert names them
_MARKERS = re.compile(
    rb"(?s)<(mesh_value_collection|mesh_function)\s[^>]*\bdim=[^>]*(?<!/)>.*?</\1>"
)


def _marker_grids(raw: bytes, mesh: "Mesh", notes: list[str]) -> Iterator["Mesh"]:
    import meshio

    cells = np.sort(mesh.cells[0].data, axis=1)  # DOLFIN counts a cell's facets in this order
    top = cells.shape[1] - 1
    for match in _MARKERS.finditer(raw):
        table = parsed(match[0])
        dimension, is_by_cell = int(table.get("dim", -1)), match[1] == b"mesh_value_collection"
        if dimension == top - 1 and not is_by_cell:
            notes.append(
                "the mesh's facet markers go by DOLFIN's own numbers, and are not read; save them"
                " as a MeshValueCollection, or name the sides in [sides]"
            )
        elif dimension in (top, top - 1) and len(table):
            keys = ("cell_index" if is_by_cell else "index", "local_entity", "value")
            rows = np.array([[float(each.get(key, 0)) for key in keys] for each in table])
            owners, across = rows[:, :2].T.astype(int)
            nodes = cells[owners] if dimension == top else facets_across(cells)[owners, across]
            block = [(_SIMPLICES[dimension], nodes)]
            yield meshio.Mesh(mesh.points, block, cell_data={"markers": [rows[:, 2]]})


def xml_grids(raw: bytes, path: Path, scratch: Path, notes: list[str]) -> list["Mesh"]:
    import meshio  # slow to import

    raw = clean_xml(raw)
    if not (kind := re.search(rb"""<mesh\s[^>]*celltype=["'](\w+)""", raw)):
        raise InputError("holds no mesh; markers and functions are read beside their mesh only")
    if kind[1] not in (b"triangle", b"tetrahedron"):
        raise InputError(
            f"has {kind[1].decode()} cells; only triangles and tetrahedra are supported"
        )
    (scratch / "mesh.xml").write_bytes(_MARKERS.sub(b"", raw))
    mesh = quietly(meshio.dolfin.read, scratch / "mesh.xml")
    # meshio leaves what is not listed to chance.
    for tag, count in ((b"vertex", len(mesh.points)), (kind[1], len(mesh.cells[0]))):
        listed = re.findall(rb"""<%s\s[^>]*index=["'](\d+)""" % tag, raw)
        if len(set(listed)) != count:
            raise InputError(
                f"is damaged: it lists {len(listed)} of {count} {tag.decode()} elements"
            )
    stem = re.sub(r"(?i)\.xml(\.gz)?$", "", path.name)
    beside = filter(Path.is_file, (path.with_name(stem + ending) for ending in _COMPANIONS))
    texts = [raw, *(clean_xml(companion.read_bytes()) for companion in beside)]
    try:
        return [mesh, *(grid for text in texts for grid in _marker_grids(text, mesh, notes))]
    except InputError:
        raise
    except (IndexError, ValueError):
        raise InputError("is damaged: its markers do not fit its cells") from None


def _hdf5_grids(file: "h5py.File") -> Iterator["Mesh"]:
    import meshio

    topologies: list[str] = []
    file.visit(lambda name: topologies.append(name) if name.endswith("/topology") else None)
    groups = [file[name].parent for name in topologies]
    named = [[g[name] for name in ("coordinates", "geometry") if name in g] for g in groups]
    shared = sum(named, [])[:1]  # for a group without points of its own
    for group, own in zip(groups, named, strict=True) if shared else []:
        points, nodes = (own or shared)[0][()], group["topology"][()]
        kind = group["topology"].attrs.get("celltype", "")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        if not kind and nodes.shape[1] > points.shape[1] + 1:
            raise InputError("does not say what its cells are; give its .xdmf file")
        block = [(_TYPES.get(kind, kind) or _SIMPLICES[nodes.shape[1] - 1], nodes)]
        values = {f"markers in {group.name}": [group["values"][()]]} if "values" in group else {}
        yield meshio.Mesh(points, block, cell_data=values)


def hdf5_grids(path: Path) -> list["Mesh"]:
    import h5py

    try:
        with h5py.File(path, "r") as file:
            return list(_hdf5_grids(file))
    except InputError:
        raise
    except (OSError, KeyError, IndexError, TypeError, ValueError, RuntimeError, AttributeError):
        raise InputError("is damaged or truncated: its datasets cannot be read") from None
