"""The solves that the default optimiser takes, beside plain CG, from mild problems to flat ones."""

import runpy
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

from common import loaded, table
from derivatives import ALIEV_PANFILOV

from fhn_firedrake.analyses.optimization import Optimization
from fhn_firedrake.stepping.discrete import Discrete

COARSE = {"domain.h": 1.25}
FREE = COARSE | {"control.lower": None, "control.upper": None}
HELD_DISC = {
    "domain": {"length": 12, "height": 8, "h": 0.5},
    "time.end": 2,
    "parameters.eps": 0.1,
    "initial": {"y": "exp(-((x1 - 3)^2 + (x2 - 4)^2)/3)"},
    "tracking": {"weight_z": 0, "natural_until": 0.5, "then": "hold"},
    "control": {"tikhonov": 1e-4},
}
PROBLEMS: dict[str, tuple[str, dict[str, Any]]] = {
    "Example 1": ("spacetime", {}),
    "1, bounds ±10": ("spacetime", {"control.lower": -10, "control.upper": 10}),
    "1, no bounds": ("spacetime", {"control.lower": None, "control.upper": None}),
    "1c, ω_u = 1e-2": ("spacetime", COARSE | {"control.tikhonov": 1e-2}),
    "1c, ω_u = 1e-7": ("spacetime", COARSE | {"control.tikhonov": 1e-7}),
    "1c, μ = 1/100": ("spacetime", COARSE | {"control.sparsity": 0.01}),
    "1c, fixed sites": (
        "spacetime",
        COARSE | {"control.sparsity": 0.01, "control.sparse_in": "space"},
    ),
    "1f": ("spacetime", FREE),
    "1f, ω_u = 1e-7": ("spacetime", FREE | {"control.tikhonov": 1e-7}),
    "1f, μ = 1/1000": ("spacetime", FREE | {"control.sparsity": 1e-3}),
    "1f, SDIRK": ("spacetime", FREE | {"time.scheme": "sdirk2"}),
    "1f, a region": ("spacetime", FREE | {"control.region": "x1 < 10"}),
    "1f, weighed where x1 > 10": ("spacetime", FREE | {"tracking.weight_y": "x1 > 10"}),
    "1f, a terminal misfit too": ("spacetime", FREE | {"terminal.y": 0}),
    "1f, Aliev-Panfilov": ("spacetime", FREE | ALIEV_PANFILOV),
    "2c": ("terminal", COARSE),
    "2c, μ = 1/200": ("terminal", COARSE | {"control.sparsity": 0.005}),
    "2f, ω_u = 1e-5": ("terminal", FREE | {"control.tikhonov": 1e-5}),
    "a Barkley wave held in 2D": ("ring", HELD_DISC),
    **{name: (name, {}) for name in ("nucleus", "ring", "scar", "sites")},
}


def _solved(problem: Any, *, is_plain: bool) -> Any:
    if is_plain:
        settings = replace(problem.optimizer, method="ncg", preconditioner="none")
        problem = replace(problem, optimizer=settings)
    job = Optimization(Discrete(problem), time.perf_counter(), by_gradient_alone=is_plain)
    work = job.discrete.work
    return job.solution(job.run(lambda row: row.update(hessian_actions=work.hessian_actions)))


def _solves(result: Any, cost: float = 0.0) -> int:
    """Until `cost` is reached, or else until the end."""
    counts = next((row for row in result.history if row["cost"] <= cost), result.summary)
    return counts["state_solves"] + counts["hessian_actions"]


def solves() -> None:
    header = ["problem", "solves", "cost", "plain CG's solves", "its cost is higher by"]
    row = table("Solves until each stops", [*header, "to the same cost", "ratio"])
    spiral = runpy.run_path(str(Path(__file__).parent.parent / "demos" / "spiral.py"))
    problems = {name: loaded(*given) for name, given in PROBLEMS.items()}
    for name, problem in (problems | {"spiral": spiral["spiral_problem"]()}).items():
        ours, plain = (_solved(problem, is_plain=each) for each in (False, True))
        counts = [_solves(each, (1 + 1e-4) * max(ours.cost, plain.cost)) for each in (ours, plain)]
        totals = (f"{_solves(each)}{'*' * (each.status != 'converged')}" for each in (ours, plain))
        row(
            name,
            next(totals),
            f"{ours.cost:.5e}",
            next(totals),
            f"{plain.cost / ours.cost - 1:.0e}",
            "{} and {}".format(*counts),
            f"{counts[0] / counts[1]:.2f}",
        )
