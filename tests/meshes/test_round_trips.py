"""A random mesh and a linear flow go through each writer and encoding, and must come back."""

from itertools import product

import numpy as np
import pytest
from library_writers import (
    KINDS,
    add_to_gmsh,
    gmsh_session,
    in_space,
    unstructured,
    with_arrays,
    write_pvd,
    write_vtk,
)
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import (
    vtkImageData,
    vtkMultiBlockDataSet,
    vtkRectilinearGrid,
    vtkStructuredGrid,
)
from vtkmodules.vtkFiltersGeometry import vtkGeometryFilter
from vtkmodules.vtkFiltersParallel import vtkExtractUnstructuredGridPiece
from vtkmodules.vtkIOParallelXML import vtkXMLPUnstructuredGridWriter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

from fhn_firedrake.meshes.arrays import boundary_facets, measures
from fhn_firedrake.meshes.interpolation import Interpolant
from fhn_firedrake.meshes.reading import read_flow, read_mesh

CUBE = np.array([[*corner, z] for z in (0, 1) for corner in ((0, 0), (1, 0), (1, 1), (0, 1))])
FACES = ["0321", "4567", "0154", "1265", "2376", "3047"]
# The parts of a square or a cube, whose node 8 is its centre, and those of its face at x1 = 0.
PARTS = {
    "triangle": (["012", "023"], "line", ["30"]),
    "quadrilateral": (["0123"], "line", ["30"]),
    "hexahedron": (["01234567"], "quadrilateral", ["3047"]),
    "prism": (["012456", "023467"], "quadrilateral", ["3047"]),
    "pyramid": ([f"{face[::-1]}8" for face in FACES], "quadrilateral", ["3047"]),
    "tetrahedron": (["0126", "0236", "0376", "0746", "0456", "0516"], "triangle", ["037", "074"]),
}
MIXTURES = [
    ("triangle",),
    ("triangle", "quadrilateral"),
    ("tetrahedron",),
    ("hexahedron", "pyramid"),
    ("hexahedron", "prism"),
]


class Sample:
    """A box of jittered, shuffled cells. Its side 1 is at x1 = 0, and its regions are 7 and 9."""

    def __init__(self, shapes):
        rng = self.rng = np.random.default_rng(MIXTURES.index(shapes))
        dimension = self.dimension = KINDS[shapes[0]][0]
        counts, self.sizes = rng.integers(2, 4, dimension) + 1, rng.uniform(1, 3, dimension)
        lattice = np.array(list(product(*map(range, counts + 1))))
        starts = np.array(list(product(*map(range, counts))))
        corners = starts[:, None] + CUBE[: 2**dimension, :dimension]
        boxes = np.ravel_multi_index(corners.T, counts + 1).T
        is_free = (lattice > [1] + [0] * (dimension - 1)) & (lattice < counts)
        points = (lattice + is_free * rng.uniform(-0.2, 0.2, lattice.shape)) * self.sizes / counts
        boxes = np.column_stack([boxes, len(points) + np.arange(len(boxes))])
        points = np.vstack([points, points[boxes[:, :-1]].mean(axis=1)])
        order = rng.permutation(len(points))
        self.points, boxes = points[order], np.argsort(order)[boxes]
        # A column along x3 has one shape, so that prisms meet prisms.
        kinds = np.array(shapes)[rng.integers(len(shapes), size=counts[:2])[*starts.T[:2]]]

        def parts(chosen, patterns):
            return np.vstack([boxes[chosen][:, list(map(int, each))] for each in patterns])

        is_first = starts[:, 0] == 0
        self.groups = {1: [(PARTS[shapes[0]][1], parts(is_first, PARTS[shapes[0]][2]))]}
        for region, has in ((7, is_first), (9, ~is_first)):
            present = [shape for shape in shapes if (has & (kinds == shape)).any()]
            self.groups[region] = [(s, parts(has & (kinds == s), PARTS[s][0])) for s in present]
        volume = self.sizes.prod()
        self.regions = {7: volume / counts[0], 9: volume - volume / counts[0]}
        self.slope, self.offset = rng.normal(size=(dimension, 3)), rng.normal(size=3)

    def flow(self, points):
        return points[:, : self.dimension] @ self.slope + self.offset

    def arrays(self, points):
        """With others around it, of which one has its size."""
        others = {name: self.rng.normal(size=(len(points), n)) for name, n in (("p", 1), ("w", 3))}
        return {"gradient": np.ones((len(points), 9)), "U": self.flow(points)} | others

    def grid(self, groups=(1, 7, 9)):
        blocks = [(group, block) for group in groups for block in self.groups[group]]
        marks = np.concatenate([np.full(len(rows), group) for group, (_, rows) in blocks])
        arrays = {"on_points": self.arrays(self.points), "on_cells": {"markers": marks}}
        return unstructured(self.points, [block for _, block in blocks], **arrays)

    def check_mesh(self, path, has_groups=True, digits=10):
        mesh = read_mesh(path)
        outside = measures(mesh.points[boundary_facets(mesh.cells)]).sum()
        found = {"volume": measures(mesh.points[mesh.cells]).sum(), "outside": outside}
        volume = self.sizes.prod()
        expected = {"volume": volume, "outside": 2 * (volume / self.sizes).sum()}
        if has_groups:
            found |= {side: measures(mesh.points[own]).sum() for side, own in mesh.sides.items()}
            cells = measures(mesh.points[mesh.cells])
            found |= {region: cells[own].sum() for region, own in mesh.regions.items()}
            expected |= {1: volume / self.sizes[0]} | self.regions
        assert found == pytest.approx(expected, rel=10.0**-digits), path
        assert not (mesh.flaw or mesh.faults), path

    def check_flow(self, path, digits=9, mesh=None, **reference):
        points = self.rng.uniform(0, self.sizes, (30, self.dimension))
        flow = read_flow({"file": path, "field": "U"} | reference, mesh)
        values, distances, _ = Interpolant(flow).at(points)
        assert values == pytest.approx(self.flow(points), abs=10.0**-digits), path
        assert not distances.any()

    def check(self, path, has_groups=True, digits=9):
        self.check_mesh(path, has_groups, digits)
        self.check_flow(path, digits)


