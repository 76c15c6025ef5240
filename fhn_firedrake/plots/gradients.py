"""The figures of the OD-vs-DO report."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from numpy import ndarray

from ..aliases import Table
from .drawing import colour_scale, draw_field, new_figure, panel_shape
from .lettering import as_typed, label_axes, with_unit
from .sampling import Raster, active_span, line_through

_STYLES: dict[str, Table] = {
    "od": {"color": "#2166ac", "marker": "o", "markersize": 7, "fillstyle": "none"},
    "od-same-index": {"color": "#b2182b", "marker": "s", "markersize": 4},
    "do": {"color": "#1b7837", "marker": "x", "markersize": 5, "linestyle": "--"},
    "do-stock": {"color": "k", "marker": ".", "markersize": 3, "linestyle": ":"},
}
FLOW_LABELS = {"solenoidal": "div V = 0", "divergent": "div V ≠ 0"}
_FLOOR = 1e-17  # where an exact 0 is drawn


def _curves(figures: Table, x_key: str, x_label: str, labels: dict[str, str]) -> Figure:
    figure, axes = new_figure(9, 3.3, 1, len(labels))
    for panel, (key, label) in zip(axes[0], labels.items(), strict=True):
        for name, style in _STYLES.items():
            if key in figures[name]:
                values = np.maximum(figures[name][key], _FLOOR)
                panel.semilogy(figures[x_key], values, label=name, **style)
        as_typed(panel.set_xlabel(x_label))
        panel.set(ylabel=label, xscale="log" if x_key == "epsilons" else "linear")
        panel.grid(alpha=0.3)
    axes[0, 0].legend()
    return figure


def _where(cells: ndarray, fields: dict[str, ndarray], unit: str) -> Figure:
    """The fields are root mean squares, so even a difference has no sign."""
    if cells.shape[2] == 2:
        span = active_span(cells, [fields["do"]])
        shape = panel_shape(cells, span, 7.5)
        raster = Raster(cells, span, shape.pixels)
        figure, axes = new_figure(9, len(fields) * (shape.height + 0.35) + 0.5, len(fields))
        for panel, field in zip(axes[:, 0], fields.values(), strict=True):
            image = draw_field(panel, raster, field, colour_scale([field]))
            figure.colorbar(image, aspect=6, pad=0.02)
            label_axes(panel, unit)
            panel.set_aspect(shape.aspect)
    else:
        line = line_through(cells, [fields["do"]])
        figure, axes = new_figure(9, len(fields) * 1.85 + 0.5, len(fields))
        for panel, field in zip(axes[:, 0], fields.values(), strict=True):
            panel.plot(line.positions, line(field))
            as_typed(panel.set_xlabel(line.label(unit)))
            panel.set(xlim=line.span, ylim=(0, 1.05 * field.max() or 1))
    for panel, name in zip(axes[:, 0], fields, strict=True):
        panel.set_title("the DO gradient" if name == "do" else f"{name} − DO", fontsize=10)
        panel.label_outer()
    return figure


def _refinement(curves: list[Table]) -> Figure:
    figure, axes = new_figure(9, 5.6, 2, 2, sharex="col", sharey="row")
    for curve in curves:
        panel = axes[list(FLOW_LABELS).index(curve["flow"]), int(curve["refined"] == "h")]
        style = _STYLES[curve["gradient"]] | {
            "linestyle": ":" if curve["scheme"] == "sdirk2" else "-"
        }
        values = np.maximum(curve["relative_differences"], _FLOOR)
        panel.loglog(
            curve["values"], values, label=f"{curve['gradient']}, {curve['scheme']}", **style
        )
        panel.set_xticks(curve["values"], [f"{value:g}" for value in curve["values"]])
        panel.set_xticks([], minor=True)
        panel.grid(True, alpha=0.3)
    for panel, label in zip(axes[:, 0], FLOW_LABELS.values(), strict=True):
        panel.set_ylabel(f"{label}\nrelative difference")
    axes[1, 0].set_xlabel(r"step $\tau$")
    axes[1, 1].set_xlabel("mesh size $h$")
    axes[0, 0].legend(fontsize=9)
    return figure


def _optimization(figures: Table) -> Figure:
    runs = {name: figures[name]["optimization"] for name in _STYLES if name != "do-stock"}
    best = min(run["cost"] for run in runs.values())
    figure, axes = new_figure(6.5, 3.2)
    for name, run in runs.items():
        excess = np.maximum(np.array(run["costs"]) / (best or 1) - 1, 1e-9)
        axes[0, 0].semilogy(excess, label=name, **(_STYLES[name] | {"marker": None}))
    axes[0, 0].set(xlabel="iteration", ylabel="$J$ / (best $J$) − 1")
    axes[0, 0].grid(alpha=0.3)
    axes[0, 0].legend()
    return figure


def gradient_pictures(
    figures: Table, cells: ndarray, fields: dict[str, ndarray], units: Mapping[str, str]
) -> dict[str, Figure]:
    by_step = {
        "relative_difference_by_step": "relative difference",
        "angle_by_step": "angle (degrees)",
    }
    taylor = {
        "taylor_remainders": "Taylor remainder",
        "finite_difference_errors": "error against differences",
    }
    return {
        "steps": _curves(figures, "times", with_unit("t", units.get("t", "")), by_step),
        "where": _where(cells, fields, units.get("x", "")),
        "taylor": _curves(figures, "epsilons", "ε", taylor),
        "refinement": _refinement(figures["refinement"]),
        "optimization": _optimization(figures),
    }
