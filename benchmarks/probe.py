"""Measurements that need a process of their own, so that its memory is that of one problem.

usage: probe.py FUNCTION ARGUMENTS_AS_JSON
"""

import json
import re
import sys
from pathlib import Path
from statistics import median
from typing import Any

from common import cost_and_gradient, discretized, fast, timed
from plain import smooth_control

from fhn_firedrake.analyses.search import Search
from fhn_firedrake.cli import main
from fhn_firedrake.stepping.horizon import Horizon

# isort: split
from firedrake import COMM_WORLD


def gib(kind: str) -> float:
    """getrusage would count the parent's peak too."""
    return int(re.findall(rf"{kind}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 2**20


def solves(case: str, settings: dict[str, Any], iterations: int) -> dict[str, float]:
    discrete = discretized(case, settings | {"optimizer.max_iterations": iterations})
    factoring, _ = timed(lambda: (discrete.solvers.state, discrete.solvers.od))
    functional = fast(discrete)
    runs = [
        timed(cost_and_gradient, functional, smooth_control(discrete, seed)) for seed in range(3)
    ]
    figures = {
        "factoring": factoring,
        "gradient": median(r[0] for r in runs[1:]),
        "cost": runs[0][1][0],
    }
    del functional, runs
    figures["iterations"], _ = timed(Search(Horizon(discrete)).run, None, lambda *_: None)
    return figures


def command(*arguments: str) -> dict[str, float]:
    seconds, status = timed(main, [*arguments, "--quiet"])
    assert status == 0
    return {"seconds": seconds}


def gradients(name: str) -> dict[str, float]:
    discrete, sizes = discretized("spacetime"), []
    functional = fast(discrete, name)
    for seed in range(200):
        cost_and_gradient(functional, smooth_control(discrete, seed))
        sizes.append(round(1024 * gib("VmRSS")))
    return {"early": sizes[9], "late": sizes[-1]}


found = {f.__name__: f for f in (solves, command, gradients)}[sys.argv[1]](*json.loads(sys.argv[2]))
if COMM_WORLD.rank == 0:
    print(json.dumps(found | {"memory": gib("VmHWM")}))
