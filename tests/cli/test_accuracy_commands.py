import shutil

import pytest
from helpers import read_json
from mesh_files import channel

import fhn_firedrake as fhn
from fhn_firedrake.cases.case import read_case
from fhn_firedrake.cli.console import Console
from fhn_firedrake.runs.files import read_history

CABLE = """
domain = { length = 8, h = 1, periodic = ["x1"] }
time = { end = 1, step = 0.25, scheme = "sdirk2" }
initial.y = "exp(-(x1 - 0.5)^2) + exp(-(x1 - 8.5)^2)"
tracking = { natural_until = 0.25, weight_z = 0 }
control = { lower = -1, upper = 0, tikhonov = 0.1 }
mpc.horizon = 2
"""
SOLVE = "solve", "cable.toml", "--no-plots", "--out"


@pytest.fixture(autouse=True)
def cable(tmp_path):
    (tmp_path / "cable.toml").write_text(CABLE)


def sizes(folder):
    levels = read_json(f"{folder}/summary.json")["accuracy"]["levels"]
    return [(level["cells"], level["steps"]) for level in levels if level["controlled"]]


def test_a_moved_run_has_its_last_mesh_with_its_sides_region_and_flow(fhn_command, tmp_path):
    channel(tmp_path / "vessel.msh", (4, 2), (12, 2))
    settings = ["domain.mesh=vessel.msh", "time.end=0.2", "time.step=0.1", "control.region=near"]
    flags = [word for each in [*settings, "initial.y=exp(-(x1 - 3)^2)"] for word in ("--set", each)]
    printed = fhn_command("solve", "stenosis", *flags, "--accuracy", "5%", "--out", "first")
    assert "keeps the polygon of the first mesh" in printed and "5% was asked" in printed
    (tmp_path / "vessel.msh").unlink()
    run = shutil.move(tmp_path / "first", tmp_path / "run")
    result = fhn.load_result(run)
    assert (result.problem.model.mesh.num_cells(), result.problem.time.steps) == sizes(run)[-1]
    assert sizes(run)[0] == (16, 2) and sizes(run)[-1][0] > 16 and (run / "accuracy.png").exists()
    fhn_command("simulate", "run", "--control", "run", "--out", "again", "--no-plots")
    assert read_json("again/summary.json")["cost"] == pytest.approx(result.cost, rel=0.03)
    channel(tmp_path / "other.msh", (5, 2), (12, 2))
    refused = fhn_command("simulate", "run", "--set", "domain.mesh=other.msh", status=2)
    assert "domain.refined was made from another mesh" in refused


class Killed(BaseException):
    pass


def test_a_kill_resumes_at_its_level_and_with_its_accuracy(fhn_command, monkeypatch):
    def die_on_level_2(_, row, every=0):
        if not isinstance(row, str) and row["level"] == 2:
            raise Killed

    fhn_command(*SOLVE, "whole", "--accuracy", 0.02)
    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(Console, "progress", die_on_level_2)
        fhn_command(*SOLVE, "run", "--accuracy", 0.02)
    printed = fhn_command(*SOLVE, "run", "--resume")
    assert not printed.startswith("cable: 8 cells, 4 steps") and "iteration    0" not in printed
    assert sizes("run")[0] == (8, 4) and sizes("run")[-1] == sizes("whole")[-1]
    ours, whole = (read_json(f"{name}/summary.json") for name in ("run", "whole"))
    assert ours["accuracy"]["asked"] == 0.02 and ours["cost"] == pytest.approx(
        whole["cost"], rel=0.02
    )
    assert "converged already" in fhn_command(*SOLVE, "run", "--resume", "--accuracy", 0.02)
    fhn_command("certify", "run")
    assert read_json("run/certificate.json")["verdict"] == "positive"


def test_a_run_that_is_out_of_time_is_saved_and_goes_on(fhn_command, tmp_path):
    printed = fhn_command(*SOLVE, "run", "--accuracy", "0,05", "--max-seconds", 1e-3, status=3)
    assert "accuracy NOT reached" in printed and set(sizes("run")) == {(8, 4)}
    assert fhn.load_result("run").status == "accuracy_not_reached"
    fhn_command(*SOLVE, "run", "--resume")
    coarser, reached = sizes("run"), read_json("run/summary.json")["accuracy"]["cost_error"]
    fhn_command(*SOLVE, "run", "--resume", "--accuracy", 0.005, "--max-seconds", 1e-3, status=3)
    assert read_json("run/summary.json")["accuracy"]["cost_error"] <= reached
    fhn_command("solve", "cable.toml", "--out", "run", "--resume", "--accuracy", 0.005)
    assert sizes("run")[: len(coarser)] == coarser != sizes("run")
    windows, steps = read_case(tmp_path / "run/case.toml").data["mpc"], sizes("run")[-1][1]
    assert steps > 4 and (windows["horizon"], windows["apply"]) == (steps / 2, steps / 4)
    levels = [row["level"] for row in read_history(tmp_path / "run")]
    assert levels == sorted(levels) and levels[-1] >= len(set(sizes("run")))
    assert "time.step was" in fhn_command(
        *SOLVE, "run", "--resume", "--set", "time.step=1/400", status=2
    )


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--accuracy", 1], "between 0 and 1"),
        (["--accuracy", "nan"], "finite"),
        (["--max-seconds", 9], "needs an accuracy"),
        (["--accuracy", 0.1, "--set", "optimizer.stopping=paper"], "ends too early"),
    ],
)
def test_a_senseless_request_leaves_no_folder(fhn_command, tmp_path, flags, cause):
    assert cause in fhn_command(*SOLVE, "run", *flags, status=2)
    assert not (tmp_path / "run").exists()
