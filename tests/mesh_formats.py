"""One marked mesh, as each program would save it. Its markers are the first group of each facet."""

import gzip

import h5py
import numpy as np
from library_writers import unstructured, write_vtk
from mesh_files import NUMBERS, write_msh

SIMPLICES = {2: "line", 3: "triangle", 4: "tetrahedron"}
DOLFIN = {2: "interval", 3: "triangle", 4: "tetrahedron"}


class Marked:
    def __init__(self, points, cells, groups):
        self.points, self.cells, self.groups = points, np.sort(cells, axis=1), groups
        self.sides = {tuple(f): NUMBERS[n] for n in reversed(groups) for f in groups[n].tolist()}
        self.facets, self.marks = np.array(list(self.sides)), np.array(list(self.sides.values()))
        self.regions = np.where(points[cells, 0].mean(axis=1) < points[:, 0].mean(), 21, 22)
        self.in_space = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])

    def grid(self, name, **others):
        blocks = [(SIMPLICES[rows.shape[1]], rows) for rows in (self.facets, self.cells)]
        markers = {name: np.concatenate([self.marks, self.regions])}
        return unstructured(self.in_space, blocks, on_cells=markers | others)

    def each_facet(self):
        """With its cell, the corner that it is across from, and its marker or 0."""
        for index, cell in enumerate(self.cells.tolist()):
            for corner in range(len(cell)):
                facet = tuple(cell[:corner] + cell[corner + 1 :])
                yield facet, index, corner, self.sides.get(facet, 0)


def msh(mesh, folder):
    return write_msh(folder / "mesh.msh", mesh.points, mesh.cells, mesh.groups)


def vtu(mesh, folder):
    numbers = np.arange(len(mesh.facets) + len(mesh.cells))
    return write_vtk(folder / "mesh.vtu", mesh.grid("CellEntityIds", GlobalElementID=numbers))


def vtk(mesh, folder):
    return write_vtk(folder / "mesh.vtk", mesh.grid("markers"), "SetFileTypeToBinary")


def xdmf(mesh, folder):
    return write_vtk(folder / "mesh.xdmf", mesh.grid("name_to_read"), ("SetLightDataLimit", 0))


def xdmf_of_several_grids(mesh, folder):
    """As DOLFINx writes tags: a grid for each, which borrows the mesh's points."""
    (folder / "heavy data").mkdir()
    with h5py.File(folder / "heavy data" / "d.h5", "w") as file:
        for name in ("points", "cells", "facets", "marks", "regions"):
            file[name] = getattr(mesh, name)

    def item(name):
        shape = " ".join(map(str, getattr(mesh, name).shape))
        return f'<DataItem Dimensions="{shape}" Format="HDF">heavy data/d.h5:/{name}</DataItem>'

    def grid(rows, rest):
        kind = {2: "PolyLine", 3: "Triangle", 4: "Tetrahedron"}[getattr(mesh, rows).shape[1]]
        return f'<Grid><Topology TopologyType="{kind}">{item(rows)}</Topology>{rest}</Grid>'

    def tags(name):
        borrowed = '<xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)" />'
        return f'{borrowed}<Attribute Name="tags" Center="Cell">{item(name)}</Attribute>'

    own = f'<Geometry GeometryType="{"XYZ"[: mesh.points.shape[1]]}">{item("points")}</Geometry>'
    grids = grid("cells", own) + grid("cells", tags("regions")) + grid("facets", tags("marks"))
    head = '<Xdmf Version="3.0" xmlns:xi="https://www.w3.org/2001/XInclude">'
    (folder / "tags.xdmf").write_text(f"{head}<Domain>{grids}</Domain></Xdmf>")
    return folder / "tags.xdmf"


def dolfin_xml(mesh, folder):
    top, kind = mesh.points.shape[1], DOLFIN[mesh.cells.shape[1]]

    def listed(tag, keys, rows):
        texts = (" ".join(f'{k}="{v}"' for k, v in zip(keys, row, strict=False)) for row in rows)
        return "".join(f"<{tag} {text} />\n" for text in texts)

    def collection(dimension, rows):
        values = listed("value", ["cell_index", "local_entity", "value"], rows)
        return (
            f'<mesh_value_collection type="uint" dim="{dimension}">{values}</mesh_value_collection>'
        )

    points, cells = (
        [[i, *row] for i, row in enumerate(a.tolist())] for a in (mesh.points, mesh.cells)
    )
    text = f"""<?xml version="1.0"?>
<dolfin><mesh celltype="{kind}" dim="{top}">
<vertices size="{len(points)}">{listed("vertex", ["index", *"xyz"], points)}</vertices>
<cells size="{len(cells)}">{listed(kind, ["index", "v0", "v1", "v2", "v3"], cells)}</cells>
<domains>{collection(top - 1, [row[1:] for row in mesh.each_facet()])}
{collection(top, [(i, 0, region) for i, region in enumerate(mesh.regions)])}</domains>
</mesh></dolfin>"""
    (folder / "mesh.xml").write_text(text)
    return folder / "mesh.xml"


def zipped_xml(mesh, folder):
    (folder / "mesh.xml.gz").write_bytes(gzip.compress(dolfin_xml(mesh, folder).read_bytes()))
    return folder / "mesh.xml.gz"


def dolfin_hdf5(mesh, folder):
    marks = {facet: mark for facet, _, _, mark in mesh.each_facet()}
    groups = {
        "mesh": (mesh.cells, None),
        "domains": (mesh.cells, mesh.regions),
        "boundaries": (np.array(list(marks)), list(marks.values())),
    }
    with h5py.File(folder / "dolfin.h5", "w") as file:
        for name, (rows, values) in groups.items():
            file[f"{name}/coordinates"], file[f"{name}/topology"] = mesh.points, rows
            file[f"{name}/topology"].attrs["celltype"] = np.bytes_(DOLFIN[rows.shape[1]])
            if values is not None:
                file[f"{name}/values"] = np.array(values, dtype=np.uint64)
    return folder / "dolfin.h5"


def opencarp(mesh, folder):
    kinds = {2: "Ln", 3: "Tr", 4: "Tt"}
    rows = [*zip(mesh.facets, mesh.marks, strict=True), *zip(mesh.cells, mesh.regions, strict=True)]
    lines = [" ".join(map(str, [kinds[len(nodes)], *nodes, tag])) for nodes, tag in rows]
    (folder / "mesh.elem").write_text("\n".join([str(len(lines)), *lines]))
    np.savetxt(folder / "mesh.pts", mesh.in_space, header=str(len(mesh.points)), comments="")
    np.savetxt(folder / "mesh.lon", np.random.default_rng(0).random((len(rows), 3)))
    return folder / "mesh.elem"


WRITERS = [msh, vtu, vtk, xdmf, xdmf_of_several_grids, dolfin_xml, zipped_xml, dolfin_hdf5]
WRITERS.append(opencarp)


def write_flow(path, points, cells, velocity, on_cells=False):
    """`velocity` maps the coordinates to the components."""
    places = points[cells].mean(axis=1) if on_cells else points
    values = np.column_stack(np.broadcast_arrays(*velocity(*places.T), places[:, 0])[:-1])
    kind = "hexahedron" if cells.shape[1] == 8 else SIMPLICES[cells.shape[1]]
    arrays = {"on_cells" if on_cells else "on_points": {"U": values.astype(float)}}
    settings = [("SetLightDataLimit", 0)] * (path.suffix == ".xdmf")  # text has six digits
    return write_vtk(path, unstructured(points, [(kind, cells)], **arrays), *settings)
