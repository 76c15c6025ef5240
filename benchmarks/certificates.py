"""The time to certify an optimum, beside the time to find it."""

import json
import tempfile
from pathlib import Path
from statistics import median

from common import child, table


def certify() -> None:
    """Whole processes. The first pair compiles, and is left out."""
    header = ["fhn solve --no-plots, s", "fhn certify, s", "ratio", "test", "Hessian actions"]
    row = table("Example 1 and its certificate", header)
    solve = "solve", "spacetime", "--set", "time.scheme=backward-euler", "--no-plots"
    with tempfile.TemporaryDirectory() as scratch:
        runs = []
        for repeat in range(4):
            folder = f"{scratch}/{repeat}"
            commands = (*solve, "--out", folder), ("certify", folder)
            runs.append([child("-m", "fhn_firedrake", *command)[0] for command in commands])
        figures = json.loads(Path(folder, "certificate.json").read_text())
    assert figures["verdict"] == "positive"
    solving, certifying = (median(column) for column in zip(*runs[1:], strict=True))
    found = figures["eigensolver"]
    actions = sum(each["hessian_actions"] for each in found.values())
    row(solving, certifying, certifying / solving, found["free"]["test"], actions)
