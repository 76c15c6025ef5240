"""The time to read a large mesh, beside the least that any program on Firedrake needs."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import child, table

_CASE = "time = { end = 1, step = 1 }\nterminal.y = 0\ndomain.mesh = '%s'"
_FILES = {
    "Gmsh 4.1, binary": "b41.msh",
    "Gmsh 4.1, text": "t41.msh",
    "Gmsh 2.2, text": "t22.msh",
    "VTU": "m.vtu",
    "XDMF": "m.xdmf",
    "Gmsh 4.1, text, triangles": "plane.msh",
}


def _by_gmsh(path: Path) -> tuple[np.ndarray, np.ndarray]:
    import gmsh

    gmsh.initialize([], False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.merge(str(path))
    numbers, points, _ = gmsh.model.mesh.getNodes()
    dimension, order = gmsh.model.getDimension(), np.argsort(numbers)
    nodes = gmsh.model.mesh.getElements(dimension)[2][0].reshape(-1, dimension + 1)
    gmsh.finalize()
    return points.reshape(-1, 3)[order, :dimension], np.searchsorted(numbers[order], nodes)


def _by_vtk(path: Path) -> tuple[np.ndarray, np.ndarray]:
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXdmf2 import vtkXdmfReader
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    reader = vtkXdmfReader() if path.suffix == ".xdmf" else vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    grid = reader.GetOutputDataObject(0)
    nodes = vtk_to_numpy(grid.GetCells().GetConnectivityArray()).reshape(-1, 4)
    return vtk_to_numpy(grid.GetPoints().GetData()).copy(), nodes.copy()


def _write(folder: Path) -> None:
    """A cube and a square of a million cells each, with a group for each side."""
    import gmsh
    from vtkmodules.util.numpy_support import numpy_to_vtk
    from vtkmodules.vtkCommonCore import vtkPoints
    from vtkmodules.vtkCommonDataModel import VTK_TETRA, vtkCellArray, vtkUnstructuredGrid
    from vtkmodules.vtkIOXdmf2 import vtkXdmfWriter
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

    solid = {"b41.msh": (4.1, 1), "t41.msh": (4.1, 0), "t22.msh": (2.2, 0)}
    for dimension, size, files in ((3, 0.0163, solid), (2, 0.0015, {"plane.msh": (4.1, 0)})):
        gmsh.initialize([], False)
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        shapes = gmsh.model.occ
        shapes.addBox(0, 0, 0, 1, 1, 1) if dimension == 3 else shapes.addRectangle(0, 0, 0, 1, 1)
        shapes.synchronize()
        for own, tag in gmsh.model.getEntities(dimension - 1) + gmsh.model.getEntities(dimension):
            gmsh.model.addPhysicalGroup(own, [tag])
        gmsh.model.mesh.generate(dimension)
        for name, (version, binary) in files.items():
            gmsh.option.setNumber("Mesh.MshFileVersion", version)
            gmsh.option.setNumber("Mesh.Binary", binary)
            gmsh.write(str(folder / name))
        gmsh.finalize()
    points, nodes = _by_gmsh(folder / "b41.msh")
    grid, held, cells = vtkUnstructuredGrid(), vtkPoints(), vtkCellArray()
    held.SetData(numpy_to_vtk(points, deep=True))
    cells.SetData(4, numpy_to_vtk(nodes.ravel(), deep=True))
    grid.SetPoints(held)
    grid.SetCells(VTK_TETRA, cells)
    (regions := numpy_to_vtk(1 + (points[nodes[:, 0], 0] > 0.5), deep=True)).SetName("region")
    grid.GetCellData().SetScalars(regions)
    for name, writer in (("m.vtu", vtkXMLUnstructuredGridWriter()), ("m.xdmf", vtkXdmfWriter())):
        writer.SetFileName(str(folder / name))
        writer.SetInputData(grid)
        writer.Write()


def _measure(who: str, path: Path) -> None:
    """Firedrake's import is left out on both sides."""
    import fhn_firedrake as fhn

    # isort: split
    import firedrake as fd
    from firedrake.mesh import plex_from_cell_list

    path.with_name("case.toml").write_text(_CASE % path)
    started = time.perf_counter()
    if who == "ours":
        mesh = fhn.load(path.with_name("case.toml")).model.mesh
    else:
        points, cells = (_by_gmsh if path.suffix == ".msh" else _by_vtk)(path)
        mesh = fd.Mesh(plex_from_cell_list(points.shape[1], cells, points, fd.COMM_WORLD))
    assert len(mesh.coordinates.dat.data_ro)
    print(time.perf_counter() - started, mesh.num_cells())


def reading() -> None:
    header = "file", "cells", "library and Firedrake (s)", "ours (s)", "ratio"
    row = table("Reading a mesh", header)
    with tempfile.TemporaryDirectory() as folder:
        child(__file__, "write", folder)
        for title, name in _FILES.items():
            (least, cells), (ours, _) = (
                map(float, child(__file__, who, f"{folder}/{name}")[1].split())
                for who in ("library", "ours")
            )
            row(title, int(cells), least, ours, ours / least)


if __name__ == "__main__":
    task, place = sys.argv[1], Path(sys.argv[2])
    _write(place) if task == "write" else _measure(task, place)
