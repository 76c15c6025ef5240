"""Meshes and flows from the files of other programs."""

import shutil
from itertools import permutations

import firedrake as fd
import numpy as np
import pytest
from helpers import MESHES, read_json, system_of
from library_writers import crash, unstructured, write_pvd, write_vtk
from mesh_files import box, groups_of, pipe, side_by_side
from mesh_formats import WRITERS, Marked, dolfin_xml, vtu, write_flow, xdmf

import fhn_firedrake as fhn
from fhn_firedrake.errors import InputError
from fhn_firedrake.formulas.arrays import evaluated
from fhn_firedrake.meshes.arrays import boundary_facets, measures
from fhn_firedrake.meshes.checking import checked_mesh
from fhn_firedrake.meshes.formats.isolation import isolated
from fhn_firedrake.meshes.formats.sources import Source
from fhn_firedrake.meshes.grids import Block, Elements
from fhn_firedrake.meshes.reading import read_flow, read_mesh
from fhn_firedrake.meshes.survey import Survey

CASE = """
time = { end = 0.2, step = 0.1, scheme = "backward-euler" }
flow.velocity = ["3 * x2 * (2 - x2)", 0]
dirichlet.1.y = 0.3
flux.4.y = 0.2
initial.y = "0.8 * exp(-(x1 - 2)^2)"
tracking.y = 0
control = { tikhonov = 0.1, region = "21" }
"""
FOUR = np.arange(4)[None]
CUBE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]] * 2) + np.repeat([0, 1], 4)[
    :, None
] * [0, 0, 1.0]


def marked(dimension=2, scale=1):
    points, cells = box((6, 2, 2)[:dimension], (6, 2, 1)[:dimension], jitter=0.2)
    groups = groups_of(points, cells, 6)
    return Marked(points * scale, cells, {n: groups[n] for n in ("inlet", "outlet", "top")})


