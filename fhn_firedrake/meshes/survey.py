"""What a mesh holds, in the figures that a user needs to write a case for it."""

from dataclasses import dataclass
from itertools import combinations
from string import ascii_uppercase

import numpy as np
from numpy import ndarray

from .arrays import components, extent, facet_table, measures, place, rows_in
from .checking import MeshFile

INSIDE = "inside the domain"


@dataclass(frozen=True, eq=False)
class Part:
    """A side, a region, or a flat end, with the corners of its simplices."""

    label: str
    corners: ndarray
    remark: str = ""

    @property
    def measure(self) -> float:
        return float(measures(self.corners).sum())

    @property
    def centre(self) -> ndarray:
        return np.average(self.corners.mean(axis=1), axis=0, weights=measures(self.corners))


def _label(number: int, name: str) -> str:
    return f"{name} ({number})" if name else str(number)


def _normals(corners: ndarray) -> ndarray:
    edges = corners[:, 1:] - corners[:, :1]
    normals = (
        np.cross(*edges.swapaxes(0, 1)) if edges.shape[1] == 2 else edges[:, 0, ::-1] * [1, -1]
    )
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def _flat_patches(points: ndarray, facets: ndarray) -> list[ndarray]:
    """The facets of each flat piece of the boundary that has a sharp rim, as a cut vessel has."""
    _, ridges = facet_table(facets)
    order, normals = ridges.ravel().argsort(), _normals(points[facets])
    shared = np.flatnonzero(np.diff(ridges.ravel()[order]) == 0)
    pairs = np.column_stack([order[shared], order[shared + 1]]) // facets.shape[1]
    alignment = np.abs((normals[pairs[:, 0]] * normals[pairs[:, 1]]).sum(axis=1))
    patches = components(len(facets), pairs[alignment > Survey.parallel])
    rims, sharp = (
        np.bincount(patches[pairs[alignment <= limit]].ravel(), minlength=patches.max() + 1)
        for limit in (Survey.parallel, Survey.sharp)
    )
    ends = np.flatnonzero(sharp > Survey.sharp_share * rims)
    return [np.flatnonzero(patches == end) for end in ends]


def _sum(terms: list[tuple[float, str]], digits: int) -> str:
    text = " ".join(f"{'-' if a < 0 else '+'} {abs(a):.{digits}g}{name}" for a, name in terms)
    return text.replace(" 1*", " ").removeprefix("+ ")


def _condition(corners: ndarray, centres: ndarray, own: ndarray) -> str:
    """For the `own` of the boundary's centres: their plane, and a ball if that holds others."""
    normal, size = _normals(corners[:1])[0], measures(corners).min() ** (1 / (corners.shape[1] - 1))
    normal *= np.sign(normal[np.abs(normal).argmax()])
    digits = max(int(np.ceil(np.log10(np.abs(corners).max() / size))) + 4, 4)
    along = centres @ normal
    offset, slack = along[own].mean(), float(f"{max(size / 50, np.ptp(along[own])):.1g}")
    terms = [(a, f"*x{i + 1}") for i, a in enumerate(normal) if abs(a) > 0.1**digits]
    text = (
        f"abs({_sum(terms + [(-offset, '')] * int(abs(offset) > slack / 10), digits)}) < {slack:g}"
    )
    if (np.abs(along - offset) < 2 * slack).sum() == len(own):
        return text
    middle = corners.mean(axis=(0, 1))
    squares = (f"({_sum([(1, f'*x{i + 1}'), (-x, '')], digits)})^2" for i, x in enumerate(middle))
    return f"{text} and {' + '.join(squares)} < {((corners - middle) ** 2).sum(axis=2).max():.3g}"


class Survey:
    """`ends` are the flat parts of the boundary that are in no side."""

    # How the cut ends of a vessel are told from its wall, by feature angles.
    parallel: float = np.cos(np.radians(1))  # allows for coordinates with few digits
    sharp: float = np.cos(np.radians(40))  # above the bends of a wall with ten facets around it
    sharp_share: float = 0.75  # of the rim: a slanted cut meets the wall at a flat angle in part
    most: int = 12  # the largest; a staircase of voxels would have thousands

    def __init__(self, mesh: MeshFile) -> None:
        self.mesh, points = mesh, mesh.points
        self.boundary = boundary = mesh.boundary
        facets, across = facet_table(mesh.joined[mesh.cells])
        self.pieces = int(components(len(facets), across).max()) + 1
        self.sides, is_free = [], rows_in(boundary, mesh.seam) < 0
        self.seam = Part("periodic", points[mesh.seam])
        for number, listed in mesh.sides.items():
            listed = np.unique(np.sort(listed, axis=1), axis=0)
            found = rows_in(listed, boundary)
            is_free[found[found >= 0]] = False
            inside = f"partly {INSIDE}" if (found >= 0).any() else INSIDE
            remark = mesh.faults.get(number) or inside * bool((found < 0).any())
            self.sides.append(Part(_label(number, mesh.side_names[number]), points[listed], remark))
        self.unmarked = Part("no side", points[boundary[is_free]])
        self.regions = [
            Part(_label(number, mesh.region_names[number]), points[mesh.cells[np.unique(cells)]])
            for number, cells in mesh.regions.items()
        ]
        corners = points[boundary]
        patches = [own for own in _flat_patches(points, boundary) if is_free[own].all()]
        patches.sort(key=lambda own: -measures(corners[own]).sum())
        self.ends = [
            Part(
                f"end {ascii_uppercase[i]}",
                corners[own],
                _condition(corners[own], corners.mean(1), own),
            )
            for i, own in enumerate(patches[: self.most])
        ]

    def _table(self, title: str, parts: list[Part], measure: str, counted: str) -> list[str]:
        size = float(np.ptp(self.mesh.points))
        rows = [(title, counted, measure, "centre", "")] + [
            (
                *(part.label, str(len(part.corners)), f"{part.measure:.6g}"),
                *(place(part.centre, size) if len(part.corners) else "", part.remark),
            )
            for part in parts
        ]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return ["", *lines] if parts else []

    def __str__(self) -> str:
        points, cells = self.mesh.points, self.mesh.cells
        dimension, whole = points.shape[1], Part("", points[cells])
        of_facets, of_cells = ("length", "area", "volume")[dimension - 2 : dimension]
        edges = cells[:, list(combinations(range(dimension + 1), 2))]
        lengths = np.linalg.norm(points[edges[..., 0]] - points[edges[..., 1]], axis=2)
        lines = [
            f"{len(cells)} {'triangles' if dimension == 2 else 'tetrahedra'}, {len(points)} points,"
            f" {self.pieces} piece{'s' * (self.pieces > 1)}",
            f"extent {extent(points)}",
            f"{of_cells} {whole.measure:.6g}, with edges from {lengths.min():.3g}"
            f" to {lengths.max():.3g}",
        ]
        lines += ["fibres, as fibre1, fibre2 and fibre3"] * (self.mesh.fibres is not None)
        sides = self.sides + [part for part in (self.seam, self.unmarked) if len(part.corners)]
        lines += self._table("side", sides, of_facets, "facets")
        lines += self._table("region", self.regions, of_cells, "cells")
        lines += self._table("flat end", self.ends, of_facets, "facets")
        lines += ["to name an end, give its condition in [sides]"] * bool(self.ends)
        return "\n".join(lines)
