"""The paper's figures, each with its caption."""

import numpy as np
from matplotlib.figure import Figure

from ..plots.drawing import PanelShape, barred_figure, draw_bar, draw_field, new_figure
from ..plots.sampling import Line, Raster, active_span, middle
from .plan import C1_VALUES, Continuation, Part, Solve
from .store import Store
from .tasks import SHOWN_TIME

_SYMBOLS = {"v_max": r"$V_{\max}$", "mu": r"$\mu$", "c1": "$c_1$"}
_TITLES = {"u": "control u", "y": "state y"}


def _shown(part: Part, store: Store) -> tuple[np.ndarray, dict[str, list], list[str], str]:
    solves = part.tasks_of(Solve)
    fields = {name: [store.array(solve, name) for solve in solves] for name in _TITLES}
    labels = [f"{_SYMBOLS[part.varied]} = {getattr(solve, part.varied)}" for solve in solves]
    caption = f"At t = {SHOWN_TIME[solves[0].example]:g}, with h = {solves[0].h:g}"
    caption += "." if part.varied == "v_max" else f" and v_max = {solves[0].v_max:g}."
    if part.varied == "c1":
        caption += f" The paper gives no values of c1; {C1_VALUES} are our choice."
    if any(store.figures(solve)["status"] != "converged" for solve in solves):
        caption += " Not every solve converged."
    return store.array(solves[0], "cells"), fields, labels, caption


def _fields(part: Part, store: Store) -> tuple[Figure, str]:
    cells, fields, labels, caption = _shown(part, store)
    shape = PanelShape(4.55, 1.05, "auto")
    figure, bars, axes = barred_figure(shape, len(labels), [1, 1])
    raster = Raster(cells, active_span(cells, fields["u"] + fields["y"]), shape.pixels)
    for bar, column, (name, rows) in zip(bars, axes.T, fields.items(), strict=True):
        scale = draw_bar(bar, rows, _TITLES[name], is_centred=name == "u")
        for panel, row in zip(column, rows, strict=True):
            draw_field(panel, raster, row, scale)
            if not row.any():
                panel.text(0.5, 0.5, f"{name} = 0", ha="center", transform=panel.transAxes)
        column[-1].set_xlabel("x₁")
    for panel, label in zip(axes[:, 0], labels, strict=True):
        panel.set_ylabel(f"{label}\nx₂")
    return figure, caption


def _profiles(part: Part, store: Store) -> tuple[Figure, str]:
    cells, fields, labels, caption = _shown(part, store)
    line = Line(cells, 0, middle(cells), active_span(cells, fields["u"] + fields["y"]))
    figure, axes = new_figure(10, 3.4, 1, 2)
    for panel, (name, rows) in zip(axes[0], fields.items(), strict=True):
        for row, label in zip(rows, labels, strict=True):
            panel.plot(line.positions, line(row), label=label)
        panel.set(xlabel=line.label(), ylabel=_TITLES[name], xlim=line.span)
        panel.grid(alpha=0.3)
    axes[0, 1].legend()
    return figure, caption


def _distances(part: Part, store: Store) -> tuple[Figure, str]:
    figure, axes = new_figure(10, 4, 1, 2, sharey=True)
    for panel, task in zip(axes[0], part.tasks_of(Continuation), strict=True):
        rows = store.figures(task)["rows"][:-1]
        omegas = np.array([solve.omega for solve in task.solves[:-1]])
        for name, colour in zip("uyz", ("#b2182b", "#2166ac", "#1b7837"), strict=True):
            distances = np.array([row["distances"][name] or np.nan for row in rows])
            resolved = np.array([row["resolved"] for row in rows]) & np.isfinite(distances)
            fitted, label = np.flatnonzero(resolved)[-3:], f"${name}$"
            if len(fitted) > 1:
                slope = np.polyfit(np.log(omegas[fitted]), np.log(distances[fitted]), 1)[0]
                label += f", slope {slope:.2f}"
            panel.loglog(omegas, distances, "o:", color=colour, markerfacecolor="white")
            panel.loglog(omegas[resolved], distances[resolved], "o-", color=colour, label=label)
        panel.set(xlabel=r"$\omega_u$", title=rf"$\mu$ = {task.solves[0].mu}")
        panel.grid(alpha=0.3)
        panel.legend(loc="lower right")
    axes[0, 0].set_ylabel(r"$L^2(Q)$ distance to the solution for $\omega_u = 10^{-10}$")
    return figure, (
        f"With h = {task.solves[0].h:g}. Open markers are below what the solves resolve. Slopes are"
        " fitted to the three smallest resolved ω_u, which may lie above the asymptotic range."
        " The paper reports a slope of 1."
    )


FIGURES = {"fields": _fields, "profiles": _profiles, "distances": _distances}
