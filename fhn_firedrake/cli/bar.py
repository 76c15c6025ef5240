"""A progress bar on the terminal's last line.

rich draws the line, and this file places it. rich's own live display would hide the cursor, which
a kill leaves hidden, and would collect garbage on its thread.
"""

import gc
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import TextIO

from rich.cells import cell_len
from rich.console import Console
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from .progress import Standing

_ERASE = "\r\x1b[2K"


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=int(seconds))).removeprefix("0:").removeprefix("0")


def _roughly(seconds: float) -> str:
    if seconds < 90:
        return f"{max(round(seconds), 1)} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def line(standing: Standing, elapsed: float, age: float, width: int) -> Table:
    """What fits in `width`, for a standing that is `age` seconds old. Nothing is read as markup."""
    fraction, left = standing.fraction, (standing.seconds_left or 0) - age
    share = "" if fraction is None else f"{int(100 * fraction)}%"
    ahead = f"~{_roughly(left)} left" if left > 0 else ""
    first, *others = standing.details or ("",)
    room, kept = width - cell_len(standing.phase) - 1 - Bar.shortest, []
    for text in filter(None, (first, ahead, *others, _clock(elapsed), share)):
        if cell_len(text) + 1 <= room:
            room -= cell_len(text) + 2
            kept.append(text)
    in_order = (share, first, *others, _clock(elapsed), ahead)
    cells: list[Text | ProgressBar] = [Text(standing.phase, "bold", no_wrap=True, overflow="crop")]
    if room >= -1:
        size = min(Bar.shortest + room, Bar.longest)
        cells.append(ProgressBar(None if fraction is None else 1, fraction or 0, size))
    if kept:
        cells.append(Text("  ".join(text for text in in_order if text in kept), no_wrap=True))
    grid = Table.grid(padding=(0, 1))
    grid.add_row(*cells)
    return grid


class Bar:
    """Shows its `standing` until it is closed. `columns` gives 0 while nobody watches."""

    period: float = 0.2  # seconds between frames: it seems to move, and costs nothing
    margin: int = 5  # the last column, and the ^C that the terminal echoes, must not start a line
    shortest: int = 8  # columns of the bar itself, which is left out before it says too little
    longest: int = 30

    def __init__(self, standing: Standing, stream: TextIO, columns: Callable[[], int]) -> None:
        self._stream, self._columns = stream, columns
        self._console = Console(file=stream, force_terminal=True)
        self._lock = threading.RLock()
        self._is_drawn = self._is_closed = False
        self._started = time.perf_counter()
        self._news = standing, self._started
        with suppress(ValueError):  # only the main thread has signals
            if signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
                signal.signal(signal.SIGTERM, self._terminate)
        self._draw()
        threading.Thread(target=self._keep_drawing, daemon=True).start()

    def _terminate(self, number: int, frame: object) -> None:
        """Ends the process as the signal would have, on a clean line."""
        self.close()
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    def show(self, standing: Standing) -> None:
        self._news = standing, time.perf_counter()

    def _write(self, text: str) -> None:
        with suppress(OSError, ValueError):  # a terminal that has gone must not cost the result
            self._stream.write(text)
            self._stream.flush()

    def _draw(self) -> None:
        with self._lock:
            if self._is_closed or not (columns := self._columns()):
                self._is_drawn = False
                return
            (standing, since), now = self._news, time.perf_counter()
            self._console.size = width, _ = max(columns - self.margin, 1), 1
            with self._console.capture() as drawn:
                self._console.print(line(standing, now - self._started, now - since, width))
            self._is_drawn = True
            self._write(_ERASE + drawn.get().partition("\n")[0])

    def _keep_drawing(self) -> None:
        while not self._is_closed:
            time.sleep(self.period)
            # A collection here would free PETSc's objects while the main thread is inside PETSc.
            was_collecting = gc.isenabled()
            gc.disable()
            try:
                self._draw()
            finally:
                if was_collecting:
                    gc.enable()

    @contextmanager
    def lifted(self) -> Iterator[None]:
        """Clears the line, for text that is to stay."""
        with self._lock:
            if self._is_drawn:
                self._write(_ERASE)
                self._is_drawn = False
            yield

    def close(self) -> None:
        self._is_closed = True
        with self.lifted():
            if signal.getsignal(signal.SIGTERM) == self._terminate:
                signal.signal(signal.SIGTERM, signal.SIG_DFL)
