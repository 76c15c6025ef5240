"""Which numbers of a file are the flow: its elements, its arrays, its time and its units."""

from itertools import combinations

import firedrake as fd
import h5py
import numpy as np
import pytest
from helpers import as_discrete, system_of
from library_writers import add_to_gmsh, gmsh_session, in_space, unstructured, write_pvd, write_vtk
from mesh_files import box
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersSources import vtkCellTypeSource

import fhn_firedrake as fhn
from fhn_firedrake.meshes.interpolation import Interpolant
from fhn_firedrake.meshes.reading import read_flow, read_mesh

POINTS, CELLS = box((3, 2), (2, 1), jitter=0.2)
PROBES = np.random.default_rng(0).uniform(0, 1, (40, 3))


def polynomial(points, degree=1):
    x = in_space(points)
    return np.column_stack([(1 + x @ [0.3, -0.7, 0.2]) ** degree, x[:, 0] ** degree, 2 + x[:, 1]])


def sampled(path, points=PROBES[:, :2], **reference):
    return Interpolant(read_flow({"file": path} | reference)).at(points)[0]


def triangles(path, **arrays):
    return write_vtk(path, unstructured(POINTS, [("triangle", CELLS)], **arrays))


@pytest.mark.parametrize(
    ("kind", "degree"),
    [(kind, 2) for kind in (22, 23, 28, 24, 25, 26, 27, 29)]
    + [(kind, 3) for kind in range(69, 74)],
)
def test_vtk_s_cells_of_higher_order_hold_their_polynomials(kind, degree, tmp_path):
    (source := vtkCellTypeSource()).SetCellType(kind)
    source.SetCellOrder(degree)
    source.SetBlocksDimensions(1, 1, 1)
    source.SetOutputPrecision(source.DOUBLE_PRECISION)
    source.Update()
    grid = source.GetOutput()
    points, nodes = (
        vtk_to_numpy(each)
        for each in (grid.GetPoints().GetData(), grid.GetCells().GetConnectivityArray())
    )
    blocks = [(kind, nodes.reshape(grid.GetNumberOfCells(), -1))]
    saved = unstructured(points, blocks, on_points={"U": polynomial(points, degree)})
    probes = PROBES[:, : grid.GetCell(0).GetCellDimension()]
    found = sampled(write_vtk(tmp_path / "f.vtu", saved), probes)
    assert found == pytest.approx(polynomial(probes, degree), abs=1e-6)


@pytest.mark.parametrize("recombined", [0, 1])
def test_gmsh_s_curved_cells_reach_beyond_their_corners(recombined, tmp_path):
    with gmsh_session(Mesh_MeshSizeMin=0.5, Mesh_RecombineAll=recombined) as gmsh:
        gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(2)
        gmsh.model.mesh.setOrder(3)
        numbers, points, _ = gmsh.model.mesh.getNodes()
        for name, degree in (("line", 1), ("cubic", 3)):
            values, view = polynomial(points.reshape(-1, 3), degree), gmsh.view.add(name)
            gmsh.view.addModelData(view, 0, gmsh.model.getCurrent(), "NodeData", numbers, values)
            gmsh.view.write(view, str(tmp_path / "f.msh"), append=degree > 1)
    angles = 2 * np.pi * PROBES[:, 0]
    ring = np.column_stack([np.cos(angles), np.sin(angles)])
    found = sampled(tmp_path / "f.msh", 0.999 * ring, field="line")
    assert found == pytest.approx(polynomial(0.999 * ring), abs=1e-9)
    found = sampled(tmp_path / "f.msh", 0.3 * ring, field="cubic")
    assert found == pytest.approx(polynomial(0.3 * ring, 3), abs=1e-3 if recombined else 1e-9)


def test_components_may_be_arrays_of_their_own(tmp_path):
    ux, uy, _ = polynomial(POINTS).T
    arrays = {"uy": uy, "UX": ux, "Normals": polynomial(POINTS), "colour": CELLS}
    path = triangles(tmp_path / "f.vtu", on_points=arrays)
    assert sampled(path, field=["ux", "uy"]) == pytest.approx(polynomial(PROBES[:, :2])[:, :2])
    with pytest.raises(ValueError, match="needs a field"):
        sampled(path)
    with pytest.raises(ValueError, match="'Normals', but that is no scalar; .* 'uy', 'UX'"):
        sampled(path, field=["ux", "normals"])


