"""The functions in a checkpoint of FEniCS, which VTK's reader of XDMF drops."""

from dataclasses import replace
from itertools import combinations
from pathlib import Path

import h5py
import numpy as np
from numpy import ndarray

from ..grids import Grid, discontinuous
from .markup import Element
from .sources import companion, refused_as

_FAMILIES = "cg", "lagrange", "p", "dg", "discontinuous lagrange"


def stored_numbers(item: Element, path: Path) -> ndarray:
    """Of a plain item, from its text or from HDF5."""
    if not item.get("Format", "").upper().startswith("H"):
        return np.array((item.text or "").split(), dtype=float)
    name, _, inside = item.text.strip().rpartition(":")
    damaged = f"is damaged or truncated: {inside!r:.80} cannot be read"
    with refused_as(damaged, OSError), h5py.File(companion(path, name), "r") as file:
        return file[inside][()]


def _nodes(corners: int, degree: int) -> ndarray:
    """The barycentric coordinates of a Lagrange element's nodes: the vertices, then those on the
    edges, then on the faces. FEniCS numbers an edge or a face by the vertices that it lacks."""
    unit = np.eye(corners)
    edges, faces = (list(combinations(unit, size))[::-1] for size in (2, 3))
    shares = np.arange(1, degree) / degree
    on_edges = [(1 - share) * start + share * end for start, end in edges for share in shares]
    return np.array([*unit, *on_edges, *(sum(face) / 3 for face in faces if degree == 3)])


def checkpoint_grid(mesh: Grid, function: Element, path: Path) -> Grid:
    """A cell lists its values component by component. It gets points of its own for them."""
    cells, name = mesh.cells[0], function.get("Name", "")
    family, degree = function.get("ElementFamily", ""), int(function.get("ElementDegree", ""))
    if family.lower() not in _FAMILIES or degree > 3 or cells.nodes.shape[1] > cells.dimension + 1:
        reason = (
            f"in the element {family:.40} {degree} on {cells.shape}s; interpolate it to CG or DG of"
            " degree 3 or less, on simplices"
        )
        return Grid(mesh.points, [], unread={name: reason})
    dofs, vector = (stored_numbers(item, path).ravel() for item in function.findall("DataItem")[:2])
    values = vector[dofs.astype(int)].reshape(len(cells.nodes), -1)
    if degree == 0:
        return Grid(mesh.points, [replace(cells, arrays={name: values})])
    weights = _nodes(cells.dimension + 1, degree)
    values = values.reshape(len(values), -1, len(weights)).swapaxes(1, 2)
    points = weights @ mesh.points[cells.nodes]
    return replace(discontinuous(cells.shape, weights[:, 1:], points, name, values), is_mesh=False)
