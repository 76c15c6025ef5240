"""The paper's Example 2: at the end, have the pulse where it would have been at half time."""

import argparse

import fhn_firedrake as fhn

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", default="results/terminal", help="the folder to write")
parser.add_argument("--quick", action="store_true", help="a coarse run")
options = parser.parse_args()

settings = {"domain.h": 2.5, "time.scheme": "sdirk2"} if options.quick else {}
problem = fhn.load("terminal", settings)
result = fhn.optimize(problem, callback=print)
folder = result.save(options.out)

if result.mesh.comm.rank == 0:
    uncontrolled = result.summary["uncontrolled_cost"]
    print(f"{result.status}: cost {result.cost:.6e}, uncontrolled {uncontrolled:.6e}")
    print(f"wrote {folder}")
raise SystemExit(0 if result.status == "converged" else 3)