def xdmf(path, grids, shared=""):
    head = '<Xdmf Version="2.0" xmlns:xi="http://www.w3.org/2001/XInclude">'
    path.write_text(f"{head}<Domain>{shared}{grids}</Domain></Xdmf>")
    return path


def item(values, text=None, more=""):
    text = text or " ".join(map(str, np.ravel(values).tolist()))
    kind = "Int" if np.asarray(values).dtype.kind == "i" else "Float"
    shape = " ".join(map(str, np.shape(values)))
    return f'<DataItem Dimensions="{shape}" NumberType="{kind}" {more}>{text}</DataItem>'


TOPOLOGY = f'<Topology TopologyType="Triangle">{item(CELLS)}</Topology>'
GEOMETRY = f'<Geometry GeometryType="XY">{item(POINTS)}</Geometry>'


def attribute(content):
    return f'<Attribute Name="U" AttributeType="Vector" Center="Node">{content}</Attribute>'


def xdmf_series(path, factors):
    steps = (
        f'<Grid><Time Value="{time}"/>{TOPOLOGY}{GEOMETRY}'
        f"{attribute(item(factor * polynomial(POINTS)))}</Grid>"
        for time, factor in factors.items()
    )
    series = f'<Grid GridType="Collection" CollectionType="Temporal">{"".join(steps)}</Grid>'
    return xdmf(path / "f.xdmf", series)


def pvd_series(path, factors):
    files = [
        (time, triangles(path / f"{time}.vtu", on_points={"U": factor * polynomial(POINTS)}))
        for time, factor in factors.items()
    ]
    return write_pvd(path / "f.pvd", files[::-1])


def gmsh_series(path, factors):
    with gmsh_session() as gmsh:
        add_to_gmsh(gmsh, POINTS, numbers := 1 + np.arange(len(POINTS)), {1: [("triangle", CELLS)]})
        view, model = gmsh.view.add("U"), gmsh.model.getCurrent()
        for step, (time, factor) in enumerate(factors.items()):
            values = factor * polynomial(POINTS)
            gmsh.view.addModelData(view, step, model, "NodeData", numbers, values, time)
        gmsh.view.write(view, str(path / "f.msh"))
    return path / "f.msh"


@pytest.mark.parametrize("write", [xdmf_series, pvd_series, gmsh_series])
def test_a_series_needs_a_time_if_its_field_changes(write, tmp_path):
    expected = polynomial(PROBES[:, :2])
    assert sampled(write(tmp_path, {0.1: 2, 0.2: 2})) == pytest.approx(2 * expected)
    path = write(tmp_path, {0.1: 1, 0.1 + 0.2: 2, 10: 3})
    for at, factor in ((0.1, 1), (0.3, 2), ("last", 3)):
        assert sampled(path, at=at) == pytest.approx(factor * expected)
    for at, cause in ((None, r"set flow.velocity.at to .*0.1, 0.3, 10"), (0.2, "no time 0.2")):
        with pytest.raises(ValueError, match=cause):
            sampled(path, at=at)
    assert len(read_mesh(path).cells) == len(CELLS)


def test_steps_without_times_are_counted_and_a_time_saved_twice_is_refused(tmp_path):
    path = xdmf_series(tmp_path, {1: 1, 2: 3})
    path.write_text(path.read_text().replace('Value="2"', 'Value="1"'))
    assert sampled(path, at=1) == pytest.approx(3 * polynomial(PROBES[:, :2]))
    pvd_series(tmp_path, {1: 1, 2: 3})
    with pytest.raises(ValueError, match="'U' twice at one time"):
        sampled(write_pvd(tmp_path / "f.pvd", [(1, tmp_path / f"{n}.vtu") for n in (1, 2)]))


def test_means_of_cells_do_not_depend_on_the_pieces(tmp_path):
    values = {"on_cells": {"U": polynomial(POINTS[CELLS].mean(axis=1))}}
    whole = sampled(triangles(tmp_path / "whole.vtu", **values))
    own = np.arange(CELLS.size).reshape(-1, 3)
    apart = unstructured(POINTS[CELLS.ravel()], [("triangle", own)], **values)
    assert sampled(write_vtk(tmp_path / "apart.vtu", apart)) == pytest.approx(whole)


