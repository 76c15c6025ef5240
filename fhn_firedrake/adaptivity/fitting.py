"""Cells and steps that end where the data jump, and that are small where the data have a peak."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from ..forms.fields import as_ufl
from ..forms.nodes import Number
from ..formulas.arrays import on_facets
from ..meshes.arrays import MeshArrays, boundary_facets, corners_of, kd_tree, row_labels
from ..meshes.bisection import bisected, corner_pairs, edges_of
from ..problem.definition import ControlProblem
from ..problem.memory import has_little_fill
from ..problem.model import Model
from ..problem.steps import Steps
from ..problem.time import TimeGrid
from .data import data_of
from .features import Scan, shrunk
from .parts import SPACE, TIME, Part, parts_of

_ALONG = -1  # marks the facets that a side's condition applies to, while they are split


def _normals(mesh: MeshArrays, facets: ndarray) -> ndarray:
    corners = corners_of(mesh, facets)
    return np.linalg.svd(corners[:, 1:] - corners[:, :1])[2][:, -1]


def _least_volume(mesh: MeshArrays) -> float:
    corners = corners_of(mesh, mesh.cells)
    return float(np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).min())


@dataclass(frozen=True)
class Fitting:
    """`data` has the parts of the formulas, each with its side if any. `sides` has the conditions
    that name sides, with their comparisons. Only `of` is collective."""

    data: Sequence[tuple[Part, int | None]]
    sides: Mapping[int, tuple[str, list[Part]]]
    grid: TimeGrid
    accuracy: float
    scan: Scan = Scan()
    rounds: int = 20  # of splits, which reach a millionth of a cell or a step
    cuts: int = 4  # of one plane's pieces; what is left at a corner counts as curved
    edge_depth: int = 10  # halvings of an edge: a cut that is nearer its end would leave a sliver
    most_growth: tuple[int, int] = 3, 30_000  # times the cells, and cells more
    quadrature_error: float = 0.05  # of a cell that a jump crosses, as is usual
    share: float = 0.125  # of the accuracy, for those errors: a cost may go as their square
    slivers: tuple[float, float] = 1e-3, 1e-9  # of the least volume, for iterations and factors
    crease: float = 0.5  # the angle from which two facets belong to different walls

    @classmethod
    def of(cls, problem: ControlProblem, plant: Model | None, accuracy: float) -> "Fitting":
        clock, mesh = Number(0.0), problem.model.mesh
        conditions = problem._origin.side_conditions if problem._origin else {}
        sides = {
            side: (
                text,
                [n for n in parts_of(as_ufl("sides", text, mesh, clock), clock) if n.is_switch],
            )
            for side, text in conditions.items()
            if mesh.topological_dimension > 1
        }
        return cls(data_of(problem, plant), sides, problem.time, accuracy)

    def _in_time(self) -> list[Part]:
        return [part for part, _ in self.data if part.axes == {TIME}]

    def _of_both(self) -> list[tuple[Part, int | None]]:
        return [each for each in self.data if TIME in each[0].axes and each[0].axes & SPACE]

    def _landmarks(self, part: Part) -> set[float]:
        """A few times, among them those at which a function of the time in it comes nearest 0."""
        times = np.linspace(0, self.grid.end, 2**14 + 1)
        inner = (n for n in parts_of(part.expression, part.clock) if n.axes == {TIME})
        nearest = (np.nan_to_num(np.abs(n.at(times[:, None])), nan=np.inf).argmin() for n in inner)
        return {*times[[0, 2**13, -1, *nearest]].tolist()}

    def _in_space(self) -> list[tuple[Part, int | None]]:
        found = [each for each in self.data if each[0].axes <= SPACE]
        for part, side in self._of_both():
            found += [(part.with_frozen({TIME: t}), side) for t in sorted(self._landmarks(part))]
        return found

    @property
    def shapes_the_mesh(self) -> bool:
        return bool(self.sides) or any(part.axes & SPACE for part, _ in self.data)

    def _cut(self, mesh: MeshArrays, part: Part, side: int | None) -> MeshArrays:
        """Along its jumps. They are sought just inside each simplex, as an edge may lie on one.

        An iterative solver does not stand slivers. A mesh that would get some is irregular, so the
        errors of its quadrature are as random as those along a curve.
        """
        is_factored = has_little_fill(len(mesh.cells), mesh.points.shape[1], degree=2)
        least = self.slivers[is_factored] * _least_volume(mesh)
        for _ in range(self.rounds if mesh.points.shape[1] == 1 else self.cuts):
            simplices = mesh.cells if side is None else mesh.sides[side]
            simplices = np.sort(simplices[part.over(corners_of(mesh, simplices))[1]], axis=1)
            if not len(simplices):
                break
            pairs, corners = corner_pairs(simplices.shape[1]), corners_of(mesh, simplices)
            ends, inside = (
                each[:, pairs].reshape(-1, 2, corners.shape[2])
                for each in (corners, shrunk(corners, self.scan.least_jump))
            )
            owners, brackets = self.scan.jumps(part, inside, self.edge_depth)
            starts, spans = ends[owners, 0], np.diff(ends[owners], axis=1)[:, 0]

            def along(points: ndarray, starts: ndarray = starts, spans: ndarray = spans) -> ndarray:
                return np.vecdot(points - starts, spans) / np.vecdot(spans, spans)

            width = 2.0**-self.edge_depth
            around = along(brackets.mean(axis=1))[:, None, None] + [[-width], [width]]
            shares = along(self.scan.located(part, starts[:, None] + around * spans[:, None]))
            some = np.flatnonzero(np.abs(shares - 0.5) < 0.5 - width)
            if not len(some):
                break
            edges, labels = row_labels(simplices[:, pairs].reshape(-1, 2)[owners[some]])
            cut = bisected(mesh, edges, shares[some][np.unique(labels, return_index=True)[1]])
            if _least_volume(cut) < least:
                break
            mesh = cut
        return mesh

    def _split_while(
        self,
        mesh: MeshArrays,
        side: int | None,
        most: int,
        test: Callable[[ndarray, ndarray], ndarray],
    ) -> MeshArrays:
        """Halves the long edges of the simplices for which the test of corners and vertices
        holds."""
        for _ in range(self.rounds):
            simplices = mesh.cells if side is None else mesh.sides[side]
            chosen = simplices[test(corners_of(mesh, simplices), simplices)]
            if not len(chosen) or len(mesh.cells) > most:
                break
            edges, labels = edges_of(chosen)
            lengths = np.linalg.norm(np.diff(corners_of(mesh, edges), axis=1), axis=(1, 2))[labels]
            is_long = lengths > 0.49 * lengths.max(axis=1, keepdims=True)
            mesh = bisected(mesh, edges[np.unique(labels[is_long])])
        return mesh

    def _fitted_to(self, mesh: MeshArrays, part: Part, side: int | None, most: int) -> MeshArrays:
        if side is not None and (mesh.points.shape[1] == 1 or not len(mesh.sides.get(side, ()))):
            return mesh
        is_steady = any(part is each for each, _ in self.data) or side == _ALONG
        is_cut = part.is_switch and part.is_flat and is_steady
        mesh = self._cut(mesh, part, side) if is_cut else mesh
        found = self._split_while(mesh, side, most, lambda *at: self.scan.hidden(part, *at))
        mesh = self._cut(found, part, side) if is_cut and found is not mesh else found
        if not (part.is_condition and is_steady):
            return mesh
        tolerance = self.share * self.accuracy / self.quadrature_error
        return self._split_while(
            mesh, side, most, lambda corners, _: self.scan.too_rough(part, corners, tolerance)
        )

    def _with_side(self, mesh: MeshArrays, side: int, most: int) -> MeshArrays:
        """It stays on the walls where it has a facet's centre. So x2 < 0.001 is the bottom, and no
        sliver of the walls beside it."""
        (text, parts), facets = self.sides[side], boundary_facets(mesh.cells)
        if len(own := mesh.sides.get(side, facets[:0])):
            normals = _normals(mesh, own)
            gaps = kd_tree(np.vstack([normals, -normals])).query(_normals(mesh, facets))[0]
            facets = facets[gaps < self.crease]
        fine = along = replace(mesh, sides=mesh.sides | {_ALONG: facets})
        for part in parts:
            fine = self._fitted_to(fine, part, _ALONG, most)
            fine = fine if part.is_flat else self._cut(fine, part, _ALONG)
        if fine is along and len(own):
            return mesh
        sides = dict(fine.sides)
        facets = sides.pop(_ALONG)
        sides[side] = facets[on_facets("sides", text, corners_of(fine, facets)) != 0]
        return replace(fine, sides=sides)

    def mesh(self, mesh: MeshArrays) -> MeshArrays:
        """The very same, if it fits already."""
        most = self.most_growth[0] * len(mesh.cells) + self.most_growth[1]
        for side in self.sides:
            mesh = self._with_side(mesh, side, most)
        for part, where in sorted(self._in_space(), key=lambda each: not each[0].is_switch):
            mesh = self._fitted_to(mesh, part, where, most)
        return mesh

    def _at_peaks(self, mesh: MeshArrays) -> Iterator[Part]:
        """The functions of both, where they stand out most."""
        centres = corners_of(mesh, mesh.cells).mean(axis=1)
        for part, _ in self._of_both():
            for time in sorted(self._landmarks(part)):
                values = np.nan_to_num(part.with_frozen({TIME: time}).at(centres))
                place = centres[np.abs(values - np.median(values)).argmax()]
                yield part.with_frozen(dict(enumerate(place)))

    def steps(self, mesh: MeshArrays | None) -> Steps:
        whole, times = np.array([[[0.0], [self.grid.end]]]), list[float]()
        for part in (each for each in self._in_time() if each.is_switch):
            brackets = self.scan.jumps(part, whole, self.scan.halvings - 6)[1]
            times += brackets.mean(axis=(1, 2)).tolist()
        parts = [each for each in self._in_time() if not each.is_switch]
        for part in [*parts, *(self._at_peaks(mesh) if mesh else ())]:
            for _ in range(self.rounds):
                edges = np.array(Steps.of(self.grid, times).edges) * self.grid.step
                vertices = np.arange(len(edges) - 1)[:, None] + [0, 1]
                is_hidden = self.scan.hidden(part, edges[vertices, None], vertices)
                if not is_hidden.any():
                    break
                times += edges[vertices[is_hidden]].mean(axis=1).tolist()
        return Steps.of(self.grid, times)
