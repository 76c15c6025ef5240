"""Exports a solution for ParaView."""

import functools
import html
from pathlib import Path

import firedrake as fd

from ..analyses.solution import Solution
from ..parallel import on_all, on_root
from .checkpoint import named_fields, rows_of
from .saving import staged
from .transaction import Transaction, paraview_names


def _in_xml(name: str) -> str:
    """Firedrake writes a name as it is, in ASCII."""
    return html.escape(name).encode("ascii", "xmlcharrefreplace").decode()


def export(solution: Solution, folder: Path) -> None:
    space, transaction = solution.state.space, Transaction(folder / "paraview", paraview_names)
    places = named_fields(solution)
    fields = [fd.Function(space.functions, name=_in_xml(name)) for name in places]
    histories = [rows_of(solution, *place) for place in places.values()]
    with staged(space.comm, transaction, transaction.commit) as stage:
        on_root(space.comm, (stage / "solution").mkdir)
        file = on_all(space.comm, lambda: fd.VTKFile(str(stage / "solution.pvd"), comm=space.comm))
        for n, time in enumerate(solution.times):
            for field, rows in zip(fields, histories, strict=True):
                field.dat.data_wo[:] = rows[n]
            # Each rank writes a file of its own, after the collective part.
            on_all(space.comm, functools.partial(file.write, *fields, time=time))
