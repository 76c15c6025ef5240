"""Saves that fail, inputs that change, promises to resume, and folders from others."""

import os
import pickle
import resource
import shlex
import shutil
import signal
from contextlib import contextmanager

import h5py
import numpy as np
import pytest
from helpers import COARSE, ROOT, SDIRK, as_discrete, read_json
from mesh_files import box, channel, groups_of, write_msh

import fhn_firedrake as fhn
from fhn_firedrake.cli.console import Console
from fhn_firedrake.errors import SolveError
from fhn_firedrake.runs import files

FORMAT_1 = ROOT / "tests" / "data" / "run-format-1"
SMALL = {"domain.h": 2.5, "time.step": 0.25}
SOLVE = "solve", "spacetime", *COARSE, "--set", "time.step=0.25"


@contextmanager
def files_limited_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def visible(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != files.NEXT}


def promised(message):
    """The flags that the message says go on."""
    return shlex.split(message[message.index("--resume") :].partition(" goes on")[0])


def assert_gives_its_cost(folder):
    loaded = fhn.load_result(folder)
    assert fhn.simulate(loaded.problem, loaded).cost == pytest.approx(loaded.cost, rel=1e-9)


def test_a_failed_save_leaves_what_was_there(tmp_path):
    old, new = (fhn.simulate(as_discrete("spacetime", SMALL | {"flow.v_max": v})) for v in (32, 4))
    folder = old.save(tmp_path / "run", plots=False)
    before = visible(folder)
    for overwrite in (True, False):
        with files_limited_to(100_000), pytest.raises(OSError, match="too large"):
            new.save(folder, plots=False, overwrite=overwrite)
    assert visible(folder) == before and list(tmp_path.iterdir()) == [folder]


def test_a_forced_solve_keeps_the_old_run_until_it_has_a_new_one(fhn_command, tmp_path):
    other = *SOLVE, "--set", "flow.v_max=4"
    fhn_command(*SOLVE, "--out", "my run")
    before = visible(tmp_path / "my run")
    fhn_command(*other, "--set", "source.y=1e200", "--out", "my run", "--force", status=3)
    with files_limited_to(1000):
        assert "--resume" not in fhn_command(*other, "--out", "my run", "--force", status=1)
    with files_limited_to(100_000):
        message = fhn_command(*other, "--out", "my run", "--force", status=1)
    assert visible(tmp_path / "my run") == before
    assert "converged already" not in fhn_command(*other, *promised(message))
    assert "v_max = 4" in (tmp_path / "my run/case.toml").read_text()
    assert not (tmp_path / "my run" / files.NEXT).exists()
    assert_gives_its_cost(tmp_path / "my run")


@pytest.mark.parametrize(
    ("command", "flag", "stop"),
    [
        ("solve", "--force", signal.SIGINT),
        ("solve", "--resume", None),
        ("mpc", "--resume", signal.SIGTERM),
    ],
)
def test_an_unfinished_run_replaces_none(command, stop, flag, fhn_command, tmp_path, monkeypatch):
    run = command, *SOLVE[1:], "--set", "mpc.horizon=2"
    fhn_command(*run, "--set", "optimizer.max_iterations=1", "--out", "run", status=3)
    before = visible(tmp_path / "run")

    def end(console, row, every=0):
        if isinstance(row, str):
            return
        if row["iteration"] == 2 and stop:
            os.kill(os.getpid(), stop)
        elif row["iteration"] == 2:
            raise SolveError("the solve failed")

    with monkeypatch.context() as patch:
        patch.setattr(Console, "progress", end)
        message = fhn_command(*run, "--out", "run", flag, status=130 if stop else 3)
    assert visible(tmp_path / "run") == before
    waiting = files.read_history(tmp_path / "run" / files.NEXT)
    fhn_command(*run, *promised(message))
    assert len(waiting) == 3 and files.read_history(tmp_path / "run")[:2] == waiting[:2]


def test_a_simulation_resumes_to_another_accuracy_but_not_with_a_like_control(
    fhn_command, tmp_path
):
    (tmp_path / "cell.toml").write_text(
        "domain = { length = 1, h = 0.5 }\ntime = { end = 1, step = 0.5 }\n"
        "kinetics.y = '-y'\ninitial.y = 1\ntracking.y = 0\n"
    )
    for name, dose in (("first", 0.1), ("like", 0.1001)):
        fhn.simulate(fhn.load("cell.toml"), dose).save(name, plots=False)
    simulate = "simulate", "cell.toml", "--out", "run", "--no-plots", "--control"
    fhn_command(*simulate, "first")
    assert "another control" in fhn_command(*simulate, "like", "--resume", status=2)
    fhn_command(*simulate, "first", "--resume", "--accuracy", "1e-4")
    assert read_json("run/summary.json")["accuracy"]["asked"] == 1e-4


def test_a_simulation_is_replaced_only_by_force_and_when_done(fhn_command, tmp_path, monkeypatch):
    simulate = "simulate", *SOLVE[1:], "--out", "run"
    short = fhn.simulate(as_discrete("spacetime", SMALL | {"time.end": 0.75}), -0.1).save(
        "short", plots=False
    )
    printed = fhn_command(*simulate, "--control", short, "--quiet")
    notes = read_json("run/summary.json")["notes"]
    assert printed == "".join(f"note: {note}\n" for note in notes)
    assert "the control ends at t = 0.75" in notes[-1]
    before = visible(tmp_path / "run")
    assert "another control" in fhn_command(*simulate, "--resume", status=2)

    def stop(console, phase):
        if phase == "simulating":
            os.kill(os.getpid(), signal.SIGTERM)

    monkeypatch.setattr(Console, "show", stop)
    fhn_command(*simulate, "--force", status=130)
    assert visible(tmp_path / "run") == before


