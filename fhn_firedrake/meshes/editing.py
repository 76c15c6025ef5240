"""What a case makes of a file's mesh: a part of it, and the sides that periodic links join."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from numpy import ndarray

from .arrays import ROUNDING, facet_table, rows_in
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


KEEP_APART = "domain.periodic = [] keeps them apart"
JOINED = f"is joined to another by the file's periodic links; {KEEP_APART}"


def _obstacle(mesh: MeshFile) -> str | None:
    shifts = [mesh.points[pairs[:, 0]] - mesh.points[pairs[:, 1]] for pairs in mesh.links]
    if any(np.ptp(each, axis=0).max() > ROUNDING.single * np.abs(each).max() for each in shifts):
        return "turn or mirror one side onto the other, and only a shift is supported"
    cells, seam = np.sort(mesh.joined[mesh.cells], axis=1), mesh.seam
    facets, across = facet_table(cells)
    merged = len(facet_table(mesh.cells)[0]) - len(facets)
    if not np.diff(cells, axis=1).all() or np.bincount(across.ravel()).max() > 2:
        return "join sides inside the domain, or with fewer than 3 cells between them"
    if not np.isin(np.concatenate(mesh.links), seam).all():
        return "join sides whose cells do not match"
    return "join sides with fewer than 3 cells between them" if 2 * merged != len(seam) else None


def with_checked_links(mesh: MeshFile) -> MeshFile:
    """A side that is joined to another can take no condition."""
    if not mesh.links:
        return mesh
    if obstacle := _obstacle(mesh):
        flaw = f"has periodic links that {obstacle}; {KEEP_APART}"
        return replace(mesh, links=[], flaw=mesh.flaw or flaw)
    joined = {n: JOINED for n, own in mesh.sides.items() if (rows_in(own, mesh.seam) >= 0).any()}
    return replace(mesh, faults=joined | mesh.faults)
