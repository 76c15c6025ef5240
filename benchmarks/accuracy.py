"""Runs to an accuracy: how true their estimates are, and what their levels cost."""

import gc
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from statistics import median
from unittest.mock import patch

import known
from common import table, timed

import fhn_firedrake as fhn
from fhn_firedrake.analyses.accuracy import succession
from fhn_firedrake.results import Result

_SDIRK = {"domain.h": 2.5, "time.scheme": "sdirk2"}


def _last(result: Result) -> str:
    level = result.summary["accuracy"]["levels"][-1]
    return f"{level['cells']} × {level['steps']}"


def estimates() -> None:
    header = ["problem", "asked", "levels", "cells × steps", "true error", "estimate", "ratio"]
    row, ratios = table("Estimates against the true error", header), []
    jumps = dict.fromkeys([known.carried_jump, known.steered_jump], (5e-2, 1e-2))
    requests = dict.fromkeys(known.PROBLEMS, (1e-2, 1e-3)) | jumps
    for make, accuracies in requests.items():
        for accuracy in accuracies:
            problem, exact = make()
            result = fhn.optimize(problem, accuracy=accuracy)
            assert result.status == "converged"
            found, error = result.summary["accuracy"], abs(result.cost / exact - 1)
            ratios.append(found["cost_error"] / error)
            errors = (f"{each:.1e}" for each in (error, found["cost_error"]))
            row(make.__name__, accuracy, len(found["levels"]), _last(result), *errors, ratios[-1])
    print(f"\nThe ratio is at least {min(ratios):.2f}, and its median is {median(ratios):.2f}.")


def levels() -> None:
    header = ["problem", "asked", "last level", "all levels, s", "the last alone, s", "ratio"]
    row = table("All the levels against a cold solve on the last", header)
    runs: list[tuple[str, Callable[[], fhn.ControlProblem], float]] = [
        ("mpdist2", lambda: known.mpdist2()[0], 1e-3),
        ("mpdist2", lambda: known.mpdist2()[0], 3e-5),
        ("sparse_front", lambda: known.sparse_front()[0], 1e-2),
        ("sparse_front", lambda: known.sparse_front()[0], 1e-3),
        ("Example 1", lambda: fhn.load("spacetime", _SDIRK), 1e-2),
        ("Example 1", lambda: fhn.load("spacetime", _SDIRK), 2e-3),
    ]
    for name, make, accuracy in runs:
        fhn.optimize(make(), accuracy=0.5)  # compiles
        seconds, result = timed(partial(fhn.optimize, make(), accuracy=accuracy))
        cold, _ = timed(fhn.optimize, result.problem)
        row(name, accuracy, _last(result), seconds, cold, seconds / cold)


def _example_2(accuracy: float) -> tuple[list[str], float]:
    """Without its result, whose memory the next run needs."""
    problem = fhn.load("terminal", _SDIRK | {"optimizer.tolerance": 1e-3})
    seconds, result = timed(partial(fhn.optimize, problem, accuracy=accuracy))
    error = f"{result.summary['accuracy']['cost_error']:.3g}"
    return [result.status, _last(result), f"{result.cost:.4e}", error], seconds


def local(accuracies: Sequence[float] = (0.1, 0.01)) -> None:
    header = ["asked", "refinement", "status", "last level", "cost", "estimate", "seconds", "ratio"]
    row = table("Example 2 with SDIRK", header)
    uniformly = patch.object(succession, "can_split_locally", lambda _: False)
    for accuracy in accuracies:
        ours = None
        for name, context in (("local", nullcontext()), ("uniform", uniformly)):
            gc.collect()
            with context:
                figures, seconds = _example_2(accuracy)
            ours = ours or seconds
            row(accuracy, name, *figures, round(seconds), seconds / ours)
