"""How the cells of a mesh are joined, and which facets its sides are made of."""

from collections.abc import Iterable, Mapping
from functools import cached_property

import firedrake as fd
import numpy as np
from numpy import ndarray
from ufl.classes import Expr

from ..errors import InputError
from ..forms.measures import Facets
from ..forms.transport import flux_load
from ..meshes.arrays import components, opposite
from ..meshes.shapes import ACROSS_ALL_MESH_LINES
from ..parallel import anywhere, on_root
from .space import Space

_MISMATCH = 1e-6  # of a facet's size: far above rounding, and far below any real gap


class Topology:
    """A mask has an item for each facet that this rank owns."""

    def __init__(self, space: Space, side_names: Mapping[int, str] | None = None) -> None:
        self.space, self._names = space, side_names or {}
        self.traces = fd.FunctionSpace(space.mesh, "HDiv Trace", 0)
        marked = sorted(int(side) for side in space.mesh.exterior_facets.unique_markers)
        # A periodic mesh still lists the sides that it has joined.
        self._masks = {side: mask for side in marked if self.exists(mask := self._mask(side))}
        self.markers = list(self._masks)
        self.is_boundary = self._mask("on_boundary")
        # By cell and corner: the facet across from that corner, which may be another rank's.
        facets = np.empty(space.size, dtype=int)
        across = self.traces.cell_node_map().values
        if space.dimension == 1:  # an interval's facets are numbered as its corners are
            across = across[:, ::-1]
        facets[space.functions.cell_node_map().values] = across
        self.cell_facets = space.by_cell(facets)

    def _mask(self, side: int | str) -> ndarray:
        # One side at a time: of several, Firedrake finds none on a rank that lacks one of them.
        nodes = self.traces.boundary_nodes(side)
        mask = np.zeros(self.traces.dof_dset.size, dtype=bool)
        mask[nodes[nodes < len(mask)]] = True
        return mask

    def name(self, side: int) -> str:
        return self._names.get(side) or str(side)

    def mask(self, key: str, sides: Iterable[int]) -> ndarray:
        mask = np.zeros_like(self.is_boundary)
        for side in sides:
            if side not in self.markers:
                raise InputError(f"{key}: the mesh has no side {side!r}; it has {self.markers}")
            mask |= self._masks[int(side)]
        return mask

    def exists(self, mask: ndarray) -> bool:
        return anywhere(self.space.comm, mask.any())

    def facets(self, mask: ndarray) -> Facets:
        marks = fd.Function(self.traces)
        marks.dat.data_wo[:] = mask
        return Facets(marks, self.exists(mask & ~self.is_boundary))

    def integrals(self, facets: Facets, value: Expr) -> ndarray:
        """Over each owned facet, and 0 beyond these."""
        return fd.assemble(flux_load(facets, value, fd.TestFunction(self.traces))).dat.data_ro

    def by_corner(self, values: ndarray) -> ndarray:
        """A value for each owned facet, laid out as `cell_facets` is."""
        function = fd.Function(self.traces)
        function.dat.data_wo[:] = values
        return function.dat.data_ro_with_halos[self.cell_facets]

    def around_corners(self, by_facet: ndarray) -> ndarray:
        """By cell and corner, the sum over all ranks' cells of their facets that meet there.

        The first two axes of `by_facet` are those of `cell_facets`.
        """
        space = self.space
        numbers, linear = space.vertex_numbers()
        sums, vertices = np.zeros((linear.dim(), *by_facet.shape[2:])), space.by_cell(numbers)
        cells = by_facet.any(axis=tuple(range(1, by_facet.ndim)))
        own = by_facet[cells]
        np.add.at(sums, vertices[cells], own.sum(axis=1, keepdims=True) - own)
        return space.total(sums)[vertices]

    @cached_property
    def facet_numbers(self) -> ndarray:
        """`cell_facets`, in one numbering for all ranks."""
        return self.traces.dof_dset.lgmap.indices[self.cell_facets]

    @cached_property
    def pieces(self) -> tuple[int, ndarray]:
        """The number of pieces that share no facet, and the piece of each owned cell."""
        facets, size = self.space.gather(self.facet_numbers), self.traces.dim()
        labels = on_root(self.space.comm, lambda: components(size, facets))
        return int(labels.max()) + 1, labels[self.facet_numbers[:, 0]]

    def pieces_with(self, mask: ndarray) -> set[int]:
        found = np.unique(self.pieces[1][self.by_corner(mask).any(axis=1)]).tolist()
        return set().union(*self.space.comm.allgather(found))

    @property
    def facet_corners(self) -> ndarray:
        """Laid out as `cell_facets` is."""
        return self.space.vertices[:, opposite(self.space.corners)]

    @property
    def slopes(self) -> ndarray:
        """Each facet's inward normal over the height of its cell, laid out as `cell_facets` is."""
        corners = self.space.vertices
        slopes = np.linalg.inv(corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
        return np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1)

    def has_slits(self) -> bool:
        """Whether two boundary facets lie on each other, as where nodes were not merged."""
        space, centres = self.space, self.facet_corners.mean(axis=2)
        sizes = np.broadcast_to(space.volumes[:, None] ** (1 / space.dimension), centres.shape[:2])
        on_boundary = self.by_corner(self.is_boundary) > 0
        found = space.gather(np.column_stack([centres[on_boundary], sizes[on_boundary]]))

        def coincide() -> bool:
            if not len(found):
                return False
            ordered = found[np.argsort(found[:, :-1] @ ACROSS_ALL_MESH_LINES[: space.dimension])]
            gaps = np.linalg.norm(np.diff(ordered[:, :-1], axis=0), axis=1)
            return bool((gaps < _MISMATCH * ordered[1:, -1]).any())

        return on_root(space.comm, coincide)

    def check_cells_fit(self) -> None:
        """Seen from its two cells, a facet must have one size, and opposite normals."""
        space = self.space
        normals = self.slopes * space.volumes[:, None, None]
        facets = space.gather(self.facet_numbers.ravel())
        vectors = space.gather(normals.reshape(-1, space.dimension))
        in_sight = np.bincount(self.traces.cell_node_map().values_with_halo.ravel())
        cells_seen = in_sight[self.cell_facets] + self.by_corner(self.is_boundary)
        if anywhere(space.comm, (cells_seen < 2).any()):
            raise InputError("the mesh is distributed without an overlap, which DG needs")

        def check() -> None:
            excess = sum(np.abs(np.bincount(facets, component)) for component in vectors.T)
            size = np.bincount(facets, np.abs(vectors).sum(axis=1))
            if (excess > _MISMATCH * size)[np.bincount(facets) == 2].any():
                raise InputError("the mesh is folded or torn: some neighbouring cells do not fit")

        on_root(space.comm, check)
