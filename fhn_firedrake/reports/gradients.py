"""The OD-vs-DO report."""

from collections.abc import Mapping
from pathlib import Path

from firedrake import Function

from ..aliases import Table
from ..analyses.gradient_comparison import VARIANTS
from ..fem.space import Space
from ..parallel import on_root
from ..runs.files import json_text, write_text
from .pages import render

_SOLVER_TOLERANCE = 1e-7  # what the errors of all steps add up to, in a gradient


def answer(figures: Table) -> str:
    od, same, do = (figures[name] for name in VARIANTS)
    if do["relative_difference"] > 100 * _SOLVER_TOLERANCE:
        first = (
            f"Our own tape's gradient is {100 * do['relative_difference']:.3g}% off the stock"
            " tape's, so this comparison shows little. That happens where a step has several"
            " solutions, or where the gradient is all but 0."
        )
    elif od["relative_difference"] < _SOLVER_TOLERANCE:
        first = (
            "The hand-written gradient (od) equals pyadjoint's (DO) to solver tolerance:"
            f" they differ by {od['relative_difference']:.1e}."
        )
    else:
        cause = "" if figures["od_is_transpose"] else ", as div V is not 0 or quadrature is inexact"
        first = (
            f"The hand-written gradient (od) differs from pyadjoint's (DO) by"
            f" {100 * od['relative_difference']:.3g}%{cause}, so use DO for this problem."
        )
    excess = same["optimization"]["cost"] / (do["optimization"]["cost"] or 1) - 1
    return first + (
        f" Paired with the adjoint of the same index (od-same-index) it is"
        f" {100 * same['relative_difference']:.3g}% off, and optimising with it ends at a cost"
        f" {100 * abs(excess):.2g}% {'above' if excess >= 0 else 'below'} DO's, with a true"
        f" stationarity of {same['optimization']['stationarity']:.1e} against"
        f" {do['optimization']['stationarity']:.1e}."
    )


def write_report(
    folder: Path, name: str, figures: Table, fields: dict[str, Function], units: Mapping[str, str]
) -> None:
    from ..plots.drawing import png_bytes
    from ..plots.gradients import FLOW_LABELS, gradient_pictures

    space = Space(fields["do"].function_space().mesh())
    cells = space.gather(space.vertices)
    whole = {key: space.gather(f.dat.data_ro) for key, f in fields.items()}
    curves = [[c for c in figures["refinement"] if c["refined"] == key] for key in ("step", "h")]

    def write() -> None:
        write_text(folder / "gradients.json", json_text({"name": name} | figures))
        pictures = gradient_pictures(figures, cells, whole, units)
        page = render(
            "gradients.html",
            name=name,
            answer=figures["answer"],
            f=figures,
            variants=VARIANTS,
            flows=FLOW_LABELS,
            refinement=list(zip(*curves, strict=True)),
            pictures={key: png_bytes(figure) for key, figure in pictures.items()},
        )
        write_text(folder / "report.html", page)

    on_root(space.comm, write)
