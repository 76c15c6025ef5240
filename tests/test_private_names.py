"""The few private names of libraries that we use, for want of public ones."""

import firedrake as fd
import pytest
from helpers import excited

import fhn_firedrake as fhn


@pytest.mark.parametrize("name", ["_save_function_space", "_save_mesh_topology"])
def test_firedrake_goes_over_the_space_and_the_mesh_once(name, monkeypatch, tmp_path):
    calls, original = [], getattr(fd.CheckpointFile, name)

    def counting(file, *arguments):
        calls.append(arguments)
        return original(file, *arguments)

    monkeypatch.setattr(fd.CheckpointFile, name, counting)
    counts = []
    for steps in (1, 4):
        calls.clear()
        fhn.simulate(excited(steps=steps)).save(tmp_path / str(steps), plots=False)
        counts.append(len(calls))
    assert counts[0] == counts[1] > 0
