"""One geometry, saved by Gmsh itself under its options, and by other programs."""

import itertools
import struct
import sys

import gmsh
import numpy as np
import pytest
from helpers import MESHES, as_discrete
from mesh_files import box, channel, groups_of, write_msh

import fhn_firedrake as fhn
from fhn_firedrake.meshes.reading import read_mesh

CASE = """
time = { end = 1e9, step = 1e9, scheme = "backward-euler" }
model = { c1 = 0, epsilon = 0 }
dirichlet = { inlet.y = 0, electrode.y = 1, outlet.y = 1 }
tracking.weight_z = 0
control.region = "dosing zone"
"""
NO_GROUPS = {"flow": None, "dirichlet": None, "control.region": None}
EXACT = 1e9 / 2 * (2 / 3 + 2)  # y rises from 0 to 1 over a length of 2, and then stays
FORMATS = [(2.2, 0), (2.2, 1), (4.0, 0), (4.1, 0), (4.1, 1)]  # Gmsh writes no binary 4.0
EXTRAS = ["SaveParametric", "SaveGroupsOfNodes", "SaveTopology", "numbers", "parts", "SaveAll"]


def save(path, version, binary, extras):
    gmsh.initialize([], False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(str(MESHES / "vessel.geo"))
        gmsh.model.addPhysicalGroup(1, [7], 15, "electrode")
        gmsh.model.addPhysicalGroup(0, [1], 16, "corner")
        mesh = gmsh.model.mesh
        mesh.generate(2)
        if "numbers" in extras:
            old = mesh.getNodes()[0]
            mesh.renumberNodes(old, 1000 + 7919 * np.random.default_rng(0).permutation(len(old)))
            gmsh.option.setNumber("Mesh.PreserveNumberingMsh2", 1)
        if "parts" in extras:
            gmsh.option.setNumber("Mesh.PartitionCreateGhostCells", 1)
            mesh.partition(3)
        options = dict.fromkeys(set(extras) - {"numbers", "parts"}, 1)
        for name, value in (options | {"MshFileVersion": version, "Binary": binary}).items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()
    return path


def cost(mesh):
    (case := mesh.with_suffix(".toml")).write_text(CASE)
    return fhn.simulate(fhn.load(case, {"domain.mesh": mesh})).cost


def assert_one_cost(path, version, binary, extras):
    save(path, version, binary, extras)
    if version < 4 and "SaveAll" in extras:
        with pytest.raises(ValueError, match="turn Mesh.SaveAll off, or save as 4.1"):
            cost(path)
    else:
        assert cost(path) == pytest.approx(EXACT, rel=1e-8), extras


@pytest.mark.parametrize(("version", "binary"), FORMATS)
@pytest.mark.parametrize("extras", [[], EXTRAS[:-1], ["SaveAll"]], ids=["plain", "most", "all"])
def test_each_format_gives_the_closed_form(version, binary, extras, tmp_path):
    assert_one_cost(tmp_path / "m.msh", version, binary, extras)


@pytest.mark.slow
@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_so_does_every_combination_of_options(version, binary, tmp_path):
    for count in range(1, len(EXTRAS) + 1):
        for extras in itertools.combinations(EXTRAS, count):
            assert_one_cost(tmp_path / "m.msh", version, binary, extras)


@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.1, 0)])
def test_one_part_of_a_partitioned_mesh_is_refused(version, binary, tmp_path):
    save(tmp_path / "m.msh", version, binary, ["parts", "PartitionSplitMeshFiles"])
    for part in (1, 2, 3):
        mesh = read_mesh((tmp_path / f"m_{part}.msh").rename(tmp_path / "renamed.msh"))
        assert "one part" in mesh.flaw
    with pytest.raises(ValueError, match="one part"):
        as_discrete("stenosis", {"domain.mesh": tmp_path / "renamed.msh"} | NO_GROUPS)


