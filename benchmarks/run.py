"""Times the package beside plain and tuned Firedrake, as Markdown tables. Use an idle machine."""

import argparse

import fhn_firedrake  # noqa: F401  (first, so that Firedrake starts without its warnings)

# isort: split
import accuracy
import actuators
import certificates
import derivatives
import family
import optima
import reading
import scaling
import solves
import species
import time_stepping
import vessels

BENCHMARKS = {
    each.__name__: each
    for each in (
        species.release,
        species.costs,
        species.species,
        species.saving,
        species.spirals,
        derivatives.gradient,
        derivatives.kinetics,
        derivatives.hessian,
        actuators.actuators,
        optima.first,
        optima.optimum,
        optima.process,
        optima.methods,
        solves.solves,
        family.family,
        certificates.certify,
        scaling.ranks,
        scaling.krylov,
        scaling.memory,
        scaling.growth,
        reading.reading,
        vessels.vessels,
        vessels.against_lu,
        vessels.iterations,
        vessels.largest,
        vessels.plane,
        vessels.pulse,
        time_stepping.schemes,
        time_stepping.snapshots,
        accuracy.estimates,
        accuracy.degrees,
        accuracy.right,
    )
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "names", nargs="*", metavar="NAME", help=f"from {', '.join(BENCHMARKS)} (default: all)"
)
names = parser.parse_args().names or list(BENCHMARKS)
if unknown := set(names) - BENCHMARKS.keys():
    parser.error(f"no benchmark {unknown.pop()!r}")
for name in names:
    BENCHMARKS[name]()
