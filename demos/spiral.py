"""A broken wave curls into a spiral, and a sparse control puts it out.

The setting follows Casas, Ryll and Tröltzsch (2013).
"""

import argparse

import fhn_firedrake as fhn

# isort: split
# After fhn_firedrake, which keeps PETSc and OpenMP from warning.
import firedrake as fd
from firedrake.pyplot import tripcolor
from matplotlib.figure import Figure

SIDE = 40


def medium(cells: int, initial: dict) -> fhn.Model:
    mesh = fd.SquareMesh(cells, cells, SIDE)
    return fhn.Model(mesh, initial=initial, c1=10, c2=0.1, c3=5, epsilon=0.1, d_z=0)


def spiral_problem(quick: bool = False) -> fhn.ControlProblem:
    # The tissue below the wave has not recovered, so only its free end can turn that way.
    broken = {"y": "(x1 < 20)*(16 < x2 < 22)", "z": "1.2*(x2 < 16)"}
    goal = fhn.Objective(fhn.Misfit(weight_z=0), tikhonov=1e-3, sparsity=0.3)
    curling = fhn.TimeGrid(5 if quick else 45, 0.25, "sdirk2")
    grown = fhn.simulate(fhn.ControlProblem(medium(16 if quick else 40, broken), goal, curling))
    return fhn.ControlProblem(
        medium(12 if quick else 32, {"y": grown.y[-1], "z": grown.z[-1]}),
        goal,
        fhn.TimeGrid(2 if quick else 15, 0.25, "sdirk2"),
        fhn.Bounds(-5, 5),
    )


def before_and_after(result) -> Figure:
    end, dose = result.times[-1], result.control[1].copy(deepcopy=True)
    dose.assign(sum(result.control[1:]) * result.times[1])
    strongest = abs(dose.dat.data_ro).max()
    values = [y.dat.data_ro for y in (result.y[0], result.y_uncontrolled[-1], result.y[-1])]
    state = {"cmap": "viridis", "vmin": min(map(min, values)), "vmax": max(map(max, values))}
    panels = {
        "y at the start": (result.y[0], state),
        f"y at t = {end:g}, left alone": (result.y_uncontrolled[-1], state),
        f"y at t = {end:g}, controlled": (result.y[-1], state),
        "the whole dose, ∫ u dt": (dose, {"cmap": "RdBu_r", "vmin": -strongest, "vmax": strongest}),
    }
    figure = Figure(figsize=(12, 3), layout="constrained")
    row = figure.subplots(1, len(panels), sharey=True)
    for axes, (title, (field, colours)) in zip(row, panels.items(), strict=True):
        drawn = tripcolor(field, axes=axes, **colours)
        axes.set(title=title, aspect="equal", xlim=(0, SIDE), ylim=(0, SIDE))
        if axes in row[2:]:
            figure.colorbar(drawn, shrink=0.8)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", default="results/spiral", help="the folder to write")
    parser.add_argument("--quick", action="store_true", help="a coarse and short run")
    options = parser.parse_args()

    result = fhn.optimize(spiral_problem(options.quick), callback=print)
    folder = result.save(options.out)
    if result.mesh.comm.size == 1:  # Firedrake draws one rank's cells only
        before_and_after(result).savefig(folder / "spiral.png", dpi=100)
    if result.mesh.comm.rank == 0:
        uncontrolled = result.summary["uncontrolled_cost"]
        print(f"{result.status}: cost {result.cost:.6g}, uncontrolled {uncontrolled:.6g}")
        print(f"wrote {folder}")
    raise SystemExit(0 if result.status == "converged" else 3)
