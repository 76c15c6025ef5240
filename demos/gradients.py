"""Compares the hand-written gradient (OD) with pyadjoint's (DO) on Example 1."""

import argparse

import fhn_firedrake as fhn

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", default="results/gradients", help="the folder to write")
parser.add_argument("--quick", action="store_true", help="a coarse run")
options = parser.parse_args()

settings = {"domain.h": 2.5, "time.step": 0.1, "time.scheme": "sdirk2"} if options.quick else {}
problem = fhn.load("spacetime", settings)
report = fhn.compare_gradients(problem, callback=print)
folder = report.save(options.out)

if problem.model.mesh.comm.rank == 0:
    print(f"{report}\nwrote {folder / 'report.html'}")
