"""Many species, the time to save them, and the comparison with the release.

Each solve runs in a fresh process, by the public names, so that the release can run it too.

usage of such a process: species.py PACKAGE WORK ARGUMENT...
"""

import json
import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import Any

if __name__ == "__main__":
    sys.path.insert(0, sys.argv[1])

import fhn_firedrake as fhn

ROOT, RELEASE = Path(__file__).parent.parent, "e3eaefc"
_ROUNDS = 5
_MESHES = {"terminal": {"domain.h": 0.125}}  # as in the release


def _with_fixed(problem: Any, count: int) -> Any:
    """Example 1 with a chain of fixed species, each of which feeds the next, and the last y."""
    if not count:
        return problem
    names = ["y", *(f"w{k}" for k in range(count))]
    kinetics = {"y": f"-9*y*(y - 0.02)*(y - 1) - z - 0.1*{names[-1]}", "z": "0.1*(5*y - z)"}
    for k, (before, name) in enumerate(zip(names, names[1:], strict=False)):
        kinetics[name] = f"{1 + k % 5}*({before}*(1 - {name}) - {name})"
    model = replace(problem.model, kinetics=kinetics, d_y=1, d_z=1, carries=["y", "z"])
    tracking = replace(problem.objective.tracking, weight_y=1, weight_z=1)
    return replace(problem, model=model, objective=replace(problem.objective, tracking=tracking))


def _leave_out_estimates() -> None:
    """The release made none for a named scheme, and these figures are the stepper's."""
    with suppress(ImportError):
        from fhn_firedrake.adaptivity.levels import Trials

        Trials.estimated = lambda trials, level, *_: level


def _work(
    work: str, case: str = "spacetime", count: str = "0", scheme: str = "backward-euler"
) -> dict:
    fhn.load("ring")  # imports Firedrake, before the clock starts
    _leave_out_estimates()
    started = time.perf_counter()
    problem = _with_fixed(
        fhn.load(case, {"time.scheme": scheme} | _MESHES.get(case, {})), int(count)
    )
    if work == "gradient":
        reduced = fhn.reduced_functional(problem)
        cost, _ = float(reduced.functional), reduced.derivative()
    elif work == "replay":
        cost = fhn.simulate(problem, "-0.05 * (1 + sin(3*t))").cost
    else:
        cost = getattr(fhn, work)(problem).cost
    return {"cost": cost, "seconds": time.perf_counter() - started}


def _fresh(package: Path, *arguments: str) -> dict:
    from common import child

    return json.loads(child(__file__, str(package), *arguments)[1].splitlines()[-1])


def _seconds(*runs: tuple) -> list[float]:
    """The medians of rounds in turn, after one that compiles."""
    rounds = [[_fresh(*run)["seconds"] for run in runs] for _ in range(_ROUNDS + 1)]
    return [median(column) for column in zip(*rounds[1:], strict=True)]


@contextmanager
def release_folder() -> Iterator[Path]:
    """From the repository's history. It reads its meshes with meshio."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "fhn_firedrake"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


def release() -> None:
    from common import table

    row = table("Example 1, with the set-up", ["work", "the release, s", "now, s", "ratio"])
    with release_folder() as old:
        for work in ("simulate", "gradient", "optimize"):
            then, now = _seconds((old, work), (ROOT, work))
            row(work, then, now, now / then)


def costs() -> None:
    from common import table

    row = table("A fixed control's cost", ["case", "scheme", "the release's", "difference"])
    with release_folder() as old:
        for path in sorted(old.glob("fhn_firedrake/cases/bundled/*.toml")):
            for scheme in ("backward-euler", "sdirk2"):
                then, now = (
                    _fresh(p, "replay", path.stem, "0", scheme)["cost"] for p in (old, ROOT)
                )
                row(path.stem, scheme, f"{then:.10e}", abs(now / then - 1))


def species() -> None:
    from common import table

    header = ["work", "two species, s", "20 more, s", "ratio", "200 more, s", "ratio to 20"]
    row = table("Example 1 with fixed species, with the set-up", header)
    for work in ("simulate", "gradient", "optimize"):
        two, some, many = _seconds(*((ROOT, work, "spacetime", n) for n in ("0", "20", "200")))
        row(work, two, some, some / two, many, many / some)


def saving() -> None:
    from common import table

    row = table("200 cells and 600 steps", ["species", "simulating, s", "saving, s", "ratio"])
    settings = {
        "domain.length": 10,
        "domain.height": 2.5,
        "time.end": 30,
        "time.scheme": "backward-euler",
    }
    _leave_out_estimates()
    for count in (0, 20, 200):
        problem = _with_fixed(fhn.load("spacetime", settings), count)
        for _ in range(2):  # the first compiles
            with tempfile.TemporaryDirectory() as folder:
                (result := fhn.simulate(problem)).save(folder, plots=False)
        seconds = result.summary["seconds"]
        simulating = seconds["total"] - seconds["save"]
        row(2 + count, simulating, seconds["save"], seconds["save"] / simulating)


def _frequency(result: Any, level: float) -> float:
    """Over the last two turns, as the median of the points that the spiral's arm passes."""
    import numpy as np

    times, found = np.array(result.times), []
    for values in result.state.rows("u").T[::50] - level:
        rises = np.flatnonzero((values[:-1] < 0) & (values[1:] >= 0))[-3:]
        passed = times[rises] + times[1] * values[rises] / (values[rises] - values[rises + 1])
        found += [4 * math.pi / np.ptp(passed)] * (len(rises) == 3)
    return median(found)


def spirals() -> None:
    from common import table, timed

    def square(side: float, h: float, end: float, step: float) -> dict:
        domain = {"domain.length": side, "domain.height": side, "domain.h": h}
        return domain | {"time.end": end, "time.step": step, "time.scheme": "sdirk2"}

    _leave_out_estimates()

    barkley = fhn.load("barkley", square(16, 0.2, 18, 0.01))
    rossler = fhn.load("barkley", square(40, 1, 320, 0.1))
    model = fhn.Model(
        rossler.model.mesh,
        kinetics={"u": "-v - w", "v": "u + 0.2*v", "w": "u*w - 2*w + 0.2"},
        initial={"u": "2*tanh((x1 - 20)/2)", "v": "2*tanh((x2 - 20)/2)"},
        **dict.fromkeys(("d_u", "d_v", "d_w"), 0.4),
    )
    row = table("Spirals", ["model", "angular frequency", "known", "difference", "seconds"])
    for name, problem, level, known in (
        ("Barkley", barkley, 0.5, 1.838143),
        ("Rössler", replace(rossler, model=model), 0.0, 1.07312),
    ):
        seconds, result = timed(fhn.simulate, problem)
        found = _frequency(result, level)
        row(name, f"{found:.5f}", str(known), f"{found / known - 1:.2%}", seconds)


if __name__ == "__main__":
    print(json.dumps(_work(*sys.argv[2:])))
