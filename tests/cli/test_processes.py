"""What needs a process of its own: start-up, signals and MPI."""

import signal
import subprocess
import sys
import time

import pytest
from helpers import COARSE, EULER, ROOT, as_discrete, read_json

import fhn_firedrake as fhn
from fhn_firedrake.runs.files import read_history

FHN = "-m", "fhn_firedrake"
ABOUT_THE_PARTITION = ["test_parallel.py", "meshes", "linear", "stepping"] + [
    f"system/test_{part}.py" for part in ("data", "kinetics", "media", "sides", "stokes")
]
SLOW = (
    "solve",
    "spacetime",
    "--no-plots",
    "--set",
    "domain.h=1.25",
    *EULER,
    "--set",
    "optimizer.tolerance=1e-7",
)


@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        (["--help"], 0),
        (["example", "terminal"], 0),
        (["reproduce", "--list"], 0),
        (["solve", "terminal", "--set", "time.ned=1"], 2),
    ],
)
def test_quick_answers_do_not_import_firedrake(run, arguments, status):
    imports = run("-X", "importtime", *FHN, *arguments, status=status).stderr
    assert "fhn_firedrake.cli" in imports and " firedrake" not in imports
    assert " rich" not in imports


@pytest.fixture(scope="module")
def optimum():
    return fhn.optimize(
        as_discrete("spacetime", {"domain.h": 1.25, "optimizer.tolerance": 1e-7})
    ).cost


@pytest.mark.parametrize(
    ("number", "status", "ranks"),
    [(signal.SIGINT, 130, 1), (signal.SIGTERM, 130, 1), (signal.SIGKILL, -9, 2)],
)
@pytest.mark.slow
def test_a_stopped_solve_resumes_to_the_same_optimum(
    number, status, ranks, optimum, run, child_environment, tmp_path
):
    folder, deadline = tmp_path / "run", time.monotonic() + 300
    command = [sys.executable, *FHN, *SLOW, "--out", folder, "--quiet"]
    with subprocess.Popen(command, env=child_environment) as process:
        while not (folder / "history.csv").exists():
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.01)
        process.send_signal(number)
        assert process.wait(300) == status
    if status == 130:
        assert read_json(folder / "summary.json")["status"] == "interrupted"
    (folder / ".partial.iterate.npz").write_text("as a kill in the middle of a write leaves it")
    first = read_history(folder)[0]
    run(*FHN, *SLOW, "--out", folder, "--resume", ranks=ranks)
    assert read_json(folder / "summary.json")["cost"] == pytest.approx(optimum, rel=1e-8)
    assert read_history(folder)[0]["cost"] == pytest.approx(first["cost"])
    assert {path.name for path in folder.iterdir()} == {
        "case.toml",
        "history.csv",
        "solution.h5",
        "summary.json",
    }


@pytest.mark.slow
@pytest.mark.long
def test_every_command_on_two_ranks(run, fhn_command, tmp_path):
    small = [
        *EULER,
        "--set",
        "domain.h=2.5",
        "--set",
        "time.step=0.25",
        "--set",
        "control.tikhonov=0.01",
        "--set",
        "optimizer.tolerance=1e-7",
    ]
    commands = [
        ["solve", "spacetime", *small, "--out", "solve"],
        ["simulate", "spacetime", *small, "--control", "solve", "--out", "simulate"],
        ["mpc", "spacetime", *small, "--set", "mpc.horizon=4", "--out", "mpc"],
        ["gradients", "spacetime", *small, "--out", "gradients"],
        ["certify", "solve"],
        ["plot", "solve", "--paraview"],
        ["reproduce", "table1", "--quick"],
        ["example"],
    ]
    script = f"from fhn_firedrake.cli import main\nraise SystemExit(any(map(main, {commands})))"
    printed = run("-c", script, ranks=2)
    assert printed.stdout.count("wrote ") == 7 and printed.stderr == ""
    fhn_command(*commands[0][:-1], "serial", "--no-plots")
    serial = read_json(tmp_path / "serial/summary.json")["cost"]
    for name in ("solve", "simulate", "mpc"):
        assert read_json(tmp_path / name / "summary.json")["cost"] == pytest.approx(
            serial, rel=1e-8
        )


@pytest.mark.parametrize(
    ("setting", "status"),
    [("time.ned=1", 2), ("initial.y=sqrt(99 - x1)", 2), ("source.y=where(x1 > 99, 1e200, 0)", 3)],
)
def test_a_failure_on_one_rank_ends_both_with_one_message(run, setting, status):
    printed = run(*FHN, "solve", "spacetime", *COARSE, "--set", setting, ranks=2, status=status)
    assert printed.stderr.count("fhn: ") == 1 and "Traceback" not in printed.stderr


def test_an_error_that_one_rank_keeps_to_itself_ends_the_others(run):
    script = """
from fhn_firedrake.cli import commands, main
from fhn_firedrake import parallel
def example(options, console):
    open("nowhere") if console.comm.rank else console.comm.barrier()
parallel._PATIENCE, commands.example = 1, example
main(["example"])
"""
    assert "rank 1: cannot use 'nowhere'" in run("-c", script, ranks=2, status=1, timeout=60).stderr


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize(("ranks", "parts"), [(2, ["."]), (3, ABOUT_THE_PARTITION)], ids=["2", "3"])
def test_part_of_the_suite_on_several_ranks(run, ranks, parts):
    options = "-q", "-x", "--color=no", "-n", "0", "-p", "no:cacheprovider", "-m", "two_ranks"
    # A rank that waits inside MPI takes no signal, so a thread ends it.
    options += "--timeout=300", "--timeout-method=thread"
    paths = (ROOT / "tests" / part for part in parts)
    printed = run("-m", "pytest", *options, *paths, ranks=ranks, timeout=1100)
    assert " passed" in printed.stdout
