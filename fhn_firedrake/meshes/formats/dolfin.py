"""DOLFIN's XML and HDF5 files, with their markers. Only DOLFIN itself has a reader for them."""

import re
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
from numpy import ndarray

from ...errors import InputError
from ..arrays import facets_across
from ..grids import Cells, Grid, Moment, in_space
from ..shapes import SHAPES, SIMPLICES
from .markup import Element, parsed
from .sources import Source, refused_as

_COMPANIONS = "_facet_region.xml", "_physical_region.xml"  # as dolfin-convert names them
_BY_ROWS = {"quadrilateral": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}
_OWN_NUMBERS = (
    "its facet markers go by DOLFIN's own numbers, which the file does not state; save them as a"
    " MeshValueCollection, or name the sides in [sides]"
)


def _cells(kind: str, nodes: ndarray, markers: dict[str, ndarray]) -> Cells:
    shape = "line" if kind == "interval" else kind
    columns = {name: values.reshape(len(nodes), 1) for name, values in markers.items()}
    return Cells(shape, nodes.astype(int), SHAPES[shape].reference, columns)


def _table(parent: Element, tag: str, keys: list[str]) -> ndarray:
    rows = [[each.get(key, "0") for key in keys] for each in parent.iterchildren(tag)]
    return np.array(rows, dtype=float).reshape(-1, len(keys))


def _listed(parent: Element, tag: str, keys: list[str]) -> ndarray:
    table, count = _table(parent, tag, ["index", *keys]), int(parent.get("size"))
    if len(table) != count or (np.sort(table[:, 0]) != np.arange(count)).any():
        raise InputError(f"is damaged: it lists {len(table)} of {count} {tag} elements")
    return table[table[:, 0].argsort(), 1:]


def _marker_grids(root: Element, mesh: Grid) -> Iterator[Grid]:
    whole, top = mesh.cells[0], mesh.cells[0].dimension
    for table in root.xpath("//mesh_value_collection[@dim][*] | //mesh_function[@dim][entity]"):
        dimension, is_by_cell = int(table.get("dim")), table.tag == "mesh_value_collection"
        if dimension == top - 1 and not (is_by_cell and whole.shape in SIMPLICES.values()):
            yield Grid(mesh.points, [], no_groups=_OWN_NUMBERS)
        elif dimension in (top, top - 1):
            keys = ["cell_index" if is_by_cell else "index", "local_entity", "value"]
            rows = _table(table, "value" if is_by_cell else "entity", keys)
            owners, across = rows[:, :2].T.astype(int)
            shape, nodes = whole.shape, whole.nodes[owners]
            if dimension < top:  # DOLFIN counts a cell's facets by its sorted vertices
                facets = facets_across(np.sort(nodes, axis=1))
                shape, nodes = SIMPLICES[dimension], facets[np.arange(len(nodes)), across]
            yield Grid(mesh.points, [_cells(shape, nodes, {"markers": rows[:, 2]})])


def _xml_grids(path: Path) -> list[Grid]:
    root = parsed(path)
    if (mesh := root.find(".//mesh[@celltype]")) is None:
        raise InputError("holds no mesh; markers and functions are read beside their mesh only")
    stem, kind = re.sub(r"(?i)\.xml(\.gz)?$", "", path.name), mesh.get("celltype")
    beside = filter(Path.is_file, (path.with_name(stem + ending) for ending in _COMPANIONS))
    with refused_as("is damaged: its vertices, cells and markers do not fit"):
        order = _BY_ROWS.get(kind) or range(SHAPES[kind.replace("interval", "line")].size)
        nodes = _listed(mesh.find("cells"), kind, [f"v{corner}" for corner in order])
        grid = Grid(_listed(mesh.find("vertices"), "vertex", [*"xyz"]), [_cells(kind, nodes, {})])
        roots = [root, *map(parsed, beside)]
        return [grid, *(marked for each in roots for marked in _marker_grids(each, grid))]


def _hdf5_grids(file: h5py.File) -> Iterator[Grid]:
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
        if nodes.shape[1] > 1:
            values = {f"markers in {group.name}": group["values"][()]} if "values" in group else {}
            nodes = nodes[:, _BY_ROWS.get(kind, slice(None))]
            cells = _cells(kind or SIMPLICES[nodes.shape[1] - 1], nodes, values)
            yield Grid(in_space(points), [cells])


def moments(source: Source) -> list[Moment]:
    if source.format == "dolfin":
        return [Moment(None, lambda: _xml_grids(source.path))]
    damaged = "is damaged or truncated: its datasets cannot be read"
    with refused_as(damaged, OSError, RuntimeError), h5py.File(source.path, "r") as file:
        grids = list(_hdf5_grids(file))
    if not grids:
        raise InputError(
            "holds no mesh in DOLFIN's layout; if it holds the data of an XDMF file, that"
            " companion is missing"
        )
    return [Moment(None, lambda: grids)]
