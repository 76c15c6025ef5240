"""Lets a nucleus grow until half time, then holds it, with a control that costs almost nothing."""

import argparse

import fhn_firedrake as fhn

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", default="results/nucleus", help="the folder to write")
parser.add_argument("--quick", action="store_true", help="a coarse run")
options = parser.parse_args()

settings = {"domain.h": 0.5, "time.step": 0.125, "time.scheme": "sdirk2"} if options.quick else {}
problem = fhn.load("nucleus", settings)
result = fhn.optimize(problem, callback=print)
folder = result.save(options.out)

if result.mesh.comm.rank == 0:
    uncontrolled, solves = result.summary["uncontrolled_cost"], result.summary["state_solves"]
    print(f"{result.status}: cost {result.cost:.6e}, uncontrolled {uncontrolled:.6e}")
    print(f"{solves} state solves; wrote {folder}")
raise SystemExit(0 if result.status == "converged" else 3)