@pytest.fixture
def case(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    return tmp_path / "case.toml"


def cost(case, mesh, settings=None):
    return fhn.optimize(fhn.load(case, {"domain.mesh": mesh} | (settings or {}))).cost


def test_one_mesh_in_each_format_gives_one_cost(case):
    costs = [cost(case, write(marked(), case.parent)) for write in WRITERS]
    assert costs == pytest.approx([costs[0]] * len(WRITERS), rel=1e-12)
    in_millimetres = vtu(marked(scale=1000), case.parent)
    assert cost(case, in_millimetres, {"domain.scale": 1e-3}) == pytest.approx(costs[0], rel=1e-7)


@pytest.mark.parametrize("write", WRITERS)
def test_a_solid_keeps_its_markers_and_so_does_its_copy_for_a_run(write, tmp_path):
    original = read_mesh(write(marked(3), tmp_path))
    (tmp_path / "copy").write_bytes(original.content)
    for mesh in (original, read_mesh(tmp_path / "copy")):
        areas = {side: measures(mesh.points[facets]).sum() for side, facets in mesh.sides.items()}
        volumes = {
            n: measures(mesh.points[mesh.cells[own]]).sum() for n, own in mesh.regions.items()
        }
        assert areas == pytest.approx({1: 2, 2: 2, 4: 6}) and volumes == pytest.approx(
            {21: 6, 22: 6}
        )


@pytest.mark.isolated
@pytest.mark.parametrize("write", WRITERS[1:])
def test_a_file_that_is_cut_short_is_refused(write, tmp_path):
    path = write(marked(), tmp_path)
    raw = path.read_bytes()
    for share in (0, 0.01, 0.3, 0.6, 0.9):
        path.write_bytes(raw[: int(share * len(raw))])
        with pytest.raises(InputError, match="truncated|empty"):
            read_mesh(path)


def legacy_text(mesh, folder):
    return write_vtk(folder / "mesh.vtk", mesh.grid("markers"))


@pytest.mark.parametrize("write", [vtu, xdmf, dolfin_xml, legacy_text])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_text_as_an_editor_saves_it(write, encoding, tmp_path):
    clean = read_mesh(path := write(marked(), tmp_path)).content
    path.write_bytes(f"\n{path.read_text()}".replace("\n", "\r\n").encode(encoding))
    assert read_mesh(path).content == clean


def test_what_cannot_be_solved_on_is_named(case, tmp_path):
    def refusal(name, points=None, cells=None):
        if cells:
            write_vtk(tmp_path / name, unstructured(points, cells))
        with pytest.raises(InputError) as raised:
            fhn.load(case, {"domain.mesh": tmp_path / name})
        return str(raised.value)

    assert "polyhedron cells" in refusal("cube.vtu", CUBE, [("hull", [range(8)])])
    hanging = np.vstack([CUBE, CUBE / 2 + [1, 0, 0]]), [("hexahedron", [range(8), range(8, 16)])]
    assert "hanging nodes" in refusal("tree.vtu", *hanging)
    skin = [("triangle", [[0, 1, 3], [0, 1, 4], [0, 3, 4], [1, 3, 4]])]
    assert "surface with no volume" in refusal("skin.xdmf", CUBE, skin)
    (tmp_path / "skin.stl").write_text("solid skin\nendsolid skin\n")
    assert "surface with no volume" in refusal("skin.stl")
    folded = marked(3)
    folded.in_space[np.linalg.norm(folded.points - [3, 1, 0.5], axis=1).argmin(), 0] += 1.5
    assert "inverted cells" in refusal(vtu(folded, tmp_path).name)
    xdmf(marked(), tmp_path)
    assert len(read_mesh(tmp_path / "mesh.h5").cells) == 24
    (tmp_path / "mesh.h5").rename(tmp_path / "alone.h5")
    assert "companion file 'mesh.h5', which is missing" in refusal("mesh.xdmf")
    assert "XDMF file, that companion is missing" in refusal("alone.h5")


def test_curved_cells_are_straightened_with_a_note():
    mesh = read_mesh(MESHES / "second-order.msh")
    assert mesh.cells.shape[1] == 3 and "straightened" in mesh.notes[0]


def test_sides_and_a_choice_of_cells_make_the_mesh_that_they_describe(case):
    points, cells = box((3, 2), (3, 2))
    groups = groups_of(points, cells, 3)
    half = vtu(
        Marked(points, cells, {n: groups[n] for n in ("inlet", "outlet", "top")}), case.parent
    )
    settings = {"control.region": None, "dirichlet.2.z": 0.1}
    expected = cost(case, half, settings)
    points, cells = box((6, 2), (6, 2))
    groups = groups_of(points, cells, 6)
    whole = vtu(
        Marked(points, cells, {n: groups[n] for n in ("inlet", "outlet", "top")}), case.parent
    )
    settings = {"control.region": None, "parameters.end": 3, "dirichlet.cut.z": 0.1}
    settings["sides"] = {"Cut": "x1 > end - 1e-6"}
    assert cost(case, whole, settings | {"domain.cells": [21]}) == pytest.approx(expected, rel=1e-7)
    rectangle = settings | {"domain": {"length": 3, "height": 2, "h": 1}}
    mesh = fhn.load(case, rectangle).model.mesh
    assert fd.assemble(fd.SpatialCoordinate(mesh)[0] * fd.ds(5)) == pytest.approx(6)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"sides.far": "x1 > 7"}, r"no facet .* reaches from \(0, 0\) to \(6, 2\)"),
        ({"sides.far": "x3 > 7"}, "cannot depend on x3"),
        ({"sides.far": "t > 0"}, "cannot depend on t"),
        ({"sides": {"a": "x1 > 1", "A": "x1 > 2"}}, "that name already"),
        ({"domain.cells": 3}, "no region '3'; it has 21, 22"),
        ({"domain.cells": 22}, "lies outside the cells that are kept|no region '21'"),
        ({"domain.scale": 0}, "more than 0"),
    ],
)
def test_a_wrong_domain_is_refused(case, settings, cause):
    with pytest.raises(InputError, match=cause):
        fhn.load(case, {"domain.mesh": vtu(marked(), case.parent)} | settings)


@pytest.mark.parametrize(("scale", "has_note"), [(1e-3, True), (1, False), (1e3, True)])
def test_an_absurd_size_gets_a_note_on_units(case, scale, has_note):
    settings = {"domain.mesh": vtu(marked(), case.parent), "domain.scale": scale, "flow.pulse": 0}
    notes = fhn.simulate(fhn.load(case, settings)).summary["notes"]
    assert any("other units" in note for note in notes) == has_note


