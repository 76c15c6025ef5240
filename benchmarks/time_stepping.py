"""The two schemes at equal accuracy, and the price of snapshots."""

from typing import Any

import numpy as np
from common import cost_and_gradient, discretized, fast, table, timed
from derivatives import difference
from plain import smooth_control


def _final_state(scheme: str, steps: int) -> tuple[float, Any]:
    discrete = discretized("spacetime", {"time.scheme": scheme, "time.step": 1 / steps})
    _ = discrete.dynamics.solver()
    seconds, pair = timed(discrete.natural.state_after, 0, steps, discrete.system.initial)
    return seconds, pair[0]


def schemes() -> None:
    _, exact = _final_state("sdirk2", 1280)
    row = table(
        "The time to an accuracy in Example 1's uncontrolled y(T)",
        ["error below", "scheme", "steps", "error", "seconds"],
    )
    for scheme in ("backward-euler", "sdirk2"):
        steps, error = 10, np.inf
        for goal in (0.15, 1e-2, 2e-3):
            while error > goal:
                steps *= 2
                seconds, y = _final_state(scheme, steps)
                error = difference(y, exact)
            row(f"{goal:.1%}", scheme, steps, f"{error:.2%}", seconds)


def snapshots() -> None:
    header = [
        "natural target",
        "snapshots",
        "state storage, MB",
        "cost and gradient, s",
        "storage ratio",
        "time ratio",
    ]
    row = table("2,000 steps of Example 1 at h = 1.25", header)
    for until in (0.5, 1.0):
        stored = None
        for count in ({}, {"time.snapshots": 100}):
            settings = {"domain.h": 1.25, "time.step": 1 / 2000, "tracking.natural_until": until}
            discrete = discretized("spacetime", settings | count)
            functional = fast(discrete)
            cost_and_gradient(functional, smooth_control(discrete, 0))
            seconds, (_, gradient) = timed(
                cost_and_gradient, functional, smooth_control(discrete, 1)
            )
            size = functional.horizon.stored_bytes / 1e6
            stored = stored or (size, seconds, gradient)
            assert difference(gradient, stored[2]) < 1e-7
            row(
                f"until {until}",
                count.get("time.snapshots", "none"),
                size,
                seconds,
                stored[0] / size,
                seconds / stored[1],
            )
    print(f"\nOne control array takes {gradient.nbytes / 1e6:.0f} MB.")
