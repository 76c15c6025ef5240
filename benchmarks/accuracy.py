"""The time to a right answer, and how true the error estimates are."""

import gc
from statistics import median

import exact
from common import loaded, table, timed
from scaling import probe

from fhn_firedrake.cases.case import bundled_cases
from fhn_firedrake.stepping.discrete import Discrete
from fhn_firedrake.stepping.horizon import Horizon

_PULSE = 1.1497e-2  # Example 2's cost without control, to which the finest runs agree to 0.03%
_SEEDS = range(8)  # of each kind


def estimates() -> None:
    header = ["kind", "problems", "not reached", "largest error", "least estimate over error"]
    row = table("Random problems, at 1%", [*header, "its median", "longest, s"])
    found: dict[str, list[tuple[bool, float, float, float]]] = {"all": []}
    for kind in exact.KINDS:
        for seed in _SEEDS:
            seconds, (result, error) = timed(exact.solved, kind, seed, None)
            is_reached = result.status in ("simulated", "converged")
            figures = is_reached, error, result.summary["accuracy"]["cost_error"] / error, seconds
            found.setdefault(kind.__name__, []).append(figures)
            found["all"].append(figures)
    for name in [*found][1:] + ["all"]:
        reached, errors, ratios, seconds = zip(*found[name], strict=True)
        counts = len(reached), reached.count(False)
        row(name, *counts, f"{max(errors):.2%}", min(ratios), median(ratios), max(seconds))


def _without_control(degree: int, scheme: str, h: float, steps: int) -> float:
    settings = {"domain.degree": degree, "time.scheme": scheme, "domain.h": h}
    discrete = Discrete(loaded("terminal", settings | {"time.step": 1 / steps}), is_reversed=False)
    horizon = Horizon(discrete, is_reversed=False)
    horizon.solve(discrete.zero_control())
    return horizon.cost


def degrees() -> None:
    """On uniform cells, which leave the strip at the start uncut."""
    header = ["degree", "scheme", "h", "steps", "error", "seconds"]
    row = table("Example 2's cost without control, with the set-up", header)
    series = {
        (1, "backward-euler"): [(0.5, 20), (0.25, 80), (0.125, 320)],
        (1, "sdirk2"): [(0.5, 80), (0.25, 160), (0.125, 320)],
        (1, "ark4"): [(1, 80), (0.5, 120), (0.25, 160)],
        (2, "ark4"): [(2.5, 80), (1, 120), (0.5, 160)],
        (3, "ark4"): [(2.5, 80), (1.25, 120), (0.625, 160)],
        (4, "ark4"): [(2.5, 80), (1.25, 120), (1, 160)],
    }
    for method, sizes in series.items():
        _without_control(*method, 5, 80)  # compiles
        for size in sizes:
            gc.collect()
            seconds, cost = timed(_without_control, *method, *size)
            row(*method, *size, f"{cost / _PULSE - 1:+.2%}", seconds)


def right() -> None:
    row = table("Whole commands, without pictures", ["command", "seconds", "peak GiB"])
    commands = [("solve", "spacetime", "--set", "time.scheme=backward-euler")]
    commands += [("mpc" if name == "feedback" else "solve", name) for name in bundled_cases()]
    for command in (*commands, ("solve", "terminal", "--accuracy", "0.01")):
        found = probe("command", *command, "--no-plots")
        row(f"`fhn {' '.join(command)}`", found["seconds"], found["memory"])