def test_fhn_mesh_lists_and_draws(fhn_command, tmp_path):
    printed = " ".join(fhn_command("mesh", WRITERS[0](marked(3), tmp_path)).split())
    for part in ("144 tetrahedra", "1 piece", "to (6, 2, 1)", "outlet (2) 8 2 (6, 1, 0.5)"):
        assert part in printed
    assert "near (21) 72 6 (1.5, 1, 0.5)" in printed and "abs(x3 - 1) <" in printed
    assert (tmp_path / "results/mesh-mesh/mesh.png").exists()


def test_the_condition_given_for_a_slanted_end_picks_its_facets(tmp_path):
    points, cells = pipe((5, 4, 4), 5)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    write_vtk(tmp_path / "m.vtu", unstructured(points @ turn + 70, [("tetrahedron", cells)]))
    survey = Survey(mesh := read_mesh(tmp_path / "m.vtu"))
    centres = dict(zip(["x1", "x2", "x3"], mesh.points[survey.boundary].mean(1).T, strict=True))
    assert [evaluated("", end.remark, centres).sum() for end in survey.ends] == [32, 32]


def shear(x1, x2, *_):
    return 1 + x2 + x1 / 2, 0.25


def from_file(case, flow, **settings):
    given = {
        "domain.mesh": vtu(marked(), case.parent),
        "flow.velocity": {"file": flow, "field": "u"},
    }
    return fhn.load(case, given | settings)


@pytest.mark.parametrize("name", ["flow.vtu", "flow.xdmf"])
def test_a_linear_flow_from_another_mesh_is_the_typed_one_and_is_reported(case, name):
    flow = write_flow(case.with_name(name), *box((7, 5), (6, 2), 0.3), shear)
    result = fhn.simulate(problem := from_file(case, flow))
    typed = from_file(case, flow, **{"flow.velocity": ["1 + x2 + x1 / 2", 0.25]})
    assert result.cost == pytest.approx(fhn.simulate(typed).cost, rel=1e-9)
    expected = {"top_speed": np.hypot(6, 0.25), "inflow": 5.5, "outflow": 11.5, "wall_flux": 0}
    expected |= {"divergence": 0.5, "relative_divergence": 0.2**0.5}
    assert result.summary["flow"] == pytest.approx(expected)
    assert "brings in 5.5 and takes out 11.5" in result.summary["notes"][0]
    in_python = fhn.Model(problem.model.mesh, {"file": flow}, {"y": 0.4}, c1=0, epsilon=0)
    uniform = fhn.simulate(fhn.ControlProblem(in_python, problem.objective, problem.time))
    assert uniform.y[-1].dat.data_ro == pytest.approx(0.4, abs=1e-12)


def test_cell_data_on_one_layer_of_hexahedra_in_the_units_of_the_mesh(case):
    corners = np.mgrid[0:60, 0:20, 0:1].reshape(3, -1, 1).transpose(1, 2, 0) + CUBE
    points, cells = np.unique(corners.reshape(-1, 3) / 10, axis=0, return_inverse=True)
    flow = write_flow(
        case.with_name("flow.vtu"), points, cells.reshape(-1, 8), shear, on_cells=True
    )
    assert [len(cells.nodes) for cells in read_flow({"file": flow}).cells] == [1200]
    with pytest.raises(InputError, match="flow.velocity.scale is missing"):
        from_file(case, flow, **{"domain.scale": 10})
    problem = from_file(case, flow, **{"domain.scale": 10, "flow.velocity.scale": 2})
    velocity = system_of(problem.model).transports.velocity
    x = fd.Function(velocity.function_space()).interpolate(fd.SpatialCoordinate(problem.model.mesh))
    assert velocity.dat.data_ro[:, 0] / 2 == pytest.approx(
        shear(*x.dat.data_ro.T / 10)[0], abs=0.08
    )


def test_a_flow_that_cannot_serve_is_refused(case):
    short = write_flow(case.with_name("short.vtu"), *box((7, 5), (5, 2)), shear)
    with pytest.raises(InputError, match=r"does not cover the domain: .* to \(5, 2\)"):
        fhn.simulate(from_file(case, short))
    solid = write_flow(case.with_name("solid.vtu"), *box((3, 2, 2), (6, 2, 1)), shear)
    with pytest.raises(InputError, match="another dimension"):
        fhn.simulate(from_file(case, solid))
    with pytest.raises(InputError, match="no field 'p'; its vectors at points or cells are 'U'"):
        from_file(case, short, **{"flow.velocity.field": "p"})
    broken = write_flow(case.with_name("nan.vtu"), *box((2, 2), (6, 2)), lambda *_: (np.nan, 0))
    with pytest.raises(InputError, match="not finite"):
        from_file(case, broken)


