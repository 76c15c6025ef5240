"""The optimiser on a seeded family of random problems, beside the release.

As a script it prints the counts of the package in the folder that it is given, so it uses public
names only.
"""

import json
import sys
from collections.abc import Callable
from statistics import median
from typing import Any

SEEDS = range(6)  # of each kind
_LIMIT = 1500  # iterations


def _among(random: Any, *options: Any) -> Any:
    return options[random.integers(len(options))]


def _decades(random: Any, low: float, high: float) -> float:
    return float(10 ** random.uniform(low, high))


def nucleus(random: Any) -> tuple[str, dict]:
    settings = {"domain.h": _among(random, 0.5, 0.25), "time.step": _among(random, 0.25, 0.125)}
    return "nucleus", settings | {"control.tikhonov": _decades(random, -7, -4)}


def flat_terminal(random: Any) -> tuple[str, dict]:
    target = f"{random.uniform(0.3, 1)} * exp(-(x1 - {random.uniform(6, 14)})^2)"
    bounds = _among(random, {}, {"lower": -1, "upper": 1}, {"lower": 0})
    settings = {"domain.h": 0.5, "time.end": 1, "time.step": 0.1, "tracking": None}
    settings |= {"initial.y": "0.6 * exp(-(x1 - 10)^2 / 4)", "terminal.y": target}
    return "nucleus", settings | {"control": bounds | {"tikhonov": _decades(random, -5.5, -3)}}


def _electrodes(random: Any, count: int, length: float) -> dict:
    def shape() -> str:
        place, width = random.uniform(0, length), random.uniform(0.5, 2)
        return f"{_decades(random, -0.5, 0.5)} * exp(-((x1 - {place}) / {width})^2)"

    return {f"e{k}": {"shape": shape()} for k in range(count)}


def actuators(random: Any) -> tuple[str, dict]:
    settings = {"domain.h": 0.5, "time.step": 0.25, "control.tikhonov": _decades(random, -4, -2)}
    return "nucleus", settings | {"actuators": _electrodes(random, random.integers(3, 9), 20)}


def defibrillation(random: Any) -> tuple[str, dict]:
    control = {"lower": -3, "upper": 0, "tikhonov": _decades(random, -2, -1)}
    settings = {"domain.h": 0.4, "time.end": 4, "time.step": 0.05, "parameters.eps": 0.08}
    return "ring", settings | {"control": control, "actuators": _electrodes(random, 5, 20)}


def channel(random: Any) -> tuple[str, dict]:
    control = _among(random, {}, {"lower": -0.2, "upper": 0}, {"region": "x1 < 12"})
    control = control | {"tikhonov": _decades(random, -6, -3), "sparsity": _among(random, 0, 1e-3)}
    settings = {"domain.length": 40, "domain.h": 1.25, "control": control}
    return "spacetime", settings | _among(random, {}, {"terminal.y": 0})


def pulse(random: Any) -> tuple[str, dict]:
    settings = {"domain.h": 2.5, "control.tikhonov": _decades(random, -4.5, -3)}
    return "terminal", settings | {"control.sparsity": _among(random, 0, 0, 2e-3)}


def spiral(random: Any) -> tuple[str, dict]:
    x, y = random.uniform(4, 6, 2)
    initial = {"y": f"(1 + tanh(2*(x2 - {y})))/2 * exp(-((x1 - {x})/1.5)^4)"}
    initial["z"] = f"0.6 * exp(-((x1 - {x - 2.5})/1.5)^4)"
    settings = {"domain": {"length": 10, "height": 10, "h": 1}, "initial": initial}
    settings |= {"time.end": 2, "time.step": 0.1, "parameters.eps": 0.1}
    return "ring", settings | {
        "control": {"lower": -2, "upper": 2, "tikhonov": _decades(random, -3, -1)}
    }


KINDS: list[Callable] = [nucleus, flat_terminal, actuators, defibrillation, channel, pulse, spiral]


def counts(seeds: range) -> dict[str, tuple[int, float, str]]:
    """Each problem's solves with its Hessian actions, its cost and its status."""
    import numpy as np

    import fhn_firedrake as fhn

    found = {}
    for index, kind in enumerate(KINDS):
        for seed in seeds:
            case, settings = kind(np.random.default_rng([index, seed]))
            settings |= {"time.scheme": "sdirk2", "optimizer.max_iterations": _LIMIT}
            summary = fhn.optimize(fhn.load(case, settings)).summary
            solves = summary["state_solves"] + summary["hessian_actions"]
            found[f"{kind.__name__} {seed}"] = solves, summary["cost"], summary["status"]
    return found


def family() -> None:
    from common import child, table
    from species import ROOT, release_folder

    with release_folder() as old:
        then, now = (json.loads(child(__file__, str(each))[1]) for each in (old, ROOT))
    header = ["kind", "the release's median", "its worst", "median now", "worst now"]
    row = table("Solves to the optimum, with SDIRK", [*header, "cost over the release's"])
    for name in [*(kind.__name__ for kind in KINDS), ""]:
        keys = [key for key in now if key.startswith(name)]
        figures = (f(each[key][0] for key in keys) for each in (then, now) for f in (median, max))
        ratios = [now[key][1] / then[key][1] for key in keys]
        row(name or "all", *(f"{n:g}" for n in figures), f"{min(ratios):.4f} to {max(ratios):.4f}")
    for label, each in (("the release", then), ("now", now)):
        print(f"\nNot converged, {label}: {[key for key in each if each[key][2] != 'converged']}")


if __name__ == "__main__":
    sys.path.insert(0, sys.argv[1])
    print(json.dumps(counts(SEEDS)))
