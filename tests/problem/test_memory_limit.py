"""The limit on memory, from mock trees of the files that Linux shows."""

import os
import resource
from types import SimpleNamespace

import firedrake as fd
import pytest
from mpi4py import MPI

import fhn_firedrake as fhn
from fhn_firedrake.analyses.discretization_error import refined
from fhn_firedrake.problem import memory_limit as limits
from fhn_firedrake.problem.memory import Footprint
from fhn_firedrake.problem.memory_limit import GIB, LIBRARIES, OVERRIDE, memory_limit
from fhn_firedrake.problem.time import TimeGrid

V2 = "30 24 0:26 / {}/all\\040groups rw shared:4 - cgroup2 cgroup2 rw"
V1 = "31 24 0:27 {root} {}/memory rw - cgroup cgroup rw,cpuset,memory"
UNLIMITED = 9223372036854771712


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Each machine has 64 GiB. A file that is given a number holds that many GiB."""
    monkeypatch.delenv(OVERRIDE, raising=False)
    monkeypatch.setattr(limits, "_PROCESS", tmp_path)
    monkeypatch.setattr(os, "sysconf", {"SC_PAGE_SIZE": GIB, "SC_PHYS_PAGES": 64}.get)

    def write(files, node="a", pid=1, address_space=None):
        for name, value in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            text = value.replace("{}", str(tmp_path)) if isinstance(value, str) else value * GIB
            (tmp_path / name).write_text(f"{text}\n")
        soft = {resource.RLIMIT_AS: address_space * GIB} if address_space else {}
        none = resource.RLIM_INFINITY
        monkeypatch.setattr(resource, "getrlimit", lambda kind: (soft.get(kind, none), none))
        monkeypatch.setattr(os, "uname", lambda: SimpleNamespace(nodename=node))
        monkeypatch.setattr(os, "getpid", lambda: pid)

    return write


@pytest.mark.parametrize(
    ("files", "gib", "source"),
    [
        ({}, 64, "machine"),
        ({"cgroup": "0::/", "mountinfo": V2, "all groups/memory.max": 3}, 3, "group /"),
        ({"cgroup": "0::/", "mountinfo": V2, "all groups/memory.max": 99}, 64, "machine"),
        (
            {"cgroup": "0::/slurm/job_7/step_0/task_0", "mountinfo": V2}
            | {"all groups/slurm/memory.max": 9, "all groups/slurm/job_8/memory.max": 1}
            | {
                "all groups/slurm/job_7/memory.max": 2,
                "all groups/slurm/job_7/step_0/memory.max": 4,
            }
            | {"all groups/slurm/job_7/step_0/task_0/memory.max": "max"},
            2,
            "group /slurm/job_7",
        ),
        (
            {"cgroup": "5:cpu:/other\n4:cpuset,memory:/job:7/step\n0::/"}
            | {"mountinfo": f"{V2}\n{V1.replace('{root}', '/')}"}
            | {"memory/other/memory.limit_in_bytes": 1, "memory/job:7/memory.limit_in_bytes": 5}
            | {"memory/job:7/step/memory.limit_in_bytes": str(UNLIMITED)},
            5,
            "group /job:7",
        ),
        (
            {"cgroup": "4:memory:/docker/1f", "mountinfo": V1.replace("{root}", "/docker/1f")}
            | {"memory/memory.limit_in_bytes": 6},
            6,
            "group /docker/1f",
        ),
    ],
    ids=["none", "container", "above the machine", "nested v2", "nested v1", "container v1"],
)
def test_the_least_limit_of_a_group_and_its_ancestors_counts(system, files, gib, source):
    system(files)
    limit = memory_limit(MPI.COMM_SELF)
    assert limit.room == gib and source in limit.source


def test_address_space_that_is_mapped_already_is_not_there_to_use(system):
    system({"status": f"VmSize:\t{3 * 2**20} kB\nVmRSS:\t  {2**20} kB"}, address_space=4)
    assert memory_limit(MPI.COMM_SELF).room == pytest.approx(0.9 * 2)  # a tenth is in reserve
    small, large = (
        Footprint(cells, 2, TimeGrid(1, 0.01, "backward-euler"), 2, 1) for cells in (1e4, 6e4)
    )
    assert small.gib() < 1.8 < large.gib() < 3.6
    small.check()
    with pytest.raises(ValueError, match=r"limit is 1.8 GiB \(ulimit -v"):
        large.check()


def test_a_refinement_counts_all_species(monkeypatch):
    monkeypatch.setenv(OVERRIDE, "1")
    # On 2000 nodes, 100 steps of their states alone take 1.5 GiB.
    model = fhn.Model(fd.UnitIntervalMesh(500), kinetics={f"c{n}": 0 for n in range(1000)})
    problem = fhn.ControlProblem(
        model, fhn.Objective(fhn.Misfit(c0=1)), TimeGrid(1, 0.01, "backward-euler")
    )
    with pytest.raises(ValueError, match=OVERRIDE):
        refined(problem, 1)


def of_ranks(system, *ranks):
    """As each of these ranks would find it."""
    found = []
    for pid, (files, options) in enumerate(ranks):
        system(files, pid=pid, **options)
        found.append(limits._pools())
    return limits._least(found, len(ranks))


def test_ranks_add_their_libraries_on_one_machine_and_their_memory_on_several(system):
    def room(*ranks):
        return (of_ranks(system, *ranks).room - LIBRARIES) * 1.1  # the halos take a tenth

    on_a, on_b = ({}, {"node": "a"}), ({}, {"node": "b"})
    assert room(*[on_a] * 8) == pytest.approx(64 - 8 * LIBRARIES)
    assert room(on_a, on_a, on_b, on_b) == pytest.approx(128 - 4 * LIBRARIES)
    assert room(on_a, on_a, on_a, on_b) == pytest.approx((64 - 3 * LIBRARIES) * 4 / 3)
    assert room(*[({}, {"address_space": 2})] * 4) == pytest.approx(0.9 * 8 - 4 * LIBRARIES)

    def tasks(job, task):
        sizes = {f"all groups/job/{i}/memory.max": task for i in range(2)}
        sizes |= {"all groups/job/memory.max": job, "mountinfo": V2}
        return [(sizes | {"cgroup": f"0::/job/{i}"}, {}) for i in range(2)]

    assert room(*tasks(job=5, task=4)) == pytest.approx(5 - 2 * LIBRARIES)
    assert room(*tasks(job=9, task=4)) == pytest.approx(8 - 2 * LIBRARIES)


@pytest.mark.two_ranks
def test_the_override_is_for_all_ranks_together_and_is_that_of_the_first(monkeypatch):
    comm, time = MPI.COMM_WORLD, TimeGrid(1, 1, "backward-euler")
    monkeypatch.setenv(OVERRIDE, "unread" if comm.rank else str(LIBRARIES * comm.size + 0.01))
    Footprint(10, 2, time).check(memory_limit(comm))
    with pytest.raises(ValueError, match=OVERRIDE):
        Footprint(1e4, 2, time).check(memory_limit(comm))