@pytest.fixture(params=MIXTURES, ids="-".join)
def sample(request):
    return Sample(request.param)


def test_each_encoding_of_one_vtk_file(sample, tmp_path):
    grid = sample.grid()
    modes = [["SetDataModeToBinary"], ["EncodeAppendedDataOn"], ["EncodeAppendedDataOff"]]
    for mode, compressor in product(modes, ["None", "ZLib", "LZ4", "LZMA"]):
        order = sample.rng.choice(["BigEndian", "LittleEndian"])
        settings = f"SetByteOrderTo{order}", f"SetHeaderTypeToUInt{sample.rng.choice([32, 64])}"
        settings += (*mode, f"SetCompressorTypeTo{compressor}")
        sample.check(write_vtk(tmp_path / "m.vtu", grid, *settings))
    sample.check(write_vtk(tmp_path / "m.vtu", grid, "SetDataModeToAscii"))
    for kind, version in product(["ASCII", "Binary"], [42, 51]):
        settings = f"SetFileTypeTo{kind}", ("SetFileVersion", version)
        sample.check(write_vtk(tmp_path / "m.vtk", grid, *settings), digits=8)
    sample.check(write_vtk(tmp_path / "m.vtkhdf", grid))
    # VTK's writer of XDMF garbles quadrilaterals among other cells.
    groups = [g for g, own in sample.groups.items() if "quadrilateral" not in dict(own)]
    for limit, digits in [(0, 9), (9999, 4)] * (9 in groups and 7 in groups):
        path = tmp_path / f"m{limit}.xdmf"
        write_vtk(path, sample.grid(groups), ("SetLightDataLimit", limit))
        sample.check(path, has_groups=1 in groups, digits=digits)
    if sample.dimension == 2:
        (surface := vtkGeometryFilter()).SetInputData(grid)
        surface.Update()
        for name in ("m.vtp", "m.vtk"):
            sample.check(write_vtk(tmp_path / name, surface.GetOutput()), digits=5)


@pytest.mark.parametrize("ghosts", [0, 1])
def test_vtk_files_in_pieces(sample, ghosts, tmp_path):
    (pieces := vtkExtractUnstructuredGridPiece()).SetInputData(sample.grid((7, 9)))
    for name, kind in (
        ("vtu", vtkXMLUnstructuredGridWriter),
        ("pvtu", vtkXMLPUnstructuredGridWriter),
    ):
        (writer := kind()).SetInputConnection(pieces.GetOutputPort())
        writer.SetFileName(str(path := tmp_path / f"m.{name}"))
        writer.SetNumberOfPieces(3)
        writer.SetGhostLevel(ghosts)
        if name == "pvtu":
            writer.SetEndPiece(2)
        writer.Write()
        sample.check(path, has_groups=False, digits=5)
    parts = [(0.5, tmp_path / f"m_{piece}.vtu") for piece in range(3)]
    sample.check(write_pvd(tmp_path / "m.pvd", parts), has_groups=False, digits=5)
    if ghosts:
        with pytest.raises(ValueError, match="one part"):
            read_mesh(parts[0][1])
    parts[1][1].unlink()
    for name in ("m.pvd", "m.pvtu"):
        with pytest.raises(ValueError, match="m_1.vtu"):
            read_mesh(tmp_path / name)


