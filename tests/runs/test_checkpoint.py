"""Stored fields stay apart under any names, for us, for Firedrake's reader and for ParaView's."""

import firedrake as fd
import numpy as np
import pytest
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import fhn_firedrake as fhn
from fhn_firedrake.fem.histories import Histories
from fhn_firedrake.fem.space import Space
from fhn_firedrake.results import Result
from fhn_firedrake.runs import checkpoint
from fhn_firedrake.runs.paraview import export

AWKWARD = ["u", "p", "q", "y", "y_1", "y_uncontrolled", "V", "v", "λ", "凝血酶", "coordinates"]
AWKWARD += ["firedrake_timestepping"]
PARTS = "state", "adjoint", "uncontrolled"


def values(points, label, n):
    """A plane of its own for each field and time."""
    return points @ [1, np.pi] + 10 * n + 1000 * sum(map(ord, label))


def made_up(species, control, steps=2, comm=fd.COMM_WORLD):
    space = Space(fd.UnitSquareMesh(3, 2, comm=comm))

    def rows(label):
        return np.array([values(space.vertices.reshape(-1, 2), label, n) for n in range(steps + 1)])

    parts = (Histories(space, [(name, rows(part + name)) for name in species]) for part in PARTS)
    summary = {"status": "converged", "control": {"name": control}, "seconds": {"total": 5.0}}
    times = [0.5 * n for n in range(steps + 1)]
    return Result(summary, times, list(map(space.function, rows("control"))), *parts)


def assert_holds(function, label, n):
    points = Space(function.function_space().mesh()).vertices.reshape(-1, 2)
    assert function.dat.data_ro == pytest.approx(values(points, label, n), rel=1e-14)


def by_the_rule(species, control):
    """The label of each stored name."""
    endings = dict(zip(PARTS, ("", ".adjoint", ".uncontrolled"), strict=True))
    stored = {name + endings[part]: part + name for part in PARTS for name in species}
    return stored | {control: "control"}


PAPERS = {"u": "control", "y": "statey", "z": "statez", "p": "adjointy", "q": "adjointz"}
PAPERS |= {"y_uncontrolled": "uncontrolledy", "z_uncontrolled": "uncontrolledz"}
NAMINGS = [
    ("yz", "u", PAPERS),
    ("yz", "p", by_the_rule("yz", "p")),
    (AWKWARD, "control", by_the_rule(AWKWARD, "control")),
]


@pytest.mark.two_ranks
@pytest.mark.parametrize(("species", "control", "stored"), NAMINGS)
def test_each_field_is_read_back_on_any_ranks(species, control, stored, shared_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_READ_AT_ONCE", 50)
    folder = made_up(species, control).save(shared_path / "run", plots=False)
    for comm in (fd.COMM_WORLD, fd.COMM_SELF)[: fd.COMM_WORLD.size]:
        loaded = fhn.load_result(folder, comm=comm)
        assert_holds(loaded.control[1], "control", 1)
        for part in PARTS:
            assert list(getattr(loaded, part)) == list(species)
            for name, functions in getattr(loaded, part).items():
                assert_holds(functions[2], part + name, 2)
        with fd.CheckpointFile(str(folder / "solution.h5"), "r", comm=comm) as file:
            mesh = file.load_mesh()
            for name, label in stored.items():
                assert_holds(file.load_function(mesh, name, idx=1), label, 1)
            assert list(file.get_timestepping_history(mesh, "y")["index"]) == [0, 1, 2]


@pytest.mark.parametrize(("species", "control", "stored"), NAMINGS)
def test_paraview_gets_every_field_by_its_name(species, control, stored, tmp_path):
    export(made_up(species, control), tmp_path)
    reader = vtkXMLUnstructuredGridReader(file_name=tmp_path / "paraview/solution/solution_2.vtu")
    reader.Update()
    data, points = reader.output.GetPointData(), vtk_to_numpy(reader.output.GetPoints().GetData())
    assert data.GetNumberOfArrays() == len(stored)
    for name, label in stored.items():
        expected = values(points[:, :2], label, 2)
        assert vtk_to_numpy(data.GetArray(name)) == pytest.approx(expected, rel=1e-14)


def test_a_shorter_export_replaces_a_longer_one_and_none_of_the_users_files(tmp_path):
    export(made_up("y", "u", steps=3), tmp_path)
    (tmp_path / "paraview/solution/mine.vtu").write_text("mine")
    export(made_up("y", "u", steps=1), tmp_path)
    found = sorted(path.name for path in tmp_path.rglob("*") if path.is_file())
    assert found == ["mine.vtu", "solution.pvd", "solution_0.vtu", "solution_1.vtu"]


def test_the_seconds_count_the_last_save_alone(tmp_path):
    result = made_up("y", "u")
    for name in ("first", "second"):
        loaded = fhn.load_result(result.save(tmp_path / name, plots=False))
        seconds = loaded.summary["seconds"]
        assert seconds == result.summary["seconds"] and seconds["save"] > 0
        assert seconds["total"] == pytest.approx(5 + seconds["save"])
        result = loaded