@pytest.mark.isolated
def test_a_run_resumes_and_reopens_elsewhere_without_its_files(case, fhn_command, tmp_path):
    (given := tmp_path / "given").mkdir()
    xdmf(marked(), given)
    write_flow(given / "flow.xdmf", *box((7, 5), (6, 2)), shear)
    command = ["solve", case, "--out", "run", "--no-plots", "--set", "domain.mesh=given/mesh.xdmf"]
    command += ["--set", 'flow.velocity={ file = "given/flow.xdmf" }', "--set", "flow.pulse=1 + t"]
    fhn_command(*command, "--set", "optimizer.max_iterations=1", status=3)
    fhn_command(*command, "--resume")
    write_flow(given / "flow.xdmf", *box((7, 5), (6, 2)), lambda *_: (1, 0))
    assert "another case: flow.velocity.file" in fhn_command(*command, "--resume", status=2)
    shutil.rmtree(given)
    result = fhn.load_result((tmp_path / "run").rename(tmp_path / "elsewhere"))
    with pytest.raises(InputError, match="holds only the flow that its run used"):
        fhn.load(tmp_path / "elsewhere", {"flow.velocity.field": "V"})
    saved = read_json(tmp_path / "elsewhere/summary.json")["cost"]
    assert fhn.simulate(result.problem, result).cost == pytest.approx(saved, rel=1e-8)


def test_the_range_of_lengths_has_every_edge():
    corners = np.vstack([np.zeros(3), np.diag([1, 2, 3.0])])
    for order in permutations(range(4)):
        mesh = checked_mesh(Elements(corners[list(order)], [Block(3, "tetrahedron", [], FOUR)]))
        assert f"edges from 1 to {13**0.5:.3g}" in str(Survey(mesh))


def test_a_dented_quadrilateral_is_cut_at_its_dent():
    corners = np.array([[0, 0], [2, 0], [0.5, 0.5], [0, 2]])
    for start in range(4):
        block = Block(2, "quadrilateral", [], np.roll(FOUR, start))
        mesh = checked_mesh(Elements(corners, [block]))
        assert measures(mesh.points[mesh.cells]).tolist() == pytest.approx([0.5, 0.5])


def test_pieces_are_joined_and_a_slit_is_not(case):
    points, cells = side_by_side(box((2, 2), (2, 2)), box((2, 2), (2, 2), offset=2))
    # A point in the middle of the bottom parts the cells to either side of it.
    is_parted = (cells == 3) & (points[cells, 0].mean(axis=1, keepdims=True) > 1)
    cells, points = np.where(is_parted, len(points), cells), points[[*range(len(points)), 3, 3]]
    mesh = read_mesh(write_vtk(case.with_name("m.vtu"), unstructured(points, [(5, cells)])))
    assert measures(mesh.points[boundary_facets(mesh.cells)]).sum() == pytest.approx(12 + 2)


def test_rival_markers_and_overlapping_meshes_are_not_guessed_at(case):
    mesh = marked()
    grid = mesh.grid("a", b=np.concatenate([mesh.marks, 43 - mesh.regions]))
    with pytest.raises(InputError, match="no region '21'.* 'a' and 'b' could both be the markers"):
        fhn.load(case, {"domain.mesh": write_vtk(case.with_name("m.vtu"), grid)})
    boxes = (box(counts, (6, 2)) for counts in [(3, 2), (5, 3)])
    grids = (unstructured(points, [("triangle", cells)]) for points, cells in boxes)
    files = [(0, write_vtk(case.with_name(f"{i}.vtu"), grid)) for i, grid in enumerate(grids)]
    with pytest.raises(InputError, match="several meshes that overlap"):
        read_mesh(write_pvd(case.with_name("m.pvd"), files))
    with pytest.raises(InputError, match="mesh changes in time"):
        read_mesh(
            write_pvd(case.with_name("m.pvd"), [(i, file) for i, (_, file) in enumerate(files)])
        )


def test_a_reader_that_crashes_leaves_a_message(tmp_path):
    with pytest.raises(InputError, match="its reader crashes"):
        isolated(crash, Source(vtu(marked(), tmp_path), "vtk xml"))
