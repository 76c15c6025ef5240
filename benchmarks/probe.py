"""Measurements that need a process of their own, so that its memory is that of one problem.

usage: probe.py FUNCTION ARGUMENTS_AS_JSON
"""

import json
import math
import re
import sys
from pathlib import Path
from statistics import median
from typing import Any
from unittest.mock import patch

from common import cost_and_gradient, discretized, fast, timed
from plain import smooth_control

import fhn_firedrake as fhn
from fhn_firedrake.adaptivity.levels import Trials
from fhn_firedrake.analyses.search import Search
from fhn_firedrake.cli import main
from fhn_firedrake.problem import memory
from fhn_firedrake.stepping.horizon import Horizon
from fhn_firedrake.system import flow
from fhn_firedrake.system.stokes import StokesFlow

# isort: split
from firedrake import COMM_WORLD


def gib(kind: str) -> float:
    """getrusage would count the parent's peak too."""
    return int(re.findall(rf"{kind}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 2**20


def solves(case: str, settings: dict[str, Any], iterations: int) -> dict[str, float]:
    discrete = discretized(case, settings | {"optimizer.max_iterations": iterations})
    factoring, _ = timed(lambda: (discrete.dynamics.solver(), discrete.dynamics.solver("od")))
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


def optimisation(case: str, iterations: int, is_estimated: bool = False) -> dict[str, float]:
    settings = {"optimizer.max_iterations": iterations, "optimizer.tolerance": 1e-12}
    loading, problem = timed(fhn.load, case, settings)
    estimated = Trials.estimated if is_estimated else lambda _, level, *__: level
    with patch.object(Trials, "estimated", estimated):
        solving, result = timed(fhn.optimize, problem)
    cells = result.y[0].function_space().dim() // 4
    return {
        "cells": cells,
        "setup": loading + result.summary["seconds"]["setup"],
        "total": loading + solving,
        "solves": result.summary["state_solves"],
        "estimate": memory.Footprint.of(problem, cells, 3).gib(),
    }


def first_gradient(case: str, settings: dict[str, Any], solver: str) -> dict[str, float]:
    """Each side gets the Stokes solver that the mesh's size asks for."""
    fill = dict.fromkeys(memory.MOST_FILL, math.inf if solver == "lu" else 0)
    making, discrete = timed(discretized, case, settings)
    with patch.dict(memory.MOST_FILL, fill):
        factoring, _ = timed(lambda: (discrete.dynamics.solver(), discrete.dynamics.solver("od")))
        seconds, (cost, _) = timed(
            lambda: cost_and_gradient(fast(discrete), discrete.zero_control())
        )
    cells = discrete.space.all_cells
    return {"cells": cells, "setup": making + factoring, "gradient": seconds, "cost": cost}


def counts(case: str) -> dict[str, Any]:
    flows = []
    with patch.object(
        flow, "StokesFlow", lambda *given: flows.append(StokesFlow(*given)) or flows[0]
    ):
        discrete = discretized(case, {"time.end": 0.2})
    fast(discrete).value(discrete.zero_control())
    step = discrete.dynamics.solver().blocks[0].solver.iterations / discrete.time.steps
    return {"cells": discrete.space.all_cells, "step": step, "stokes": flows[0].iterations}


probes = (solves, command, gradients, optimisation, first_gradient, counts)
found = {each.__name__: each for each in probes}[sys.argv[1]](*json.loads(sys.argv[2]))
peak = COMM_WORLD.allreduce(gib("VmHWM"))
if COMM_WORLD.rank == 0:
    print(json.dumps(found | {"memory": peak}))
