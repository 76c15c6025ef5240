import errno
import shutil

import firedrake as fd
import numpy as np
import pytest
from helpers import COARSE, MESHES, ROOT, excited, read_json, rows
from mesh_files import box
from mesh_formats import write_flow

import fhn_firedrake as fhn
from benchmarks import known
from fhn_firedrake.runs import files, migration
from fhn_firedrake.runs.claims import claim

FORMAT_1 = ROOT / "tests" / "data" / "run-format-1"
REFINED = ROOT / "tests" / "data" / "run-format-1-refined"
WITH_FILES = ROOT / "tests" / "data" / "run-format-1-files"
FORMAT_2 = ROOT / "tests" / "data" / "run-format-2"


def test_format_2_opens_whole():
    """Backward Euler on u' = -u, p' = u - light and λ' = -2 λ, from 1, 0 and x1."""
    result = fhn.load_result(FORMAT_2)
    assert (list(result.state), list(result.uncontrolled)) == (["u", "p", "λ"], ["u", "p"])
    assert (result.summary["control"]["name"], result.summary["units"]["u"]) == ("light", "mV")
    light, ones = rows(result.control)[1:], np.ones((2, 8))
    u, x1 = ones / [[1.1], [1.1**2]], result.state.space.vertices.ravel()
    assert rows(result.state["u"])[1:] == pytest.approx(u)
    assert rows(result.state["p"])[1:] == pytest.approx(0.1 * np.cumsum(u - light, axis=0))
    assert rows(result.state["λ"])[2] == pytest.approx(x1 / 1.2**2)
    assert rows(result.uncontrolled["p"])[1:] == pytest.approx(0.1 * np.cumsum(u, axis=0))
    assert rows(result.adjoint["p"])[:2] == pytest.approx(0.1 * light)  # the optimality condition
    assert fhn.simulate(result.problem, result).cost == pytest.approx(result.cost, rel=1e-8)


def test_format_1_opens_whole():
    result = fhn.load_result(FORMAT_1)
    fields = result.control, result.y, result.z, result.p, result.q, result.y_uncontrolled
    assert [len(each) for each in fields] == [3] * 6 and result.times == [0, 0.1, 0.2]
    assert result.history[-1]["iteration"] == result.iterations
    again = fhn.simulate(result.problem, result)
    assert again.cost == pytest.approx(result.cost, rel=1e-8)
    assert fd.norm(again.y[-1]) == pytest.approx(fd.norm(result.y[-1]), rel=1e-8)


@pytest.mark.parametrize(
    ("old", "roles"),
    [  # diffuses, moves, counts, controlled
        (FORMAT_1, {"y": [1, 1, 1, 1], "z": [1, 1, 1, 0]}),
        (WITH_FILES, {"y": [1, 1, 1, 1], "z": [0, 0, 0, 0]}),
        (REFINED / "finished", {"y": [1, 0, 1, 1], "z": [0, 0, 0, 0]}),
    ],
    ids=["plain", "with files", "refined"],
)
def test_format_1_is_migrated_whole(old, roles, tmp_path):
    result = fhn.load_result(old)
    assert {name: [*each.values()] for name, each in result.summary["species"].items()} == roles
    assert result.summary["control"] == read_json(old / files.SUMMARY)["control"] | {"name": "u"}
    new = result.save(tmp_path / "new", plots=False)
    again = fhn.load_result(new)
    assert (again.summary["format"], again.summary["units"], again.cost) == (2, {}, result.cost)
    with fd.CheckpointFile(str(old / files.SOLUTION), "r") as file:
        mesh = file.load_mesh(file.get_attr("/", "fhn_mesh"))
        for name in ("u", "y", "z", "p", "q", "y_uncontrolled"):
            found = getattr(again, "control" if name == "u" else name)[1].dat.data_ro
            assert np.array_equal(found, file.load_function(mesh, name, idx=1).dat.data_ro)


@pytest.mark.parametrize("old", [WITH_FILES, REFINED / "finished"], ids=["with files", "refined"])
def test_format_1_is_drawn_certified_and_started_from(old, fhn_command, tmp_path):
    summary = read_json(old / files.SUMMARY)
    fhn_command("plot", old, "--out", "pictures", "--times", 0, "--species", "z")
    assert (tmp_path / "pictures/fields.png").exists()
    assert fhn.certify(old, max_hessian_actions=2).figures["matches_run"]
    start = "--start", old, "--set", "optimizer.max_iterations=0", "--out", "started", "--no-plots"
    fhn_command("solve", old, *start, status=0 if summary["status"] == "converged" else 3)
    assert read_json("started/summary.json")["cost"] == pytest.approx(summary["cost"])


def test_a_long_history_of_format_1_goes_on_under_numbered_names(tmp_path, monkeypatch):
    folder, result = shutil.copytree(FORMAT_1, tmp_path / "run"), fhn.load_result(FORMAT_1)
    monkeypatch.setattr(migration, "_SERIES_LENGTH", 2)
    with fd.CheckpointFile(str(folder / files.SOLUTION), "a") as file:
        for name in file.get_attr("/", "fhn_fields").split():
            file.save_function(result.y[0], name=f"{name}_1", idx=0)
    assert np.array_equal(rows(fhn.load_result(folder).z), rows([*result.z[:2], result.y[0]]))


def test_what_a_killed_save_of_format_1_left_is_read_and_put_in_place(tmp_path):
    folder = tmp_path / "run"
    shutil.copytree(FORMAT_1, folder / files.READY)
    for name in (".partial.stage", ".partial..next", ".partial.paraview"):
        shutil.copytree(FORMAT_1 / "inputs", folder / name)
    shutil.copy(WITH_FILES / files.SOLUTION, folder)  # the last file of the run before
    assert len(fhn.load_result(folder).y[0].dat.data_ro) == 132
    claim(folder).release()
    found, expected = (
        {path.relative_to(top): path.is_dir() or path.read_bytes() for path in top.rglob("*")}
        for top in (folder, FORMAT_1)
    )
    assert found == expected


