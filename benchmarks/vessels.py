"""Tubes of tetrahedra with a Stokes flow, pulses, and the two-level solver beside LU."""

import tempfile
from pathlib import Path
from statistics import median
from typing import Any

from common import child, cost_and_gradient, discretized, fast, table, timed
from plain import smooth_control
from scaling import probe

_CASE = """
domain.mesh = "tube.msh"
time = { end = 1, step = 0.05, scheme = "backward-euler" }
flow.stokes = { inlet = "inlet", outlet = "outlet", v_max = 8 }
dirichlet.inlet = { y = 0, z = 0 }
initial.y = "exp(-(x1 - 2)^2)"
tracking.weight_z = 0
control = { lower = -2, upper = 0, tikhonov = 1e-2 }
"""
_MESHER = """
import gmsh, sys
gmsh.initialize([], False)
gmsh.model.occ.addCylinder(0, 0, 0, 10, 0, 0, 1)
gmsh.model.occ.synchronize()
for dimension, tag, name in ((2, 3, "inlet"), (2, 2, "outlet"), (3, 1, "blood")):
    gmsh.model.addPhysicalGroup(dimension, [tag], name=name)
for option, value in (("Mesh.MeshSizeMax", float(sys.argv[1])), ("Mesh.Binary", 1)):
    gmsh.option.setNumber(option, value)
gmsh.model.mesh.generate(3)
gmsh.write(sys.argv[2])
"""
_SIZES = {10_000: 0.248, 80_000: 0.1215, 96_000: 0.115, 730_000: 0.058}
_ITERATIONS = 5
_scratch = tempfile.TemporaryDirectory()


def tube(cells: int) -> str:
    """The case of a tube of radius 1 and length 10, with about so many cells."""
    folder = Path(_scratch.name, str(cells))
    if not folder.exists():
        folder.mkdir()
        child("-c", _MESHER, str(_SIZES[cells]), str(folder / "tube.msh"))
        (folder / "tube.toml").write_text(_CASE)
    return str(folder / "tube.toml")


def _optimisations(
    title: str, runs: list[tuple[int, int]], iterations: int, is_estimated: bool = False
) -> None:
    header = ["cells", "ranks", "set-up, s", "in all, s", "solves", "peak GiB", "estimate"]
    row = table(f"{title}: {iterations} iterations", header)
    for cells, ranks in runs:
        found = probe("optimisation", tube(cells), iterations, is_estimated, ranks=ranks)
        keys = "setup", "total", "solves", "memory", "estimate"
        row(found["cells"], ranks, *(found[key] for key in keys))


def vessels() -> None:
    probe("optimisation", tube(10_000), 0)  # compiles
    _optimisations("Tubes", [(10_000, 1), (80_000, 1), (80_000, 2)], _ITERATIONS)
    _optimisations("With the error estimate", [(10_000, 1)], _ITERATIONS, is_estimated=True)


def largest() -> None:
    _optimisations("The largest tube for 24 GiB", [(730_000, 1)], 1)


def iterations() -> None:
    header = ["cells", "ranks", "GMRES iterations in a step", "Stokes", "its projection"]
    row = table("Iterations, to full accuracy", header)
    for cells, ranks in [(10_000, 1), *((80_000, ranks) for ranks in (1, 2, 3, 4))]:
        found: dict[str, Any] = probe("counts", tube(cells), ranks=ranks)
        row(found["cells"], ranks, found["step"], *found["stokes"])


def against_lu() -> None:
    header = ["solver", "set-up, s", "cost and gradient, s", "peak GiB", "ratio", "cost"]
    row, ours = table("Set-up and one gradient, on 96,000 tetrahedra", header), None
    for solver in ("two-level", "lu"):
        found = probe("first_gradient", tube(96_000), {}, solver)
        total = found["setup"] + found["gradient"]
        ours = ours or total
        figures = (found[key] for key in ("setup", "gradient", "memory"))
        row(solver, *figures, total / ours, f"{found['cost']:.11f}")


def plane() -> None:
    header = ["cells", "solver", "set-up, s", "cost and gradient, s", "peak GiB"]
    row = table("Example 1 on finer meshes", header)
    for h in (0.5, 100 / 632, 0.05):
        for solver in ("lu", "two-level"):
            found = probe("first_gradient", "spacetime", {"domain.h": h}, solver)
            row(found["cells"], solver, *(found[key] for key in ("setup", "gradient", "memory")))


def pulse() -> None:
    header = ["case", "pulse", "levels", "each further gradient, s", "ratio", "the first", "ratio"]
    row = table("A pulse against a steady flow; the first gradient has the set-up", header)
    walls = {"dirichlet.outlet": {"y": 0, "z": 0}}
    for label, case, settings in (
        ("Example 1", "spacetime", walls),
        ("d = 0.001", "spacetime", walls | {"model.d_y": 1e-3, "model.d_z": 1e-3}),
        ("Example 2, h = 0.25", "terminal", walls | {"domain.h": 0.25}),
        ("10,000 tetrahedra", tube(10_000), walls),
    ):

        def measured(text: str, case: str = case, settings: dict = settings) -> tuple:
            first, discrete = timed(discretized, case, settings | {"flow.pulse": text})
            making, functional = timed(fast, discrete)
            controls = [smooth_control(discrete, seed) for seed in range(3)]
            seconds = [timed(cost_and_gradient, functional, each)[0] for each in controls]
            return (
                discrete.dynamics.solvers.footprint.levels,
                median(seconds[1:]),
                first + making + seconds[0],
            )

        measured("1")  # compiles
        _, further, first = measured("1")
        for text in ("1 + 0.5*sin(2*pi*t)", "0.3 + sin(2*pi*t)"):
            levels, own_further, own_first = measured(text)
            row(
                label,
                text,
                levels,
                own_further,
                own_further / further,
                own_first,
                own_first / first,
            )
