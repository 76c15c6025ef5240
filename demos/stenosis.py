"""A narrowed vessel with Stokes flow, and a sparse dose that keeps a wave from passing."""

import argparse

import fhn_firedrake as fhn

# isort: split
# After fhn_firedrake, which keeps PETSc and OpenMP from warning.
from firedrake import PETSc, SpatialCoordinate, assemble, conditional, dx

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", default="results/stenosis", help="the folder to write")
parser.add_argument("--quick", action="store_true", help="a coarse run")
options = parser.parse_args()

settings = (
    {"time.step": 0.2, "optimizer.tolerance": 1e-2, "time.scheme": "sdirk2"}
    if options.quick
    else {}
)
problem = fhn.load("stenosis", settings)
result = fhn.optimize(problem, callback=print)
folder = result.save(options.out)

x1, _ = SpatialCoordinate(result.mesh)
for name, y in (("without control", result.y_uncontrolled[-1]), ("with control", result.y[-1])):
    area = assemble(conditional(x1 > 16, conditional(y > 0.5, 1, 0), 0) * dx(degree=2))
    PETSc.Sys.Print(f"excited area past the throat, {name}: {area:.2f}")
dosed = result.summary["control"]["nonzero_fraction"]
PETSc.Sys.Print(f"{result.status}: the dose covers {dosed:.1%} of space and time; wrote {folder}")
raise SystemExit(0 if result.status == "converged" else 3)
