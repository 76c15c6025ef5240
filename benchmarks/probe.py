"""Run in a process of its own, so that its peak memory is that of one problem.

usage: probe.py CASE SETTINGS_AS_JSON ITERATIONS
Prints the seconds of the set-up, of one cost and gradient, and of some iterations.
"""

import json
import sys
from statistics import median

from common import cost_and_gradient, discretized, fast, timed
from plain import smooth_control

from fhn_firedrake.analyses.optimization import Search
from fhn_firedrake.stepping.horizon import Horizon

settings = json.loads(sys.argv[2]) | {"optimizer.max_iterations": int(sys.argv[3])}
discrete = discretized(sys.argv[1], settings)
factoring, _ = timed(lambda: (discrete.operators.state, discrete.operators.od))
functional = fast(discrete)
runs = [
    timed(cost_and_gradient, functional, smooth_control(discrete, seed))[0] for seed in range(4)
]
cost = functional.value(smooth_control(discrete, 0))
figures = {"factoring": factoring, "gradient": median(runs[1:]), "cost": cost}
del functional
figures["iterations"], _ = timed(Search(Horizon(discrete)).run, None, lambda *_: None)
if discrete.space.comm.rank == 0:
    print(json.dumps(figures))
