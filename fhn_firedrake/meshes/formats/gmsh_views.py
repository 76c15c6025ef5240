"""Gmsh's views, as grids with one array each."""

import io
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from types import ModuleType

import numpy as np
from numpy import ndarray

from ...errors import InputError
from ..grids import Cells, Grid, Moment, discontinuous, distinct_times, series
from ..shapes import SHAPES
from .gmsh import VIEWS, nodes_by_number, shape_of
from .gmsh_files import MshFile, as_typed, merge, msh_file, session
from .sources import Source, refused_as, source_of

_LISTED_SHAPES = {"L": "line", "T": "triangle", "Q": "quadrilateral", "S": "tetrahedron"}
_LISTED_SHAPES |= {"H": "hexahedron", "I": "prism", "Y": "pyramid"}
_COMPONENTS = {"S": 1, "V": 3, "T": 9}
_OWN_BASIS = "in a basis of its own; save it at the nodes of the mesh"
# A .pos file is a script. Gmsh gets it only if it holds nothing but views of plain numbers.
_NUMBERS = rb"(?:[-+\d.,\s]|(?<=[\d.])[eE])*+"
_ENTRY = rb"(?:[SVT][PLTQSHIY]\s*\(%s\)|TIME)\s*\{%s\}\s*;\s*" % (_NUMBERS, _NUMBERS)
_PLAIN_VIEWS = re.compile(rb'(?:View\s*"[^"\\\n]*"\s*\{\s*(?:%s)*+\}\s*;\s*)++' % _ENTRY)


class _OwnBasis(Exception):
    """A view has more values on an element than that has nodes."""


def _listed_grids(gmsh: ModuleType, view: int, name: str, step: int, steps: int) -> Iterator[Grid]:
    for kind, count, data in zip(*gmsh.view.getListData(view), strict=True):
        if shape := _LISTED_SHAPES.get(kind[1]):
            size, rows = SHAPES[shape].size, data.reshape(count, -1)
            if rows.shape[1] != size * (3 + steps * _COMPONENTS[kind[0]]):
                raise _OwnBasis
            points = rows[:, : 3 * size].reshape(count, 3, size).swapaxes(1, 2)
            values = rows[:, 3 * size :].reshape(count, steps, -1)[:, step]
            yield discontinuous(shape, SHAPES[shape].reference, points, name, values)


def _mesh(gmsh: ModuleType, numbers: ndarray) -> list[tuple[ndarray, Cells]]:
    """By kind, with the elements' numbers."""
    found = []
    for kind, own, nodes in zip(*gmsh.model.mesh.getElements(), strict=True):
        if (shape := shape_of(gmsh, kind)) in SHAPES:
            _, _, _, size, places, _ = gmsh.model.mesh.getElementProperties(kind)
            rows = np.searchsorted(numbers, nodes).reshape(len(own), size)
            found.append((own, Cells(shape, rows, places.reshape(size, -1))))
    return found


def _model_grids(
    name: str, step: tuple, numbers: ndarray, points: ndarray, mesh: list[tuple[ndarray, Cells]]
) -> Iterator[Grid]:
    """A view may cover a part of the mesh. It lists its values by number, in any order."""
    centre, tags, data, _, width = step
    order = np.argsort(tags)

    def found(wanted: ndarray) -> tuple[ndarray, list[ndarray]]:
        is_given = np.isin(wanted, tags)
        return is_given, [data[i] for i in order[np.searchsorted(tags[order], wanted[is_given])]]

    if centre == "NodeData":
        (is_given, given), values = found(numbers), np.zeros((len(points), width))
        values[is_given] = np.reshape(given, (-1, width))
        covered = [cells.only(is_given[cells.nodes].all(axis=1)) for _, cells in mesh]
        yield Grid(points, covered, {name: values})
        return
    on_cells = []
    for own, whole in mesh:
        is_given, given = found(own)
        cells, size = whole.only(is_given), 1 if centre == "ElementData" else len(whole.reference)
        if any(len(each) != size * width for each in given):
            raise _OwnBasis
        if given and centre == "ElementData":
            on_cells.append(replace(cells, arrays={name: np.array(given)}))
        elif given:
            yield discontinuous(cells.shape, cells.reference, points[cells.nodes], name, given)
    yield Grid(points, on_cells)


def _readable(file: MshFile, name: str, body: bytes) -> bytes:
    """Gmsh numbers -1 what it has not saved of the mesh, and then refuses its own view."""
    if name not in VIEWS[1:]:
        return body
    if file.is_text:
        return re.sub(rb"(?m)^-1 (?=\S)", b"0 ", body)
    header = io.BytesIO(body)
    *_, counts = ([header.readline() for _ in range(int(header.readline()))] for _ in range(3))
    data = np.frombuffer(bytearray(body), "i4", (len(body) - header.tell()) // 4, header.tell())
    if name != "ElementNodeData":
        numbers = data[:: 1 + 2 * int(counts[1])][: int(counts[2])]
        numbers[numbers < 0] = 0
    return body[: header.tell()] + data.tobytes() + b"\n"


def _load(gmsh: ModuleType, source: Source, mesh: Path | None) -> None:
    raw = source.raw
    if source.format == "pos":
        if not (raw.startswith(b"$PostFormat") or _PLAIN_VIEWS.fullmatch(raw := as_typed(raw))):
            raise InputError("is truncated, or holds more than plain views; save the view as .msh")
        return merge(gmsh, raw, "pos")
    if not (file := msh_file(gmsh, raw)).body("Elements"):
        if not (mesh and mesh.is_file() and (domain := source_of(mesh)).format == "gmsh"):
            raise InputError(
                "holds a view without its mesh; give that as domain.mesh, or save the view with"
                " PostProcessing.SaveMesh on"
            )
        merge(gmsh, msh_file(gmsh, domain.raw).raw("Periodic", *VIEWS))
    with refused_as("is damaged: the header of a view cannot be read"):
        sections = [(name, _readable(file, name, body)) for name, body in file.sections]
    return merge(gmsh, replace(file, sections=sections).raw("Periodic"))


def moments(source: Source, mesh: Path | None) -> list[Moment]:
    parts: list[Moment] = []
    with session() as gmsh:
        _load(gmsh, source, mesh)
        numbers, points = nodes_by_number(gmsh)
        elements, option = _mesh(gmsh, numbers), gmsh.view.option
        for view in gmsh.view.getTags():
            name, steps = option.getString(view, "Name"), int(option.getNumber(view, "NbTimeStep"))
            own = []
            for step in range(steps):
                if source.format == "pos":
                    option.setNumber(view, "TimeStep", step)
                    time = option.getNumber(view, "Time")
                    grids = _listed_grids(gmsh, view, name, step, steps)
                elif len((data := gmsh.view.getModelData(view, step))[1]):
                    time, grids = data[3], _model_grids(name, data, numbers, points, elements)
                else:
                    continue
                try:
                    own.append((time, list(grids)))
                except _OwnBasis:
                    own.append((time, [Grid(points, [], unread={name: _OWN_BASIS})]))
            times = distinct_times([time for time, _ in own])
            parts += map(Moment, times, (found.copy for _, found in own))
    if not parts:
        raise InputError("holds a mesh, but no view")
    return series(parts)