def test_the_time_and_the_factor_of_a_flow_reach_the_model(tmp_path):
    given = {"file": pvd_series(tmp_path, {0.5: 1, 1: 7}), "at": 0.5, "scale": -3}
    settings = {"domain": {"length": 2, "height": 1, "h": 0.5}, "flow.velocity": given}
    settings |= {"time.end": 0.1, "tracking": {"y": 0}}
    problem = as_discrete("spacetime", settings | {"parameters.k": 0.5, "flow.velocity.at": "k"})
    stored = fhn.load_result(fhn.simulate(problem).save(tmp_path / "run", plots=False)).problem
    for model in (problem.model, stored.model, fhn.Model(problem.model.mesh, given)):
        velocity = system_of(model).transports.velocity
        x = fd.Function(velocity.function_space()).interpolate(fd.SpatialCoordinate(model.mesh))
        assert velocity.dat.data_ro == pytest.approx(-3 * polynomial(x.dat.data_ro)[:, :2])
    for key, value, cause in [
        ("at", "first", "'first'"),
        ("file", tmp_path / "1.vtu", "no series"),
    ]:
        with pytest.raises(ValueError, match=cause):
            as_discrete("spacetime", settings | {f"flow.velocity.{key}": value})


def test_a_gmsh_view_on_cells_beside_sides(tmp_path):
    with gmsh_session() as gmsh:
        groups = {2: [("line", CELLS[:2, :2])], 1: [("triangle", CELLS)]}
        elements = add_to_gmsh(gmsh, POINTS, 1 + np.arange(len(POINTS)), groups)[:1:-1]
        values = [[1 + (POINTS[row, 0].mean() > 4 / 3), 0.5, 0] for _, row in elements]
        view, numbers = gmsh.view.add("U"), [number for number, _ in elements]
        gmsh.view.addModelData(view, 0, gmsh.model.getCurrent(), "ElementData", numbers, values)
        gmsh.view.write(view, str(tmp_path / "f.msh"))
    found = sampled(tmp_path / "f.msh", np.array([[0.3, 0.4], [2, 0.6]]))
    assert found == pytest.approx(np.array([[1, 0.5, 0], [2, 0.5, 0]]))


def test_a_pos_file_is_never_run(tmp_path):
    view = 'View "U" { VT(0,0,0,1,0,0,0,1,0){1,0,0,1,0,0,1,0,0}; };\n'
    (path := tmp_path / "f.pos").write_text(f'{view}Printf("") > "{tmp_path / "ran"}";\n')
    with pytest.raises(ValueError, match="more than plain views"):
        sampled(path)
    assert not (tmp_path / "ran").exists()


def test_xdmf_as_its_many_writers_state_it(tmp_path):
    values = polynomial(POINTS)
    values.astype(">f8").tofile(tmp_path / "big end.bin")
    with h5py.File(tmp_path / "heavy.h5", "w") as file:
        file["table"] = table = np.column_stack([POINTS[:, 0], values])
    (tmp_path / "cells.xml").write_text(TOPOLOGY)
    shape = f'Dimensions="{len(POINTS)} 3"'
    stored = item(table, "C:\\old place\\heavy.h5:/table", 'Format="HDF"')
    fields = [
        item(values, "big end.bin", 'Format="Binary" Endian="Big" Precision="8"'),
        f'<DataItem ItemType="Function" Function="8 * $0" {shape}>{item(values / 8)}</DataItem>',
        f'<DataItem ItemType="Function" Function="JOIN($0, $1, $2)" {shape}>'
        f"{''.join(map(item, values.T))}</DataItem>",
        *(
            f'<DataItem ItemType="HyperSlab" {shape}>'
            f"{item([[0, 1], [1, 1], [len(POINTS), 3]])}{whole}</DataItem>"
            for whole in (stored, item(table))
        ),
        item(values, (" " * 400_000).join(map(str, values.ravel().tolist()))),
        '<DataItem Reference="XML">/Xdmf/Domain/DataItem[@Name="kept"]</DataItem>',
    ]
    shared = f'<Geometry GeometryType="XY">{item(POINTS / 1000)}</Geometry>{GEOMETRY}'
    shared += item(values, more='Name="kept"')
    meshes = [
        '<xi:include href="cells.xml"/><Geometry Reference="/Xdmf/Domain/Geometry[2]"/>',
        f'{TOPOLOGY}<xi:include xpointer="xpointer(/Xdmf/Domain/Geometry[2])"/>',
        f'{TOPOLOGY}<Geometry GeometryType="X_Y">{"".join(map(item, POINTS.T))}</Geometry>',
    ]
    for index, field in enumerate(fields):
        path = xdmf(
            tmp_path / "f.xdmf", f"<Grid>{meshes[index % 3]}{attribute(field)}</Grid>", shared
        )
        assert sampled(path) == pytest.approx(polynomial(PROBES[:, :2]), abs=1e-12), field
    for field in (
        item(values, "1 2 3"),
        item(values[1:]),
        item(values, "heavy.h5:/no", 'Format="HDF"'),
    ):
        with pytest.raises(ValueError, match="damaged"):
            sampled(xdmf(path, f"<Grid>{TOPOLOGY}{GEOMETRY}{attribute(field)}</Grid>"))