def test_named_blocks_are_sides_and_regions(sample, tmp_path):
    blocks, names = vtkMultiBlockDataSet(), {7: "near", 9: "far", 1: "inlet"}
    for index, (group, name) in enumerate(names.items()):
        used = np.unique(np.concatenate([rows.ravel() for _, rows in sample.groups[group]]))
        own = [(kind, np.searchsorted(used, rows)) for kind, rows in sample.groups[group]]
        points = sample.points[used]
        blocks.SetBlock(index, unstructured(points, own, on_points=sample.arrays(points)))
        blocks.GetMetaData(index).Set(blocks.NAME(), name)
    sample.check(path := write_vtk(tmp_path / "m.vtm", blocks), has_groups=False)
    mesh = read_mesh(path)
    assert [*mesh.region_names.values(), *mesh.side_names.values()] == list(names.values())
    (inlet,) = mesh.sides.values()
    assert measures(mesh.points[inlet]).sum() == pytest.approx(sample.sizes[1:].prod())


@pytest.mark.parametrize("shapes", MIXTURES[1:3], ids=["2D", "3D"])
def test_structured_grids(shapes, tmp_path):
    sample = Sample(shapes)
    counts, sizes = [4, 3, 5][: sample.dimension] + [1], [*sample.sizes, 1]
    axes = [np.linspace(0, size, count) for size, count in zip(sizes[:3], counts, strict=False)]
    points = np.array(list(product(*axes[::-1])))[:, ::-1]
    image, rectilinear, curved = grids = vtkImageData(), vtkRectilinearGrid(), vtkStructuredGrid()
    image.SetSpacing([axis[1] if len(axis) > 1 else 1 for axis in axes])
    for name, axis in zip("XYZ", axes, strict=True):
        getattr(rectilinear, f"Set{name}Coordinates")(numpy_to_vtk(axis, deep=True))
    (held := vtkPoints()).SetData(numpy_to_vtk(points.copy(), deep=True))
    curved.SetPoints(held)
    for grid, suffix in zip(grids, ("vti", "vtr", "vts"), strict=True):
        grid.SetDimensions(counts[:3])
        with_arrays(grid, sample.arrays(points))
        for name in (f"m.{suffix}", "m.vtk"):
            sample.check(write_vtk(tmp_path / name, grid), has_groups=False, digits=4)


@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.0, 0), (4.1, 0), (4.1, 1)])
def test_each_format_of_gmsh_with_each_kind_of_view(sample, version, binary, tmp_path):
    numbers = 5 + 2 * sample.rng.permutation(len(sample.points))
    paths = {name: tmp_path / f"{name}.msh" for name in ("mesh", "nodes", "corners", "alone")}
    options = {"Mesh_MshFileVersion": version, "Mesh_Binary": binary}
    with gmsh_session(**options) as gmsh:
        elements = add_to_gmsh(gmsh, sample.points, numbers, sample.groups)
        gmsh.write(str(paths["mesh"]))
        values, model = sample.flow(sample.points), gmsh.model.getCurrent()
        nodes, corners = gmsh.view.add("U"), gmsh.view.add("U")
        gmsh.view.addModelData(nodes, 0, model, "NodeData", numbers, values)
        listed = [number for number, _ in elements], [values[row].ravel() for _, row in elements]
        gmsh.view.addModelData(corners, 0, model, "ElementNodeData", *listed, numComponents=3)
        gmsh.view.write(nodes, str(paths["nodes"]))
        gmsh.view.write(corners, str(paths["corners"]))
        gmsh.view.write(nodes, str(tmp_path / "list.pos"))
        gmsh.option.setNumber("PostProcessing.SaveMesh", 0)
        gmsh.view.write(nodes, str(paths["alone"]))
    sample.check_mesh(paths["mesh"])
    sample.check(paths["nodes"])
    for path in (paths["corners"], tmp_path / "list.pos"):
        sample.check_flow(path, field=None)
    sample.check_flow(paths["alone"], mesh=paths["mesh"])
    with pytest.raises(ValueError, match="view without its mesh"):
        sample.check_flow(paths["alone"])


def test_opencarp_in_either_order_of_corners(sample, tmp_path):
    names = dict(zip(KINDS, ["Ln", "Tr", "Qd", "Tt", "Hx", "Pr", "Py"], strict=False))
    orders = {"hexahedron": [0, 1, 2, 3, 4, 7, 6, 5], "prism": [0, 2, 1, 3, 4, 5]}
    np.savetxt(
        tmp_path / "m.pts", in_space(sample.points), header=str(len(sample.points)), comments=""
    )
    for own in (orders, {}):
        lines = [
            " ".join(map(str, [names[kind], *row, group]))
            for group, blocks in sample.groups.items()
            for kind, rows in blocks
            for row in rows[:, own.get(kind, slice(None))]
        ]
        (tmp_path / "m.elem").write_text("\n".join([str(len(lines)), *lines]))
        sample.check_mesh(tmp_path / "m.elem")
