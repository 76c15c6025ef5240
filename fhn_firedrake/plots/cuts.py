"""A flat picture of a three-dimensional mesh: its outline, and a cut through it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse
from contourpy import contour_generator
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from numpy import ndarray
from numpy.polynomial import chebyshev

from ..meshes.arrays import boundary_facets, measures, place, row_labels
from .lettering import coordinate
from .sampling import SAMPLING, painted, peak, position, varies

# By the number of corners below the cut: the edges on which the corners of its triangles lie.
_TRIANGLES = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}
Depth = Callable[[ndarray], ndarray | float]  # from the cells' corners to the cut's depth there


@dataclass(frozen=True, eq=False)
class View:
    """The rows of `axes` point to the right, up, and at the viewer."""

    axes: ndarray

    def flat(self, points: ndarray) -> ndarray:
        return points @ self.axes[:2].T

    @property
    def labels(self) -> list[str]:
        return [
            coordinate(axis.argmax()) if axis.max() == 1 else f"along {place(axis.round(2))}"
            for axis in self.axes
        ]


def principal_axes(cells: ndarray) -> ndarray:
    """The longest first."""
    spread = np.cov(cells.mean(axis=1).T, aweights=measures(cells), ddof=0)
    axes = np.linalg.eigh(spread + np.cov(cells[0].T) / len(cells))[1].T[::-1]
    return axes * np.sign(axes[range(3), np.abs(axes).argmax(axis=1)])[:, None]


def _sampling(heights: ndarray) -> sparse.csr_array:
    """From the cells' corners to those of the triangles in which the heights are 0."""
    order, below = heights.argsort(axis=1), (heights < 0).sum(axis=1)
    ends = [
        (4 * cut[:, None] + order[cut])[:, triangles].reshape(-1, 2)
        for count, triangles in _TRIANGLES.items()
        for cut in [np.flatnonzero(below == count)]
    ]
    nodes = np.concatenate(ends)
    low, high = heights.ravel()[nodes].T
    weights = np.column_stack([high, -low]) / (high - low)[:, None]
    starts = 2 * np.arange(len(nodes) + 1)
    return sparse.csr_array((weights.ravel(), nodes.ravel(), starts), (len(nodes), heights.size))


class Cut:
    """`cells` are its triangles, as the view shows them. Called, it gives a field on those."""

    clearly_better: float = 1.2  # times the worth of a plainer cut, which is easier to read
    vessel_share: float = 0.1  # the worth of a cut that misses every peak, so that size counts
    peaks: int = 3  # fields through whose peaks planes are tried; each adds four cuts
    degrees: tuple[int, int] = (6, 3)  # of a curved cut, along and across: some three bends
    fitted_cells: int = 20_000  # plenty for its 28 coefficients
    rcond: float = 1e-3  # leaves out the terms that a thin vessel does not determine
    pixels: int = 2000  # along an outline: twice those of the widest panel

    def __init__(self, cells: ndarray, view: View, depth: Depth, title: str) -> None:
        self.view, self.depth, self.title = view, depth, title
        sampling = _sampling(cells @ view.axes[2] - depth(cells))
        triangles = view.flat(sampling @ cells.reshape(-1, 3)).reshape(-1, 3, 2)
        # A cut through a vertex leaves triangles of no area.
        is_seen = measures(triangles) > SAMPLING.off_centre * np.ptp(triangles, axis=1).max(1) ** 2
        self._sampling, self.cells = sampling[np.repeat(is_seen, 3)], triangles[is_seen]

    def __call__(self, field: ndarray) -> ndarray:
        return self._sampling @ field


def _plane(cells: ndarray, view: View, point: ndarray, unit: str) -> Cut:
    normal, size = view.axes[2], float(np.ptp(cells @ view.axes[2]))
    depth = point @ normal + SAMPLING.off_centre * size
    title = f"through {place(np.where(np.abs(point) > size / SAMPLING.points, point, 0))}"
    if normal.max() == 1:
        title = position(normal.argmax(), depth, size, unit)
    return Cut(cells, view, lambda _: depth, f"the plane {title}")