def test_an_iterate_of_format_1_resumes(fhn_command, tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / "run")
    for name in (files.SUMMARY, files.SOLUTION):
        (folder / name).unlink()
    fhn_command("solve", folder / files.CASE, "--out", folder, "--resume", "--no-plots")
    assert files.read_history(folder)[0] == files.read_history(FORMAT_1)[0]
    assert read_json(folder / files.SUMMARY)["cost"] == pytest.approx(
        fhn.load_result(FORMAT_1).cost, rel=1e-6
    )


def test_a_run_to_an_accuracy_of_format_1_opens_on_its_last_level():
    result = fhn.load_result(REFINED / "finished")
    assert (result.problem.model.mesh.num_cells(), result.problem.time.steps) == (32, 4)
    assert fhn.simulate(result.problem, result).cost == pytest.approx(result.cost, rel=1e-8)


@pytest.mark.parametrize(
    ("name", "size"), [("finished", "32 cells, 4 steps"), ("killed", "368 cells, 10 steps")]
)
def test_the_levels_of_format_1_resume(fhn_command, tmp_path, name, size):
    folder = shutil.copytree(REFINED / name, tmp_path / "run")
    flags = "--out", folder, "--resume", "--accuracy", 0.002, "--no-plots"
    printed = fhn_command("solve", folder / files.CASE, *flags)
    assert printed.startswith(f"run: {size}")
    assert read_json(folder / files.SUMMARY)["cost"] == pytest.approx(known.mpdist2()[1], rel=0.002)


def test_a_result_round_trips_and_overwrites_nothing(tmp_path):
    result = fhn.optimize(excited())
    folders = [result.save(tmp_path / "run", plots=False) for _ in range(2)]
    assert [folder.name for folder in folders] == ["run", "run-2"]
    loaded = fhn.load_result(folders[1])
    for name in ("control", "y", "z", "p", "q"):
        assert np.array_equal(rows(getattr(loaded, name)), rows(getattr(result, name)))
    assert loaded.problem is None and loaded.history == result.history


def test_a_folder_is_complete_in_itself(fhn_command, tmp_path):
    inputs = tmp_path / "mes données"
    inputs.mkdir()
    shutil.copy(MESHES / "vessel-4.1-binary.msh", inputs / "vaisseau é.msh")
    shutil.copytree(FORMAT_1, inputs / "earlier")
    (inputs / "mine.toml").write_text(
        """
        domain = { mesh = "vaisseau é.msh" }
        time = { end = 0.2, step = 0.05, scheme = "backward-euler" }
        initial = { y = { run = "earlier", at = 0 }, z = { run = ".\\earlier" } }
        tracking = { y = { run = "earlier" } }
        terminal = { y = { run = "earlier" } }
        control = { tikhonov = 0.1 }
        """,
        encoding="utf-8",
    )
    fhn_command("solve", inputs / "mine.toml", "--no-plots")
    shutil.rmtree(inputs)
    moved = (tmp_path / "results" / "mine").rename(tmp_path / "moved")
    fhn_command("simulate", moved / "case.toml", "--control", moved, "--out", "again", "--no-plots")
    again, earlier = fhn.load_result("again"), fhn.load_result(FORMAT_1)
    assert again.cost == pytest.approx(read_json(moved / "summary.json")["cost"], rel=1e-9)
    assert fd.norm(again.y[0]) == pytest.approx(fd.norm(earlier.y[0]))
    assert fd.norm(again.z[0]) == pytest.approx(fd.norm(earlier.z[-1]))


def test_a_full_disk_leaves_the_last_good_save(fhn_command, tmp_path, monkeypatch):
    arguments = "solve", "spacetime", *COARSE, "--out", "run", "--set", "optimizer.max_iterations=2"
    fhn_command(*arguments, status=3)
    before = {path.name: path.read_bytes() for path in (tmp_path / "run").iterdir()}

    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.posix_fallocate", full)
    monkeypatch.setattr("numpy.savez", full)
    assert "the disk is full" in fhn_command(*arguments, "--resume", status=1)
    assert {path.name: path.read_bytes() for path in (tmp_path / "run").iterdir()} == before


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        (files.SOLUTION, "cut", "damaged"),
        (files.SUMMARY, "{", "damaged"),
        (files.SUMMARY, '{"format": 3}', "newer"),
    ],
)
def test_a_damaged_or_newer_run_is_refused(name, content, cause, tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / "run")
    (folder / name).write_text(content)
    with pytest.raises(ValueError, match=cause):
        fhn.load_result(folder)


def test_the_files_of_format_1_keep_their_meaning(fhn_command, tmp_path):
    """Its mesh has periodic links, which it ignored, and its flow was not scaled with the mesh."""
    result = fhn.load_result(folder := shutil.copytree(WITH_FILES, tmp_path / "run"))
    assert fhn.simulate(result.problem, result).cost == pytest.approx(result.cost, rel=1e-8)
    points, cells = box((3, 1), (3, 1))
    flow = write_flow(tmp_path / "flow.vtu", points, cells, lambda _, x2: (1 + x2, 0))
    more = "--set", "optimizer.max_iterations=20", "--set", f"flow.velocity.file={flow}"
    command = "solve", folder / files.CASE, "--out", folder, "--resume", "--no-plots", *more
    assert "flow.velocity.scale is missing" in fhn_command(*command, status=2)
    fhn_command(*command, "--set", "flow.velocity.scale=1")
    assert files.read_history(folder)[0] == files.read_history(WITH_FILES)[0]
