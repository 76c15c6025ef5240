"""A page of a run's fields as a GIF. Its axes are drawn once, and only what moves for each time."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from ..runs.files import atomically
from .drawing import settle
from .fields import Page, label_row, maps_figure, profiles_figure, runs_of
from .frames import Frames
from .lettering import as_typed
from .sampling import Line

Show = Callable[[int], None]
_DPI, _MILLISECONDS = 90, 125  # for a slide, and 8 frames a second


def _moving_maps(frames: Frames, page: Page) -> tuple[Figure, Show, Sequence[Artist]]:
    figure, (panels,), raster = maps_figure(frames, page, rows=1)

    def show(index: int) -> None:
        for panel, run in zip(panels, runs_of(page), strict=True):
            panel.images[0].set_data(raster(run[index]))
        label_row(panels[0], frames, index)

    layers = [a for p in panels for a in (*p.images, *p.patches, *p.texts, *p.spines.values())]
    return figure, show, [*(artist for artist in layers if artist.zorder >= 0), panels[0].yaxis]


def _moving_profiles(
    frames: Frames, page: Page, line: Line
) -> tuple[Figure, Show, Sequence[Artist]]:
    figure, curves = profiles_figure(frames, page, line, count=1)
    moment = figure.legends[0].get_texts()[0]

    def show(index: int) -> None:
        for curve, run in zip(curves, runs_of(page), strict=True):
            curve.set_ydata(line(run[index]))
        moment.set_text(frames.moment(index))
        as_typed(moment)

    return figure, show, [*curves, *figure.legends]


def save_animation(frames: Frames, page: Page, line: Line | None, path: Path) -> None:
    """Of the profiles along a line, or else of the maps."""
    figure, show, moving = (
        _moving_profiles(frames, page, line) if line else _moving_maps(frames, page)
    )
    figure.set_dpi(_DPI)
    canvas = FigureCanvasAgg(figure)
    settle(figure)
    for artist in moving:
        artist.set_visible(False)
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)

    def pictures() -> Iterator[Image.Image]:
        for index in range(len(frames.times)):
            show(index)
            canvas.restore_region(background)
            for artist in moving:
                artist.set_visible(True)
                figure.draw_artist(artist)
            yield Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")

    first, *rest = pictures()
    with atomically(path) as temporary:
        first.save(temporary, save_all=True, append_images=rest, duration=_MILLISECONDS, loop=0)