def _curved(cells: ndarray, view: View) -> Cut:
    """At the vessel's middle depth, as a polynomial in the picture's coordinates."""
    flat, degrees = view.flat(cells), list(Cut.degrees)
    low, size = flat.min(axis=(0, 1)), np.ptp(flat, axis=(0, 1))

    def scaled(points: ndarray) -> tuple[ndarray, ndarray]:
        inside = 2 * (view.flat(points) - low) / size - 1
        return inside[..., 0], inside[..., 1]

    some = cells[:: 1 + len(cells) // Cut.fitted_cells]
    centres, weights = some.mean(axis=1), np.sqrt(measures(some))
    terms = chebyshev.chebvander2d(*scaled(centres), degrees) * weights[:, None]
    fitted = np.linalg.lstsq(terms, centres @ view.axes[2] * weights, Cut.rcond)[0]
    table, title = fitted.reshape(np.add(degrees, 1)), "a curved cut along the vessel"
    return Cut(cells, view, lambda points: chebyshev.chebval2d(*scaled(points), table), title)


def cut_through(cells: ndarray, fields: Sequence[ndarray] = (), unit: str = "") -> Cut:
    """The cut that shows most of the vessel and of the fields' peaks. Of those that do about as
    well, the plainest wins: through the middle, and along the coordinates' axes."""
    volumes = measures(cells)
    through = [np.average(cells.mean(axis=1), axis=0, weights=volumes)]
    varying = [np.abs(field - np.median(field)) for field in fields if varies(field)]
    through += [peak(cells, field) for field in varying[: Cut.peaks]]
    long, middle, short = np.argsort(-np.ptp(cells, axis=(0, 1)).round(12), kind="stable")
    orders = [long, middle, short], [long, short, middle], [middle, short, long]
    views = [View(np.eye(3)[order]) for order in orders] + [View(principal_axes(cells))]
    cuts = [_plane(cells, view, point, unit) for view in views for point in through]
    cuts.append(_curved(cells, views[-1]))

    skin = surface(cells)
    areas = np.cross(skin[:, 1] - skin[:, 0], skin[:, 2] - skin[:, 0])

    def worth(cut: Cut) -> float:
        peaks = [cut(field).max(initial=0) / field.max() for field in varying]
        # A slanted cut of a box is the larger, but so is the shadow that it leaves unfilled.
        shadow = np.abs(areas @ cut.view.axes[2]).sum()
        shown = Cut.vessel_share + np.mean(peaks or 1)
        return float(measures(cut.cells).sum() / np.sqrt(shadow) * shown)

    worths = np.array(list(map(worth, cuts)))
    return cuts[(Cut.clearly_better * worths >= worths.max()).argmax()]


def surface(cells: ndarray) -> ndarray:
    """The corners of the boundary's facets."""
    points, labels = row_labels(cells.reshape(-1, cells.shape[2]))
    return points[boundary_facets(labels.reshape(cells.shape[:2]))]


def outline(triangles: ndarray) -> Path:
    """Of all that some triangles in the plane cover. It is traced in a fine picture of them."""
    pixel = (np.ptp(triangles, axis=(0, 1)).max() or 1.0) / Cut.pixels
    corner = triangles.min(axis=(0, 1)) - 3 * pixel  # a blank rim closes the contours
    places = ((triangles - corner) / pixel).round()
    is_covered = painted(places, tuple(places.max(axis=(0, 1)).astype(int) + 4)) >= 0
    lines = contour_generator(z=is_covered.astype(float), line_type="Separate").lines(0.5)
    return Path.make_compound_path(
        *(Path(corner + pixel * np.asarray(line), closed=True) for line in lines)
    )


def draw_outline(axes: Axes, vessel: Path, colour: str = "0.8") -> None:
    axes.set_facecolor("white")
    axes.add_patch(PathPatch(vessel, facecolor=colour, linewidth=0, zorder=-1))
    axes.add_patch(PathPatch(vessel, fill=False, edgecolor="0.25", linewidth=0.7, zorder=2))