def test_binary_4_0(tmp_path):
    """A unit square with its left side in two groups, packed as the format's description says."""
    box_ = struct.pack("6d", 0, 0, 0, 1, 1, 0)
    nodes = [(40, 0, 0), (10, 1, 0), (30, 1, 1), (20, 0, 1)]
    sections = {
        "MeshFormat": b"4 1 8\n" + struct.pack("i", 1),
        "Entities": struct.pack("=4Qi", 0, 1, 1, 0, 5)
        + box_
        + struct.pack("=Q2iQi", 2, 3, 4, 0, 6)
        + box_
        + struct.pack("=QQ", 0, 0),
        "Nodes": struct.pack("=2Q3iQ", 1, 4, 6, 2, 0, 4)
        + b"".join(struct.pack("=i3d", *node, 0) for node in nodes),
        "Elements": struct.pack("=2Q3iQ3i", 2, 3, 5, 1, 1, 1, 1, 40, 20)
        + struct.pack("=3iQ8i", 6, 2, 2, 2, 2, 40, 10, 30, 3, 40, 30, 20),
    }
    path = tmp_path / "m.msh"
    path.write_bytes(
        b"".join(b"$%s\n%s\n$End%s\n" % (n.encode(), s, n.encode()) for n, s in sections.items())
    )
    found = read_mesh(path)
    assert len(found.cells) == 2 and list(found.sides) == [3, 4]
    assert sorted(found.points[found.sides[4][0]].tolist()) == [[0, 0], [0, 1]]


def edited(path, change):
    """With each element's words changed."""
    head, _, rest = channel(path).read_text().partition("$Elements\n")
    count, *lines, end = rest.splitlines()
    lines = [" ".join(change(line.split())) for line in lines]
    path.write_text("\n".join([head + "$Elements", count, *lines, end]))
    return path


@pytest.mark.parametrize(
    "change",
    [
        lambda words: words,
        lambda words: [*words[:2], "1", words[3], *words[5:]],
        lambda words: [*words[:2], "4", words[3], "7", "1", "1", *words[5:]],
        lambda words: ["1", *words[1:]],
    ],
    ids=["one elementary tag", "one tag", "four tags", "one number for all"],
)
def test_format_2_as_other_programs_write_it(change, tmp_path):
    found = read_mesh(edited(tmp_path / "m.msh", change))
    sizes = {found.side_names[number]: len(facets) for number, facets in found.sides.items()}
    expected = {"inlet": 2, "outlet": 2, "bottom": 4, "top": 4, "upper": 1, "lower": 1}
    assert sizes == expected | {"boundary": 12}
    assert [len(found.cells), len(found.regions[21]), found.flaw] == [16, 8, None]


@pytest.mark.parametrize(
    ("old", "new"), [("$Elements\n42", "$Elements\n40"), ("$Nodes\n15\n", "$Nodes\n16\n2 7 7 0\n")]
)
def test_what_gmsh_would_pass_over_is_refused(old, new, tmp_path):
    path = channel(tmp_path / "m.msh")
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(ValueError, match="damaged"):
        read_mesh(path)


def test_gmsh_runs_no_script_from_a_mesh_file(tmp_path):
    path, trace = channel(tmp_path / "m.msh"), tmp_path / "ran"
    script = f'Printf("") > "{trace}";\n'
    path.write_text(script + path.read_text())
    (tmp_path / "m.msh.opt").write_text(script)
    assert len(read_mesh(path).cells) == 16 and not trace.exists()


def test_without_gmsh_the_message_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "gmsh", None)
    with pytest.raises(ValueError, match="needs Gmsh's Python module"):
        read_mesh(MESHES / "vessel-4.1-text.msh")


def test_a_side_that_is_not_made_of_facets_is_refused_when_used(tmp_path):
    points, cells = box((4, 2), (4, 1))
    groups = groups_of(points, cells, 4) | {"electrode": np.array([[6, 7], [1, 14]])}
    mesh = write_msh(tmp_path / "m.msh", points, cells, groups)
    (tmp_path / "case.toml").write_text(CASE)
    with pytest.raises(ValueError, match="'electrode' cuts through cells"):
        fhn.load(tmp_path / "case.toml", {"domain.mesh": mesh, "control.region": None})
