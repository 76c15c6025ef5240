import gc
import os

# PyOP2 caches the finished code, so loopy's own cache only adds a tenth to a first compilation.
os.environ.setdefault("LOOPY_NO_CACHE", "1")

import fhn_firedrake  # noqa: F401  (before Firedrake, which then starts without its warnings)

# isort: split
from pathlib import Path

import loopy.check
import pyadjoint
import pytest
from hypothesis import settings

# Taken before MPI starts and adds its own variables, which would confuse a child's MPI.
_CLEAN_ENVIRONMENT = dict(os.environ)

# Loopy's checks of the kernels that Firedrake generates take a tenth of a first compilation.
for check in ("pre_schedule_checks", "pre_codegen_checks", "check_implemented_domains"):
    setattr(loopy.check, check, lambda *_: True)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_xdist_auto_num_workers():
    return min(os.cpu_count(), 4)


def pytest_configure():
    """Each worker keeps to its own cores, with its children. Ranks crawl on a core that another
    test uses, and on their own one they take turns without loss."""
    if hasattr(os, "sched_setaffinity") and (worker := os.environ.get("PYTEST_XDIST_WORKER")):
        cores, count = sorted(os.sched_getaffinity(0)), os.environ["PYTEST_XDIST_WORKER_COUNT"]
        os.sched_setaffinity(0, cores[int(worker.removeprefix("gw")) :: int(count)] or cores)


def pytest_collection_modifyitems(items):
    """The longest go early, so that no worker is left alone with one at the end. Before them go the
    slow tests that several ranks repeat, since each rank would generate the code that is new."""

    def place(item):
        marks = {mark.name for mark in item.iter_markers()}
        is_repeated = marks >= {"slow", "two_ranks"}
        return not is_repeated, "long" not in marks, item.path.name != "test_random_problems.py"

    items.sort(key=place)


def pytest_collection_finish():
    gc.freeze()  # a compilation sets off many collections, which need not walk the libraries
    gc.set_threshold(100_000)


@pytest.fixture(autouse=True)
def tape_is_left_off():
    yield
    assert not pyadjoint.annotate_tape()


@pytest.fixture(scope="session")
def child_environment():
    tests = Path(__file__).parent
    path = os.pathsep.join(map(str, [tests.parent, tests / "children"]))
    kept = ("OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM")
    clean = {
        name: value
        for name, value in _CLEAN_ENVIRONMENT.items()
        if not name.startswith(("OMPI_", "PMIX_", "ORTE_", "PYTEST_", "FIREDRAKE_DISABLE", "OMP_"))
    }
    mpi = dict.fromkeys(kept, "1") | {"OMPI_MCA_rmaps_base_oversubscribe": "1"}
    mpi["OMPI_MCA_mpi_yield_when_idle"] = "1"  # the ranks may share a core
    return clean | mpi | {"OMPI_MCA_hwloc_base_binding_policy": "none", "PYTHONPATH": path}


@pytest.fixture
def run(child_environment, tmp_path):
    """Runs Python with the given arguments in a new process, in the test's own folder."""
    import subprocess
    import sys

    def run(*arguments, ranks=1, status=0, timeout=400):
        launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
        done = subprocess.run(
            [*launcher, sys.executable, *map(str, arguments)],
            cwd=tmp_path,
            # At its own limit mpiexec ends the ranks too, which a kill would leave running.
            env=child_environment | {"MPIEXEC_TIMEOUT": str(timeout)},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=timeout + 30,
        )
        assert done.returncode == status, done.stdout + done.stderr
        return done

    return run


@pytest.fixture(autouse=True)
def quick_readers(request):
    """Spares each sound file the start of a process for its reader."""
    with pytest.MonkeyPatch.context() as patch:
        if not request.node.get_closest_marker("isolated"):
            patch.setattr("fhn_firedrake.meshes.reading.isolated", lambda work, *to: work(*to))
        yield


@pytest.fixture(autouse=True)
def without_trials(request, monkeypatch):
    """A named scheme's result does not rest on its error estimate, which takes longer than it."""
    from fhn_firedrake.adaptivity.levels import Trials

    def estimated(trials, level, *more, whole=Trials.estimated):
        return level if trials.discrete.time.scheme != "auto" else whole(trials, level, *more)

    if not request.node.get_closest_marker("estimated"):
        monkeypatch.setattr(Trials, "estimated", estimated)


@pytest.fixture
def shared_path(tmp_path):
    """One folder for all ranks."""
    from mpi4py import MPI

    return MPI.COMM_WORLD.bcast(tmp_path)


@pytest.fixture
def fhn_command(tmp_path, monkeypatch, capsys):
    """Runs `fhn` in this process, which spares Firedrake's import, and returns what it printed."""
    from fhn_firedrake.cli import main

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("fhn_firedrake.cli.console._LAUNCHERS", ())

    def command(*arguments, status=0):
        capsys.readouterr()
        found = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert found == status, printed.out + printed.err
        return printed.out + printed.err

    return command
