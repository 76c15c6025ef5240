"""Writes the report, with a CSV for each table and a PNG and a PDF for each figure."""

from pathlib import Path

from ..plots.drawing import png_bytes, save_figure
from ..reports.pages import render
from ..runs.files import csv_text, write_text
from .figures import FIGURES
from .plan import Part, with_solves
from .store import Store
from .tables import TABLES


def cell_text(column: str, value: object) -> str:
    if value is None:
        return "none"
    if not isinstance(value, float) or column in ("h", "omega_u"):
        return str(value)
    if column.endswith("difference"):
        return f"{value:+.1%}"
    digits = 0 if column in ("stationarity", "residual") else 4 if "misfit" in column else 2
    mantissa, exponent = f"{value:.{digits}e}".partition("e")[::2]
    return "0" if not value else f"{mantissa}e{int(exponent or 0)}".removesuffix("e0")


def write_report(folder: Path, parts: dict[str, Part], store: Store, is_quick: bool) -> None:
    tables, figures = [], []
    for name, part in parts.items():
        heading = f"{name.rstrip('0123456789').title()} {name.lstrip('abefgilrtu')}. {part.title}"
        if part.kind in TABLES:
            table = TABLES[part.kind](name, part, store)
            write_text(folder / f"{name}.csv", csv_text(table.rows))
            tables.append((heading, table))
        else:
            figure, caption = FIGURES[part.kind](part, store)
            for suffix in ("png", "pdf"):
                save_figure(figure, folder / f"{name}.{suffix}")
            figures.append((heading, png_bytes(figure), caption))
    tasks = with_solves(task for part in parts.values() for task in part.tasks)
    minutes = sum(store.figures(task)["cpu_seconds"] for task in tasks) / 60
    content = {"tables": tables, "figures": figures, "is_quick": is_quick, "cpu_minutes": minutes}
    page = render("paper.html", cell_text=cell_text, **content)
    write_text(folder / "report.html", page)
