"""To a Firedrake mesh: from a few sizes, or from plain arrays through PETSc's DMPlex."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import firedrake as fd
import numpy as np
from firedrake.mesh import MeshGeometry, plex_from_cell_list
from firedrake.petsc import PETSc
from numpy import ndarray

from ..aliases import Comm
from ..forms.fibres import fibre_space, fibres_of, set_fibres
from ..parallel import kept_on_root
from .arrays import MeshArrays, corners_of, kd_tree
from .checking import MeshFile


def regular_mesh(
    counts: Sequence[int], sizes: Sequence[float], periodic: Collection[str], comm: Comm
) -> MeshGeometry:
    """`periodic` has the axes, "x1" or "x2", whose ends are joined."""
    if len(counts) == 1:
        interval = fd.PeriodicIntervalMesh if periodic else fd.IntervalMesh
        return interval(*counts, *sizes, comm=comm)
    if not periodic:
        return fd.RectangleMesh(*counts, *sizes, comm=comm)
    direction = "both" if len(periodic) == 2 else "x" if "x1" in periodic else "y"
    return fd.PeriodicRectangleMesh(*counts, *sizes, direction, comm=comm)


def _joined(arrays: MeshArrays) -> tuple[MeshArrays, ndarray | None]:
    """With one vertex for those that are linked; and if it is periodic, each cell's own corners."""
    if not (isinstance(arrays, MeshFile) and arrays.links):
        return arrays, corners_of(arrays, arrays.cells) if arrays.periods else None
    numbers = arrays.joined
    joined = replace(
        arrays,
        points=arrays.points[np.unique(numbers, return_index=True)[1]],
        cells=numbers[arrays.cells],
        sides={side: numbers[facets] for side, facets in arrays.sides.items()},
    )
    return joined, arrays.points[arrays.cells]


def _mark(plex: PETSc.DMPlex, arrays: MeshArrays | None) -> None:
    assert arrays is not None
    first_vertex = plex.getDepthStratum(0)[0]
    for number, facets in arrays.sides.items():
        for vertices in (facets + first_vertex).tolist():
            plex.setLabelValue("Face Sets", plex.getFullJoin(vertices)[0], number)
    for number, cells in arrays.regions.items():
        indices = PETSc.IS().createGeneral(np.unique(cells).astype(PETSc.IntType), PETSc.COMM_SELF)
        plex.getLabel("Cell Sets").setStratumIS(number, indices)


def _localize(plex: PETSc.DMPlex, cells: ndarray, corners: ndarray) -> None:
    """Gives each cell its own `corners`. PETSc could work them out for periods along axes only."""
    dimension, first_vertex = plex.getDimension(), plex.getDepthStratum(0)[0]
    section, size = PETSc.Section().create(plex.comm), dimension * (dimension + 1)
    section.setNumFields(1)
    section.setFieldComponents(0, dimension)
    section.setChart(0, len(cells))
    listed = np.empty_like(cells)
    for cell in range(len(cells)):
        section.setDof(cell, size)
        section.setFieldDof(cell, 0, size)
        listed[cell] = plex.getTransitiveClosure(cell)[0][-dimension - 1 :] - first_vertex
    section.setUp()
    order = (listed[:, :, None] == cells[:, None]).argmax(axis=2)
    values = PETSc.Vec().createSeq(corners.size, dimension, PETSc.COMM_SELF)
    values.array[:] = np.take_along_axis(corners, order[..., None], axis=1).ravel()
    plex.setCellCoordinateDM(plex.getCoordinateDM().clone())
    plex.setCellCoordinateSection(dimension, section)
    plex.setCellCoordinatesLocal(values)


def _give_fibres(mesh: MeshGeometry, given: MeshFile | None) -> None:
    """Firedrake has renumbered and shared out the cells, so they are known by their centres."""
    corners = mesh.coordinates.dat.data_ro_with_halos[mesh.coordinates.cell_node_map().values]
    centres = mesh.comm.gather(corners.mean(axis=1))

    def directions() -> list[ndarray]:
        assert given is not None and given.fibres is not None
        tree = kd_tree(given.points[given.cells].mean(axis=1))
        return [given.fibres[tree.query(own)[1]] for own in centres]

    fibres = fd.Function(fibre_space(mesh))
    own = mesh.comm.scatter(kept_on_root(mesh.comm, directions))
    fibres.dat.data_wo[fibres.cell_node_map().values[:, 0]] = own
    set_fibres(fibres)


def build_finer(arrays: MeshArrays | None, coarse: MeshGeometry) -> MeshGeometry:
    """From rank 0's arrays of a mesh that splits the cells of another, whose fibres it keeps."""
    mesh = build_mesh(arrays, coarse.comm)
    if (fibres := fibres_of(coarse)) is not None:
        set_fibres(fd.Function(fibre_space(mesh)).interpolate(fibres))
    return mesh


def build_mesh(given: MeshArrays | None, comm: Comm) -> MeshGeometry:
    """From rank 0's arrays."""
    arrays, corners = kept_on_root(comm, lambda: given and _joined(given)) or (None, None)
    dimension = comm.bcast(arrays and arrays.points.shape[1])
    plex = plex_from_cell_list(dimension, arrays and arrays.cells, arrays and arrays.points, comm)
    plex.createLabel("Face Sets")
    plex.createLabel("Cell Sets")
    kept_on_root(comm, lambda: _mark(plex, arrays))
    if comm.bcast(corners is not None):
        none = np.empty((0, dimension + 1), dtype=int), np.empty((0, dimension + 1, dimension))
        _localize(plex, *(none if arrays is None or corners is None else (arrays.cells, corners)))
    mesh = fd.Mesh(plex, comm=comm)
    if comm.bcast(isinstance(given, MeshFile) and given.fibres is not None):
        _give_fibres(mesh, given if isinstance(given, MeshFile) else None)
    return mesh