def test_the_promised_resume_takes_up_that_very_run(fhn_command, tmp_path):
    message = fhn_command(*SOLVE, "--set", "optimizer.max_iterations=2", status=3)
    fhn_command(*SOLVE, "--set", "flow.v_max=4")
    fhn_command(*SOLVE, *promised(message))
    assert read_json(tmp_path / "results/spacetime/summary.json")["status"] == "converged"
    assert "--resume" not in fhn_command(*SOLVE, "--out", "results/spacetime-2", status=2)


def test_mpc_resumes_the_windows_that_reached_the_limit(fhn_command, tmp_path):
    mpc = "mpc", "feedback", *SDIRK, "--set", "domain.h=2", "--set", "time.step=0.2", "--no-plots"
    mpc += "--set", "optimizer.tolerance=1e-5"
    fhn_command(*mpc, "--set", "optimizer.max_iterations=1", "--out", "parts", status=3)
    fhn_command(*mpc, "--out", "parts", "--resume")
    fhn_command(*mpc, "--out", "whole")
    parts, whole = (read_json(tmp_path / name / "summary.json") for name in ("parts", "whole"))
    assert (parts["windows"], parts["cost"]) == (10, pytest.approx(whole["cost"], rel=1e-4))


def test_a_run_holds_the_inputs_that_ran(tmp_path):
    shutil.copytree(FORMAT_1, tmp_path / "earlier")
    channel(tmp_path / "m.msh")
    (tmp_path / "case.toml").write_text(
        'domain.mesh = "m.msh"\ntime = { end = 1, step = 1 }\ninitial.y.run = "earlier"\n[tracking]'
    )
    result = fhn.simulate(fhn.load(tmp_path / "case.toml"))
    channel(tmp_path / "m.msh", sizes=(2, 1))
    shutil.rmtree(tmp_path / "earlier")
    folder = result.save(tmp_path / "run", plots=False)
    assert_gives_its_cost(folder)
    assert_gives_its_cost(fhn.load_result(folder).save(folder, plots=False, overwrite=True))


def test_a_simulated_plant_is_saved_as_the_model(fhn_command, tmp_path):
    settings = "--set", "domain.h=2", "--set", "mpc.plant.dirichlet.Inlet.y=0.3"
    fhn_command("simulate", "feedback", *SDIRK, *settings, "--plant", "--no-plots", "--out", "run")
    assert fhn.load_result("run").problem.model.dirichlet == {1: {"y": 0.3, "z": 0}}
    assert_gives_its_cost(tmp_path / "run")


class Trace:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.parametrize("kind", ["pickle", "pickle as numbers", "old element", "element", "link"])
def test_opening_a_run_runs_no_code_from_it(kind, tmp_path):
    folder, trace = shutil.copytree(FORMAT_1, tmp_path / "run"), tmp_path / "ran"
    payload, table = pickle.dumps(Trace(trace)), "firedrake_mesh_name_topology_name_map"
    with h5py.File(folder / files.SOLUTION, "r+") as file:
        (topology,) = file["topologies"].values()
        mesh, element = (
            topology["firedrake_meshes/firedrake_default"],
            "firedrake_coordinate_element",
        )
        if kind == "pickle":
            file["topologies"].attrs[table] = np.void(payload)
        elif kind == "pickle as numbers":
            file["topologies"].attrs[table] = np.frombuffer(payload, np.uint8)
        elif kind == "old element":
            del mesh.attrs[f"{element}_repr"]
            mesh.attrs[element] = np.frombuffer(payload, np.uint8)
        elif kind == "element":
            mesh.attrs[f"{element}_repr"] = f"FiniteElement(open({str(trace)!r}, 'w'))"
        else:
            file["elsewhere"] = h5py.ExternalLink("other.h5", "/")
    with pytest.raises(ValueError, match="is refused"):
        fhn.load_result(folder)
    assert not trace.exists()


def test_a_cache_that_cannot_be_written_is_named(run, child_environment, tmp_path, monkeypatch):
    (tmp_path / "file").write_text("")
    monkeypatch.setitem(child_environment, "PYOP2_CACHE_DIR", str(tmp_path / "file" / "cache"))
    message = run("-m", "fhn_firedrake", *SOLVE, status=1).stderr
    assert f"cache '{tmp_path}/file/cache'" in message and "save" not in message.replace(
        str(tmp_path), ""
    )


def test_a_run_opens_though_its_side_is_now_refused(tmp_path):
    folder, (points, cells) = shutil.copytree(FORMAT_1, tmp_path / "run"), box((4, 2), (4, 1))
    groups = groups_of(points, cells, 4) | {"electrode": np.array([[0, 1], [1, 14]])}
    write_msh(folder / "inputs/mesh.msh", points, cells, groups)
    case = (
        "domain.mesh = 'inputs/mesh.msh'\ntime = { end = 1, step = 1 }\ndirichlet.electrode.y = 1"
    )
    (folder / files.CASE).write_text(case + "\n[tracking]")
    loaded = fhn.load_result(folder)
    with pytest.raises(ValueError, match="cuts through cells"):
        fhn.simulate(loaded.problem, loaded)
