"""Solves a sparse, coarse Example 2, and checks its optimum on its own and a finer mesh."""

import argparse

import fhn_firedrake as fhn

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", default="results/certificate", help="the folder to write")
parser.add_argument("--quick", action="store_true", help="a coarse run")
options = parser.parse_args()

settings = {"domain.h": 1.25, "control.sparsity": 1 / 200, "optimizer.tolerance": 1e-6}
settings["time.scheme"] = "backward-euler"  # a certificate is about one discrete problem
if options.quick:
    settings |= {"domain.length": 50, "domain.h": 2.5, "time.step": 0.25}
result = fhn.optimize(fhn.load("terminal", settings))
folder = result.save(options.out)

for refine in (0, 1):
    certificate = fhn.certify(result, refine=refine, bfgs=True)
    if result.mesh.comm.rank == 0:
        print(f"--- refine = {refine} ---\n{certificate}\n")
certificate.save(folder)
