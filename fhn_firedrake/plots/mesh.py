"""The picture of a mesh's sides and regions."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from numpy import ndarray

from ..meshes.survey import INSIDE, Part, Survey
from .cuts import Cut, View, cut_through, draw_outline, outline, principal_axes
from .drawing import MOST_EDGES, new_figure
from .lettering import as_typed, coordinate, label_axes, short

_PALETTE = np.delete(colormaps["tab20"](np.r_[0:20:2, 1:20:2]), [7, 17], axis=0)  # grey is unmarked
_GREY = np.array([0.85, 0.85, 0.85, 1])


def _colour(index: int) -> ndarray:
    return _PALETTE[index % len(_PALETTE)]


def _legend(axes: Axes, parts: Sequence[Part], title: str) -> None:
    shown = list(enumerate(parts[: len(_PALETTE)]))
    handles = [Patch(color=tuple(_colour(i))) for i, _ in shown]
    title += "" if len(shown) == len(parts) else f", {len(shown)} of {len(parts)}"
    labels = [short(part.label) + ", inside" * (part.remark == INSIDE) for _, part in shown]
    legend = axes.legend(
        handles, labels, title=title, loc="upper left", bbox_to_anchor=(1, 1), frameon=False
    )
    for text in legend.get_texts():
        as_typed(text)


def _fill(axes: Axes, triangles: ndarray, colours: ndarray) -> None:
    edges = (0, 0, 0, 0.25) if len(triangles) < MOST_EDGES else colours
    axes.add_collection(
        PolyCollection(triangles, facecolors=colours, edgecolors=edges, linewidths=0.2)  # type: ignore[arg-type]
    )


def _largest_first(parts: Sequence[Part]) -> list[tuple[ndarray, Part]]:
    """With their colours. Where they overlap, the smaller is then seen."""
    coloured = [(_colour(index), part) for index, part in enumerate(parts)]
    return sorted(coloured, key=lambda each: -each[1].measure)


def _solid(axes: Axes, survey: Survey, parts: Sequence[Part], view: View) -> None:
    outer = [(colour, part) for colour, part in _largest_first(parts) if part.remark != INSIDE]
    layers = [(_GREY, survey.unmarked), *outer]
    corners = np.concatenate([part.corners for _, part in layers]) @ view.axes.T
    colours = np.concatenate([np.tile(colour, (len(part.corners), 1)) for colour, part in layers])
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    colours[:, :3] *= 0.6 + 0.4 * np.abs(normals[:, 2:]) / np.linalg.norm(normals, axis=1)[:, None]
    far_first = np.sort(corners[:, :, 2], axis=1).sum(axis=1).argsort(kind="stable")
    _fill(axes, corners[far_first, :, :2], colours[far_first])
    middle, length = corners[:, :, :2].min(axis=(0, 1)), np.ptp(corners, axis=(0, 1)).max() / 12
    for index, direction in enumerate(length * view.axes[:2].T):
        axes.plot(*np.column_stack([middle, middle + direction]), color="k", linewidth=0.8)
        x, y = middle + 1.3 * direction
        axes.text(x, y, coordinate(index), ha="center", va="center")
    axes.set_axis_off()


def _slanted(axes: ndarray, sign: int) -> View:
    """From beside the longest axis and a little above, so that the ends are seen."""
    towards = sign * np.array([-0.55, 0.35, 0.76]) @ axes
    towards /= np.linalg.norm(towards)
    right = axes[0] - (axes[0] @ towards) * towards
    right *= sign / np.linalg.norm(right)
    return View(np.array([right, np.cross(towards, right), towards]))


def _regions(axes: Axes, survey: Survey, flat: Callable[[ndarray], ndarray]) -> None:
    mesh = survey.mesh
    for colour, part in [
        (_GREY, Part("", mesh.points[mesh.cells])),
        *_largest_first(survey.regions),
    ]:
        _fill(axes, flat(part.corners), colour)
    _legend(axes, survey.regions, "regions")


def mesh_figure(survey: Survey, unit: str = "") -> Figure:
    cells, parts = survey.mesh.points[survey.mesh.cells], survey.sides + survey.ends
    parts += [survey.seam] * bool(len(survey.seam.corners))
    is_solid = cells.shape[2] == 3
    sizes = np.ptp(cells @ principal_axes(cells).T if is_solid else cells, axis=(0, 1))
    rows = 1 + is_solid + bool(survey.regions)
    height = np.clip(7.5 * sizes[1] / sizes[0] + 0.8 + is_solid, 2.2, 4.5)
    figure, axes = new_figure(10, rows * height, rows)
    panels = axes[:, 0]
    if is_solid:
        for panel, sign in zip(panels, (1, -1), strict=False):
            _solid(panel, survey, parts, _slanted(principal_axes(cells), sign))
            panel.set_title("from the front" if sign > 0 else "from behind", fontsize=10)
    else:
        _fill(panels[0], cells, _GREY)
        for colour, part in _largest_first(parts):
            panels[0].add_collection(
                LineCollection(list(part.corners), colors=colour, linewidths=3)
            )
    if parts:
        _legend(panels[0], parts, "sides")
    if survey.regions and is_solid:
        cut = cut_through(cells, unit=unit)
        _regions(panels[-1], survey, lambda some: Cut(some, cut.view, cut.depth, "").cells)
        draw_outline(panels[-1], outline(cut.view.flat(survey.mesh.points[survey.boundary])))
        label_axes(panels[-1], unit, cut.view.labels)
        as_typed(panels[-1].set_title(f"on {cut.title}", fontsize=10))
    elif survey.regions:
        _regions(panels[-1], survey, lambda some: some)
    for panel in panels:
        panel.set_aspect("equal" if sizes.max() < 30 * sizes[:2].min() else "auto")
        panel.autoscale_view()
        if not is_solid:
            label_axes(panel, unit)
    return figure
