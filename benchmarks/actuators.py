"""Many small actuators against the field control, on Example 1."""

from statistics import median
from typing import Any

import numpy as np
from common import cost_and_gradient, discretized, fast, table, timed

PLACES = [(1 + 2.5 * i, 0.5 + j) for i in range(40) for j in range(5)]
SHAPES = {
    "squares": "abs(x1 - {}) < 0.5 and abs(x2 - {}) < 0.5",
    "Gaussians": "exp(-4 * ((x1 - {})^2 + (x2 - {})^2))",
}


def first_gradient(settings: dict[str, Any]) -> Any:
    discrete = discretized("spacetime", settings)
    cost_and_gradient(fast(discrete), discrete.zero_control())
    return discrete


def actuators() -> None:
    header = ["shapes", "work", "field, s", "actuators, s", "ratio"]
    row = table(f"{len(PLACES)} actuators", header)
    for name, shape in SHAPES.items():
        given = {f"actuators.{k}.shape": shape.format(*place) for k, place in enumerate(PLACES)}
        firsts = [[timed(first_gradient, each) for each in ({}, given)] for _ in range(4)][1:]
        seconds = [median(run[0] for run in column) for column in zip(*firsts, strict=True)]
        row(name, "set-up and the first gradient", *seconds, seconds[1] / seconds[0])
        field, many = (discrete for _, discrete in firsts[-1])
        # The field is the source that the amplitudes make, so both solve for a like state.
        doses = np.random.default_rng(0).uniform(-0.2, 0, (12, *many.zero_control().shape))
        sources = np.array([[many.unknowns.field(step) for step in each] for each in doses])
        for gradient in ("od", "do"):
            pair = fast(field, gradient), fast(many, gradient)
            runs = [
                [timed(cost_and_gradient, *each)[0] for each in zip(pair, controls, strict=True)]
                for controls in zip(sources, doses, strict=True)
            ]
            seconds = np.median(runs[1:], axis=0).tolist()
            row(name, f"each further gradient, {gradient}", *seconds, seconds[1] / seconds[0])
