"""Ranks, memory, and growth with the cells and the steps."""

import json
from pathlib import Path
from statistics import median
from typing import Any

from common import child, discretized, fast, table
from plain import smooth_control


def probe(function: str, *arguments: Any, ranks: int = 1) -> dict[str, float]:
    script = str(Path(__file__).with_name("probe.py").absolute())
    return json.loads(child(script, function, json.dumps(arguments), ranks=ranks)[1])


def ranks() -> None:
    pairs = [
        [probe("solves", "terminal", {}, 8, ranks=count) for count in (1, 2)] for _ in range(2)
    ]
    gap = abs(pairs[0][1]["cost"] / pairs[0][0]["cost"] - 1)
    assert gap < 1e-8, gap
    row = table(
        f"Example 2 at h = 0.125; the costs differ by {gap:.0e}",
        ["work", "one rank, s", "two, s", "ratio"],
    )
    for key, label in (
        ("factoring", "assembly and factoring"),
        ("gradient", "cost and gradient"),
        ("iterations", "8 iterations"),
    ):
        one, two = (median(pair[index][key] for pair in pairs) for index in (0, 1))
        row(label, one, two, one / two)


def krylov() -> None:
    sizes = (0.5, 0.25, 0.125)
    row = table(
        "GMRES iterations per linear solve, to 1e-3", ["options", *(f"h = {h}" for h in sizes)]
    )
    for options in (
        {"pc_type": "asm", "pc_asm_local_blocks": 8, "pc_asm_overlap": 2, "sub_pc_type": "lu"},
        {"pc_type": "asm", "pc_asm_local_blocks": 8, "sub_pc_type": "ilu"},
    ):
        counts = []
        for h in sizes:
            settings = {
                "domain.h": h,
                "time.end": 0.1,
                "terminal.natural_at": 0.05,
                "optimizer.petsc": options,
            }
            discrete = discretized("terminal", settings)
            fast(discrete).value(smooth_control(discrete, 0))
            block = discrete.dynamics.solver().blocks[0].solver
            counts.append(block.iterations / block.solves)
        row(", ".join(f"{key} = {value}" for key, value in options.items()), *counts)


def memory() -> None:
    found = probe(
        "command",
        "solve",
        "terminal",
        "--set",
        "domain.h=0.125",
        "--set",
        "time.scheme=backward-euler",
    )
    table("fhn solve terminal, with its pictures", ["seconds", "peak GiB"])(
        found["seconds"], found["memory"]
    )
    row = table(
        "Resident memory over 200 gradients of Example 1",
        ["gradient", "after 10, MiB", "after 200, MiB"],
    )
    for name in ("od", "do"):
        found = probe("gradients", name)
        row(name, found["early"], found["late"])


def growth() -> None:
    empty = probe("solves", "spacetime", {"domain.h": 5}, 3)["memory"]
    row = table(
        f"Growth, with memory above the {empty:.2f} GiB of a tiny problem",
        ["Example 1", "cost and gradient, s", "factor", "GiB", "factor", "GiB without the metric"],
    )
    base = None
    for label, settings in (
        ("4,000 cells, 20 steps", {}),
        ("40,448 cells", {"domain.h": 100 / 632}),
        ("200 steps", {"time.step": 0.005}),
    ):
        found, bare = (
            probe("solves", "spacetime", settings | {"optimizer.preconditioner": choice}, 3)
            for choice in ("auto", "none")
        )
        seconds, size = found["gradient"], found["memory"] - empty
        base = base or (seconds, size)
        row(label, seconds, seconds / base[0], size, size / base[1], bare["memory"] - empty)
