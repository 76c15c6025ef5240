"""The time to an optimum: against the peers, between our two methods, and as a whole process."""

import json
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

from common import child, loaded, table

import fhn_firedrake as fhn


def fresh(solver: str, case: str, *goal: float) -> dict[str, float]:
    """The run of median time. The plain model takes minutes, and runs once."""
    script = str(Path(__file__).with_name("fresh.py").absolute())
    repeats = 1 if solver in ("plain", "tao") else 3
    runs = [json.loads(child(script, solver, case, *map(repr, goal))[1]) for _ in range(repeats)]
    return sorted(runs, key=lambda run: run["seconds"])[repeats // 2]


def first_row(result: Any, reached: Callable[[dict], bool]) -> tuple[float, int]:
    """The seconds, set-up included, and the state solves."""
    row = next(row for row in result.history if reached(row))
    return row["seconds"], row["state_solves"]


def first() -> None:
    header = ["case", "plain, s", "tuned, s", "ours, s", "ratio to plain", "to tuned"]
    row = table("Set-up, and the first cost and gradient", header)
    fresh("plain", "spacetime")  # compiles
    *others, ours = (fresh(solver, "spacetime") for solver in ("plain", "tuned", "ours"))
    assert all(abs(run["cost"] / ours["cost"] - 1) < 1e-6 for run in others)
    seconds = [run["seconds"] for run in others]
    row("Example 1", *seconds, ours["seconds"], *(each / ours["seconds"] for each in seconds))


def optimum() -> None:
    goal = (1 + 1e-4) * fhn.optimize(loaded("spacetime", {"optimizer.tolerance": 1e-6})).cost
    title = "Set-up, and from u = 0 to within 1e-4 of Example 1's optimum"
    row = table(title, ["solver", "seconds", "state solves", "ratio"])
    labels = {
        "ours": "ours",
        "tuned": "tuned, L-BFGS-B",
        "plain": "plain, L-BFGS-B",
        "tao": "plain, TAO",
    }
    runs = {solver: fresh(solver, "spacetime", goal) for solver in labels}
    for solver, run in runs.items():
        ratio = f"{'over ' * (run['cost'] > goal)}{run['seconds'] / runs['ours']['seconds']:.3g}"
        row(labels[solver], run["seconds"], run["solves"], ratio)


def methods() -> None:
    tolerances = (1e-2, 1e-4, 1e-6, 1e-8)
    header = [
        "case",
        "method",
        *(f"to {t:.0e}, s" for t in tolerances),
        "iterations",
        "state solves",
        "Hessian actions",
    ]
    row = table("CG and Newton, at h = 0.5", header)
    for case, mu in (
        ("spacetime", "0"),
        ("spacetime", "1/100"),
        ("terminal", "0"),
        ("terminal", "1/200"),
    ):
        for method in ("ncg", "newton"):
            settings = {"domain.h": 0.5, "control.sparsity": mu, "optimizer.method": method}
            settings |= {"optimizer.tolerance": 1e-8, "optimizer.max_iterations": 3000}
            result = fhn.optimize(loaded(case, settings))
            assert result.status == "converged"
            seconds = [
                first_row(result, lambda r, t=t: r["stationarity"] <= t)[0] for t in tolerances
            ]
            counts = (
                result.summary[key] for key in ("iterations", "state_solves", "hessian_actions")
            )
            row(f"{case}, μ = {mu}", method, *seconds, *counts)


def process() -> None:
    commands = (
        ("-c", "import firedrake"),
        (
            "-m",
            "fhn_firedrake",
            "solve",
            "spacetime",
            "--no-plots",
            "--set",
            "time.scheme=backward-euler",
        ),
    )
    runs = [[child(*command)[0] for command in commands] for _ in range(6)][1:]
    bare, whole = (median(column) for column in zip(*runs, strict=True))
    row = table(
        "The whole process",
        ["import firedrake, s", "fhn solve spacetime by backward Euler, s", "ratio"],
    )
    row(bare, whole, whole / bare)
