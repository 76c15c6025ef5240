"""Draws bifurcation.png from a run of that case, and prints the volumes that the wave excites.

usage: python docs/images/bifurcation.py RUN
"""

import sys
from pathlib import Path

import numpy as np

import fhn_firedrake as fhn
from fhn_firedrake.plots.drawing import save_figure
from fhn_firedrake.plots.fields import maps_figure
from fhn_firedrake.plots.frames import flattened, gathered

# isort: split
# After fhn_firedrake, which keeps PETSc and OpenMP from warning.
import firedrake as fd

COUNTED = 10.5  # the x1 from which the upper branch counts in the case's cost
CROTCH = 8.6  # the x1 at which the two branches part
EXCITED = 0.5

run = fhn.load_result(sys.argv[1])
steps = [np.abs(np.subtract(run.times, time)).argmin() for time in (1.25, 2.125, 3)]
frames = flattened(gathered(run, steps, ["y"]), run)
figure, panels, _ = maps_figure(frames, frames.quantities, len(steps))
for panel in panels[:, 1:].flat:
    top = panel.get_ylim()[1] - 0.1
    corners = [COUNTED, 14.5, 14.5, COUNTED], [0, 0, top, top]
    panel.fill(*corners, fill=False, edgecolor="tab:red", linestyle="--", linewidth=1.3, zorder=4)
    panel.text(12.5, 0.3, "protected", color="tab:red", ha="center")
save_figure(figure, Path(__file__).with_suffix(".png"))

x1, x2, _ = fd.SpatialCoordinate(run.mesh)
dx = fd.dx(run.mesh, degree=6)
parts = {
    "protected part": fd.And(x1 > COUNTED, x2 > 0),
    "upper branch": fd.And(x1 > CROTCH, x2 > 0),
    "lower branch": fd.And(x1 > CROTCH, x2 < 0),
}
for name, part in parts.items():
    inside = fd.conditional(part, 1, 0)
    for title, y in (("with", run.y[-1]), ("without", run.y_uncontrolled[-1])):
        excited = fd.assemble(fd.conditional(y > EXCITED, inside, 0) * dx)
        print(f"{name}, {title} control: {excited / fd.assemble(inside * dx):.1%} at the end")
