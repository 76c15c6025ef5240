"""A folder is wholly old or wholly new at every moment, and has one writer at a time."""

import contextlib
import errno
import itertools
import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from fhn_firedrake.runs import files, transaction
from fhn_firedrake.runs.claims import claim, claim_unused

OLD = ["case.toml", "summary.json", "solution.h5", "certificate.json", "inputs/run-1/solution.h5"]
OLD += ["fields.png", "paraview/solution.pvd"]
NEW = ["case.toml", "summary.json", "solution.h5", "history.csv", "inputs/mesh.msh"]
USERS = ["notes.txt", "inputs/vessel.geo", "more/figure.svg", "paraview/view.pvsm"]
KEPT = ["actuators.csv", "inputs/flow-1.npz"]  # the user's too, though a run may have such names
USERS += KEPT
CHANGES = ["rename", "replace", "link", "unlink", "rmdir", "mkdir", "fsync"]


def fill(folder, names, text):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def contents(folder):
    paths = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return {str(p): (folder / p).read_text() for p in paths if ".partial." not in str(p)}


def run_in(folder):
    return {name: text for name, text in contents(folder).items() if name not in USERS}


def replace(folder):
    change = transaction.Transaction(folder)
    fill(change.begin(), NEW, "new")
    change.commit(KEPT)


@pytest.fixture(params=[True, False], ids=["with an exchange", "without"])
def can_exchange(request, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EINVAL, "")

    if not request.param:
        monkeypatch.setattr(transaction, "_exchange", refuse)
    return request.param


@contextlib.contextmanager
def before_each_change(hook):
    is_busy = False

    def watched(change):
        def call(*arguments, **more):
            nonlocal is_busy
            if not is_busy:
                is_busy = True
                try:
                    hook()
                finally:
                    is_busy = False
            return change(*arguments, **more)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name in CHANGES:
            patch.setattr(os, name, watched(getattr(os, name)))
        patch.setattr(transaction, "_exchange", watched(transaction._exchange))
        yield


def assert_is_whole(folder, can_exchange):
    wholes = dict.fromkeys(OLD, "old"), dict.fromkeys(NEW, "new")
    assert run_in(files.current(folder)) in wholes
    assert all(contents(folder)[name] == "mine" for name in USERS)
    assert len(set(run_in(folder).values())) <= 1
    if can_exchange or (folder / "summary.json").exists():
        assert run_in(folder) in wholes


def test_a_kill_at_any_moment(tmp_path, can_exchange):
    folder, moments = tmp_path / "live" / "run", []
    fill(folder, OLD, "old")
    fill(folder, USERS, "mine")
    inode = folder.stat().st_ino

    def keep_what_a_kill_would_leave():
        moments.append(shutil.copytree(folder.parent, tmp_path / str(len(moments))))

    with before_each_change(keep_what_a_kill_would_leave):
        replace(folder)
    assert folder.stat().st_ino == inode and len(moments) > 20
    for left in (*moments, folder.parent):
        assert_is_whole(left / "run", can_exchange)
        replace(left / "run")
        assert contents(left / "run") == dict.fromkeys(NEW, "new") | dict.fromkeys(USERS, "mine")
        assert not list(left.rglob(".partial.*"))


def test_a_disk_that_fills_at_any_moment(tmp_path, can_exchange):
    for room in itertools.count():
        folder, calls = tmp_path / str(room) / "run", iter(range(room))
        fill(folder, OLD, "old")
        fill(folder, USERS, "mine")

        def use_room(calls=calls):
            if next(calls, None) is None:
                raise OSError(errno.ENOSPC, "")

        with before_each_change(use_room), contextlib.suppress(OSError):
            replace(folder)
        assert_is_whole(folder, can_exchange)
        if next(calls, None) is not None:  # room to spare, so every change has failed once
            break
    assert run_in(tmp_path / "0" / "run") == dict.fromkeys(OLD, "old")
    assert run_in(folder) == dict.fromkeys(NEW, "new")


def test_the_working_directory_can_be_the_folder(tmp_path, monkeypatch):
    fill(tmp_path / "run", OLD, "old")
    monkeypatch.chdir(tmp_path / "run")
    replace(type(tmp_path)("."))
    assert sorted(os.listdir()) == sorted({name.split("/")[0] for name in NEW})


@pytest.mark.parametrize("exists", [False, True])
def test_writers_at_once_get_a_folder_each(tmp_path, exists):
    if exists:
        (tmp_path / "run").mkdir()
    with ThreadPoolExecutor(8) as pool:
        claims = list(pool.map(claim_unused, [tmp_path / "run"] * 8))
    assert len({each.folder for each in claims}) == 8
    with pytest.raises(ValueError, match="another process"):
        claim(tmp_path / "run")
    for each in claims:
        each.release()
    claim(tmp_path / "run").release()
