"""No run rewrites or drops a file of the user's, whatever its name."""

import shutil

import pytest
from helpers import COARSE, MESHES, ROOT, read_json

import fhn_firedrake as fhn
from fhn_firedrake.runs import files
from fhn_firedrake.runs.paraview import export

FORMAT_1 = ROOT / "tests" / "data" / "run-format-1"
CASE = """# my own words
domain.mesh = "inputs/mesh.msh"
time = { end = 0.2, step = 0.1, scheme = "backward-euler" }
initial.y = { run = "inputs/run-1", at = 0 }
tracking = {}
control.tikhonov = 0.1
"""


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_run_in_the_folder_of_its_own_case(fhn_command, tmp_path):
    folder = tmp_path / "mine"
    shutil.copytree(FORMAT_1, folder / "inputs/run-1")
    shutil.copy(MESHES / "vessel-4.1-text.msh", folder / "inputs/mesh.msh")
    (folder / "case.toml").write_text(CASE)
    for name in ("actuators.csv", "report.html", "inputs/flow-1.npz"):
        (folder / name).write_text("mine")
    mine = contents(folder).items()
    solve = "solve", folder / "case.toml", "--out", folder, "--no-plots"
    solve += "--set", "control.tikhonov=0.2"
    for flags in ([], ["--resume"], ["--force"]):
        for path, _ in contents(folder).items() - mine:
            path.unlink()
        fhn_command(*solve, *flags, "--set", "optimizer.max_iterations=0", status=3)
        assert mine <= contents(folder).items()
    assert "--force" in fhn_command(*solve, status=2)
    assert "was 0.2 and is now 0.1" in fhn_command(*solve[:-2], "--resume", status=2)
    fhn_command(*solve, "--resume")
    assert mine <= contents(folder).items()

    result = fhn.load_result(folder)
    for problem in (result.problem, fhn.load(folder / files.CASE_AS_RUN)):
        assert fhn.simulate(problem, result).cost == pytest.approx(result.cost, rel=1e-9)
    fhn_command("simulate", "spacetime", *COARSE, "--out", folder, "--force")
    added = {path.name for path, _ in contents(folder).items() - mine}
    assert mine <= contents(folder).items()
    assert added == {files.CASE_AS_RUN, files.SUMMARY, files.SOLUTION}


@pytest.mark.parametrize("has_record", [False, True])
def test_a_saved_case_that_was_edited_is_the_users(has_record, fhn_command, tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / "run")
    solve = "solve", folder / "case.toml", "--out", folder, "--no-plots"
    if has_record:
        fhn_command(*solve, "--force")
        assert not (folder / files.CASE_AS_RUN).exists()
    before = fhn.load_result(folder).problem.time
    text = "# longer\n" + (folder / "case.toml").read_text().replace("end = 0.2", "end = 0.3")
    (folder / "case.toml").write_text(text)
    if has_record:
        assert fhn.load_result(folder).problem.time == before
        assert "time.end was 0.2" in fhn_command(*solve, "--resume", status=2)
    fhn_command("simulate", "spacetime", *COARSE, "--out", folder, "--force")
    assert (folder / "case.toml").read_text() == text and fhn.load(folder).time.end == 0.3


@pytest.mark.parametrize("name", ["history.csv", "summary.json", "fields.png", "inputs", ".next"])
def test_a_name_that_a_run_needs_is_refused(name, fhn_command, tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / name).write_text("{}")
    message = fhn_command("solve", "spacetime", *COARSE, "--out", "mine", "--force", status=2)
    assert f"{name!r} there is your own" in message
    with pytest.raises(OSError, match="your own"):
        fhn.load_result(FORMAT_1).save("mine", plots=False, overwrite=True)
    assert contents(tmp_path) == {tmp_path / "mine" / name: b"{}"}


def test_a_table_that_was_edited_and_a_view_for_paraview_stay(fhn_command, tmp_path):
    simulate = "simulate", "spacetime", *COARSE, "--set", "time.step=0.5", "--out", "run", "--force"
    with_doses = *simulate, "--set", "actuators.a.shape=1"
    fhn_command(*with_doses)
    result, view = fhn.load_result("run"), tmp_path / "run/paraview/my view.pvsm"
    view.parent.mkdir()
    view.write_text("mine")
    export(result, tmp_path / "run")
    fhn_command(*with_doses)
    assert list(view.parent.iterdir()) == [view]
    (tmp_path / "run/actuators.csv").write_text("time,a\n0,1\n1,1\n")
    assert "actuators.csv" in fhn_command(*with_doses, status=2)
    fhn_command(*simulate)
    assert (tmp_path / "run/actuators.csv").read_text() == "time,a\n0,1\n1,1\n"
    assert "actuators_off" not in read_json("run/summary.json")
