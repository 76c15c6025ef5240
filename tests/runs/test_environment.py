"""Clusters: file systems without locks, unlike nodes, and a home that cannot be written."""

import errno
import os
import socket
from pathlib import Path

import pytest

from fhn_firedrake.runs import claims, environment, files

CACHES = environment.KERNELS, environment.FORMS, "XDG_CACHE_HOME", "MPLCONFIGDIR"


@pytest.fixture
def prepared(monkeypatch, tmp_path):
    """The environment that a new process gets, from the one given."""
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))

    def prepare(**given):
        environment._spare.cache_clear()
        with monkeypatch.context() as patch:
            patch.setattr(os, "environ", given)
            environment._place_caches()
        return given

    yield prepare
    environment._spare.cache_clear()


def test_caches_leave_a_home_that_cannot_be_written(prepared, tmp_path):
    (tmp_path / "file").touch()
    home = str(tmp_path / "file" / "home")
    found = prepared(HOME=home, FIREDRAKE_CACHE_DIR=home, XDG_CACHE_HOME=home)
    spare = tmp_path / f"fhn-cache-{os.getuid()}"
    assert all(Path(found[name]).is_relative_to(spare) for name in CACHES)
    spare.chmod(0o777)  # others could now put code there
    found = prepared(HOME=home, FIREDRAKE_CACHE_DIR=home)
    assert not any(Path(found[name]).is_relative_to(spare) for name in CACHES)


def test_unlike_processors_share_no_kernels(prepared, tmp_path, monkeypatch):
    monkeypatch.setattr(environment, "_CPU_INFO", tmp_path / "cpuinfo")
    folders, given = [], {"HOME": str(tmp_path), environment.KERNELS: str(tmp_path / "mine")}
    for speed, flags in ((1, "avx2"), (2, "avx2"), (1, "avx2 avx512f")):
        (tmp_path / "cpuinfo").write_text(f"model\t: 85\ncpu MHz\t: {speed}\nflags\t: {flags}\n")
        given = prepared(**given)  # as a job inherits that of the node which started it
        folders.append(Path(given[environment.KERNELS]))
    assert folders[0] == folders[1] != folders[2]
    assert {folder.parent for folder in folders} == {tmp_path / "mine"}


def test_a_folder_has_one_writer_also_without_locks(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "")

    monkeypatch.setattr("fcntl.flock", refuse)
    first = claims.claim(tmp_path)
    with pytest.raises(ValueError, match="another process"):
        claims.claim(tmp_path)
    first.release()
    assert not list(tmp_path.iterdir())


def test_the_claim_of_a_job_that_died_on_another_node_runs_out(tmp_path, monkeypatch):
    monkeypatch.setattr(claims, "_LEASE_SECONDS", 0.6)
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(socket, "gethostname", lambda: "another-node")
        first = claims.claim(tmp_path)
    left = (tmp_path / files.LOCK).read_bytes()
    assert b"another-node" in left
    with pytest.raises(ValueError, match="another process"):
        claims.claim(tmp_path)
    first.release()
    (tmp_path / files.LOCK).write_bytes(left)
    claims.claim(tmp_path).release()
    assert not list(tmp_path.iterdir())
