"""A part of a mesh."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from numpy import ndarray

from .arrays import facet_table, rows_in
from .checking import MeshFile, renumbered_links


def restricted(mesh: MeshFile, regions: Collection[int]) -> MeshFile:
    """To the cells of some regions. A side keeps the facets that those cells have."""
    is_kept = np.zeros(len(mesh.cells), dtype=bool)
    for region in regions:
        is_kept[mesh.regions[region]] = True
    cells, numbers = mesh.cells[is_kept], is_kept.cumsum() - 1
    used, facets = np.unique(cells), facet_table(cells)[0]

    def kept_facets(listed: ndarray) -> ndarray:
        return np.searchsorted(used, listed[rows_in(listed, facets) >= 0])

    sides = {side: kept_facets(listed) for side, listed in mesh.sides.items()}
    gone = {side: "lies outside the cells that are kept" for side in sides if not len(sides[side])}
    left = {n: numbers[own[is_kept[own]]] for n, own in mesh.regions.items() if is_kept[own].any()}
    return replace(
        mesh,
        points=mesh.points[used],
        cells=np.searchsorted(used, cells),
        sides=sides,
        regions=left,
        region_names={number: mesh.region_names[number] for number in left},
        faults=gone | mesh.faults,
        links=renumbered_links(mesh.links, used),
        fibres=None if mesh.fibres is None else mesh.fibres[is_kept],
    )
