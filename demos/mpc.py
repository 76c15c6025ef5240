"""What feedback is for: a wave that the model does not know of, with and without MPC."""

import argparse
from dataclasses import replace

import fhn_firedrake as fhn

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", default="results/mpc", help="the folder to write")
parser.add_argument("--quick", action="store_true", help="a coarse run")
options = parser.parse_args()

settings = {"domain.h": 1, "time.step": 0.2, "time.scheme": "sdirk2"} if options.quick else {}
problem = fhn.load("feedback", settings)
plant = replace(problem.model, source={"y": "where(1.5 < t < 1.8, 2, 0) * exp(-(x1 - 4)^2)"})

open_loop = fhn.simulate(problem, fhn.optimize(problem), plant=plant)
closed_loop = fhn.mpc(problem, horizon=10, apply=2, plant=plant, callback=print)

folder = closed_loop.save(options.out)
open_loop.save(folder / "open-loop")
for name, result in (("open loop", open_loop), ("MPC", closed_loop)):
    with result.y[-1].dat.vec_ro as final:
        _, peak = final.max()
    if result.mesh.comm.rank == 0:
        print(f"{name}: cost {result.cost:.4g}, largest y at the end {peak:.3f}")
raise SystemExit(0 if closed_loop.status == "converged" else 3)
