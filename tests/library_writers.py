"""Meshes of any shape with arrays on them, written by VTK and by Gmsh themselves."""

import os
from contextlib import contextmanager

import numpy as np
from vtkmodules import vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import vtkUnstructuredGrid
from vtkmodules.vtkIOHDF import vtkHDFWriter
from vtkmodules.vtkIOXdmf2 import vtkXdmfWriter

# The dimension, and the numbers that VTK and Gmsh have for the shape.
KINDS = {
    "line": (1, 3, 1),
    "triangle": (2, 5, 2),
    "quadrilateral": (2, 9, 3),
    "tetrahedron": (3, 10, 4),
    "hexahedron": (3, 12, 5),
    "prism": (3, 13, 6),
    "pyramid": (3, 14, 7),
    "hull": (3, 41, None),
}
_WRITERS = {
    ".vtk": vtkIOLegacy.vtkDataSetWriter,
    ".vtm": vtkIOXML.vtkXMLMultiBlockDataWriter,
    ".vtkhdf": vtkHDFWriter,
    ".xdmf": vtkXdmfWriter,
    ".vtu": vtkIOXML.vtkXMLUnstructuredGridWriter,
    ".vtp": vtkIOXML.vtkXMLPolyDataWriter,
    ".vti": vtkIOXML.vtkXMLImageDataWriter,
    ".vtr": vtkIOXML.vtkXMLRectilinearGridWriter,
    ".vts": vtkIOXML.vtkXMLStructuredGridWriter,
}


def in_space(rows):
    return np.pad(np.asarray(rows, dtype=float), [(0, 0), (0, 3 - np.shape(rows)[1])])


def with_arrays(grid, on_points=None, on_cells=None):
    for data, arrays in ((grid.GetPointData(), on_points), (grid.GetCellData(), on_cells)):
        for name, values in (arrays or {}).items():
            (array := numpy_to_vtk(np.ascontiguousarray(values), deep=True)).SetName(name)
            data.AddArray(array)
    return grid


def unstructured(points, blocks, **arrays):
    """A block has a shape or VTK's number for one, and a row of nodes for each cell."""
    grid, held = vtkUnstructuredGrid(), vtkPoints()
    held.SetData(numpy_to_vtk(in_space(points), deep=True))
    grid.SetPoints(held)
    for kind, rows in blocks:
        for row in rows:
            grid.InsertNextCell(KINDS[kind][1] if kind in KINDS else kind, len(row), list(row))
    return with_arrays(grid, **arrays)


def write_vtk(path, data, *settings):
    """A setting is the name of a method of the writer, alone or with its arguments."""
    (writer := _WRITERS[path.suffix]()).SetFileName(str(path))
    writer.SetInputData(data)
    for setting in settings:
        name, *arguments = [setting] if isinstance(setting, str) else setting
        getattr(writer, name)(*arguments)
    writer.Write()
    return path


def crash(_):
    """As a library does on some damaged files."""
    os.abort()


def write_pvd(path, entries):
    rows = "".join(f'<DataSet timestep="{time}" file="{file.name}"/>\n' for time, file in entries)
    path.write_text(f'<VTKFile type="Collection"><Collection>\n{rows}</Collection></VTKFile>')
    return path


@contextmanager
def gmsh_session(**options):
    import gmsh

    gmsh.initialize([], False, interruptible=False)
    try:
        for name, value in ({"General_Terminal": 0} | options).items():
            gmsh.option.setNumber(name.replace("_", "."), value)
        yield gmsh
    finally:
        gmsh.finalize()


def quadrilaterals(path, sizes, cell, periodic):
    """A rectangle with four named sides, which are linked across the `periodic` axes."""
    with gmsh_session(Mesh_RecombineAll=1) as gmsh:
        gmsh.model.occ.addRectangle(0, 0, 0, *sizes)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(2, [1])
        sides = {"inlet": 4, "outlet": 2, "bottom": 1, "top": 3}
        for index, (name, curve) in enumerate(sides.items()):
            gmsh.model.addPhysicalGroup(1, [curve], index + 1, name)
            gmsh.model.mesh.setTransfiniteCurve(curve, round(sizes[1 - curve % 2] / cell) + 1)
        gmsh.model.mesh.setTransfiniteSurface(1)
        for axis in (int(name[1]) - 1 for name in periodic):
            (shift := np.eye(4))[axis, 3] = sizes[axis]
            first, second = list(sides.values())[2 * axis : 2 * axis + 2]
            gmsh.model.mesh.setPeriodic(1, [second], [first], shift.ravel())
        gmsh.model.mesh.generate(2)
        gmsh.write(str(path))
    return path


def add_to_gmsh(gmsh, points, numbers, groups):
    """Each of the `groups` has a number and blocks. Gives each element's number and row."""
    model, elements = gmsh.model, []
    for group, blocks in groups.items():
        dimension = KINDS[blocks[0][0]][0]
        model.addPhysicalGroup(dimension, [model.addDiscreteEntity(dimension, group)], group)
    model.mesh.addNodes(dimension, group, numbers, in_space(points).ravel())
    for group, blocks in groups.items():
        for kind, rows in blocks:
            own = 3 * len(elements) + 1 + 3 * np.arange(len(rows))
            model.mesh.addElementsByType(group, KINDS[kind][2], own, numbers[rows].ravel())
            elements += zip(own, rows, strict=True)
    return elements