@pytest.mark.parametrize("dimension", [2, 3])
def test_xdmf_on_a_lattice_lists_the_slowest_axis_first(dimension, tmp_path):
    counts, steps = np.array([3, 4, 6][-dimension:]), np.array([0.6, 0.5, 0.3][-dimension:])
    origin = np.array([-0.1, -0.2, -0.3][-dimension:])
    places = (np.indices(counts).reshape(dimension, -1).T * steps + origin)[:, ::-1]
    shape = " ".join(map(str, counts))
    mesh = (
        f'<Topology TopologyType="{dimension}DCoRectMesh" Dimensions="{shape}"/>'
        f'<Geometry GeometryType="ORIGIN_{"DXDYDZ"[: 2 * dimension]}">{item(origin)}{item(steps)}'
        "</Geometry>"
    )
    field = attribute(item(polynomial(places).reshape(*counts, 3)))
    probes = PROBES[:, :dimension]
    found = sampled(xdmf(tmp_path / "f.xdmf", f"<Grid>{mesh}{field}</Grid>"), probes)
    assert found == pytest.approx(polynomial(probes))


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_quadratic_checkpoint_of_fenics(dimension, tmp_path):
    """A triangle's edges go by the corner across, and a tetrahedron's from the last."""
    points, cells = box((2, 2, 1)[:dimension], (1, 1, 1)[:dimension], jitter=0.2)
    edges = [(1, 2), (0, 2), (0, 1)] if dimension == 2 else list(combinations(range(4), 2))[::-1]
    nodes = np.concatenate([points[cells], points[cells[:, edges]].mean(axis=2)], axis=1)
    values = np.array([polynomial(own, 2)[:, :dimension].T for own in nodes]).ravel()
    order = np.random.default_rng(0).permutation(len(values))
    with h5py.File(tmp_path / "f.h5", "w") as file:
        file["vector"], file["cell_dofs"] = values[order, None], np.argsort(order)[:, None]
    items = (item(values, f"f.h5:{name}", 'Format="HDF"') for name in ("cell_dofs", "vector"))
    grid = (
        f'<Grid><Topology TopologyType="{["Triangle", "Tetrahedron"][dimension - 2]}">{item(cells)}'
        f'</Topology><Geometry GeometryType="{"XYZ"[:dimension]}">{item(points)}</Geometry>'
        '<Attribute ItemType="FiniteElementFunction" ElementFamily="CG" ElementDegree="2" Name="U"'
        f' Center="Other">{"".join(items)}</Attribute></Grid>'
    )
    path, probes = xdmf(tmp_path / "f.xdmf", grid), PROBES[:, :dimension]
    assert sampled(path, probes) == pytest.approx(polynomial(probes, 2)[:, :dimension], abs=1e-9)
    assert read_mesh(path).cells.shape == cells.shape
    with pytest.raises(ValueError, match="'U' in the element RT 2"):
        sampled(xdmf(path, grid.replace('"CG"', '"RT"')), probes)
