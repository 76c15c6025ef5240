"""Small meshes with awkward groups, written as Gmsh 2.2 text."""

from itertools import combinations, permutations, product

import numpy as np

NUMBERS = {
    name: number
    for number, name in enumerate(
        ["inlet", "outlet", "bottom", "top", "electrode", "boundary", "upper", "lower"], start=1
    )
}


def box(counts, sizes, jitter=0.0, offset=0.0):
    """Points and simplices. The jitter keeps the sides, and the planes x1 = constant, flat."""
    indices = np.array(list(product(*(range(count + 1) for count in counts))))
    shifts = np.random.default_rng(0).uniform(-jitter, jitter, indices.shape)
    shifts[:, 0] = 0
    points = (indices + shifts * ((indices > 0) & (indices < counts))) * np.divide(sizes, counts)
    points[:, 0] += offset
    shape, unit = np.add(counts, 1), np.eye(len(counts), dtype=int)
    paths = [
        np.cumsum([corner, *unit[list(order)]], axis=0)
        for corner in product(*map(range, counts))
        for order in permutations(range(len(counts)))
    ]
    return points, np.array([np.ravel_multi_index(path.T, shape) for path in paths])


def side_by_side(*meshes):
    """As one mesh whose parts share no node."""
    firsts = np.cumsum([0] + [len(points) for points, _ in meshes])
    cells = [each + first for (_, each), first in zip(meshes, firsts, strict=False)]
    return np.concatenate([points for points, _ in meshes]), np.concatenate(cells)


def groups_of(points, cells, length, electrode=None):
    """`boundary` overlaps the other sides, and `upper` and `lower` are the outlet's halves."""
    corners = cells.shape[1]
    facets = np.sort(
        np.concatenate([cells[:, c] for c in combinations(range(corners), corners - 1)])
    )
    facets, counts = np.unique(facets, axis=0, return_counts=True)
    x1, x2, height = points[facets, 0], points[facets, 1], points[:, 1].max()

    def at(x, value):
        return np.isclose(x, value, rtol=0, atol=1e-9 * length).all(axis=1)

    is_upper = x2.mean(axis=1) > height / 2
    chosen = {
        "inlet": at(x1, 0),
        "outlet": at(x1, length),
        "bottom": at(x2, 0),
        "top": at(x2, height),
        "electrode": at(x1, -1 if electrode is None else electrode),
        "boundary": counts == 1,
        "upper": at(x1, length) & is_upper,
        "lower": at(x1, length) & ~is_upper,
    }
    return {name: facets[mask] for name, mask in chosen.items() if mask.any()}


def write_msh(path, points, cells, groups):
    """The cells of the first half in x1 are the region `near`. No elementary tags are set."""
    dimension = points.shape[1]
    is_near = points[cells, 0].mean(axis=1) < points[:, 0].mean()
    facet, cell = {2: (1, 2), 3: (2, 4)}[dimension]
    rows = [(facet, NUMBERS[name], nodes) for name, all_ in groups.items() for nodes in all_]
    rows += [(cell, 21 if near else 22, nodes) for near, nodes in zip(is_near, cells, strict=True)]
    names = [f'{dimension - 1} {NUMBERS[name]} "{name}"' for name in groups]
    sections = {
        "PhysicalNames": [*names, f'{dimension} 21 "near"'],
        "Nodes": [
            " ".join(map(str, [i + 1, *point.tolist(), 0][:4])) for i, point in enumerate(points)
        ],
        "Elements": [
            " ".join(map(str, [i + 1, kind, 2, group, 0, *(nodes + 1)]))
            for i, (kind, group, nodes) in enumerate(rows)
        ],
    }
    text = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
    for name, lines in sections.items():
        text += "\n".join([f"${name}", str(len(lines)), *lines, f"$End{name}\n"])
    path.write_text(text)
    return path


def channel(path, counts=(4, 2), sizes=(4, 1), electrode=None, jitter=0.0):
    points, cells = box(counts, sizes, jitter)
    return write_msh(path, points, cells, groups_of(points, cells, sizes[0], electrode))


def pipe(counts, length):
    """Of radius 1, around the x1 axis."""
    points, cells = box(counts, (length, 2, 2))
    section = points[:, 1:] - 1
    radii = np.maximum(np.linalg.norm(section, axis=1), 1e-300)
    points[:, 1:] = section * (np.abs(section).max(axis=1) / radii)[:, None]
    return points, cells


def fork(dimension):
    """A T, whose halves mirror each other cell by cell, and its ends."""
    points, cells = box((6, 6, 2)[:dimension], (3, 3, 1)[:dimension])
    centres = points[cells].mean(axis=1)
    cells = cells[(centres[:, 1] < 0.5) | (centres[:, 0] > 2)]
    points, cells = side_by_side((points, cells), (points * [1, -1, 1][:dimension] + 0.0, cells))
    points, numbers = np.unique(points[cells.ravel()], axis=0, return_inverse=True)
    cells = numbers.reshape(cells.shape)
    outer = groups_of(points, cells, 3)["boundary"]
    ends = {"inlet": (0, 0), "upper": (1, 3), "lower": (1, -3)}
    return points, cells, {n: outer[(points[outer, i] == x).all(1)] for n, (i, x) in ends.items()}


def with_boundary_layers(points, cells, length, thicknesses):
    """A pipe, with layers of split prisms around its wall, as vessels are meshed for CFD."""
    outer = groups_of(points, cells, length)["boundary"]
    wall = outer[np.ptp(points[outer, 0], axis=1) > 1e-9]
    radii = 1 + np.cumsum([0, *thicknesses])
    shells = np.concatenate([points * [1, radius, radius] for radius in radii])
    parts = [cells]
    for layer in range(len(thicknesses)):
        prisms = np.hstack([wall, wall + len(points)]) + layer * len(points)
        parts += [prisms[:, first : first + 4] for first in range(3)]
    used, numbers = np.unique(np.concatenate(parts), return_inverse=True)
    return shells[used], numbers.reshape(-1, 4)
