"""Loads Firedrake, with settings that a program may choose for its process and a library not."""

import gc
import os
import sys

from .console import Console


def load_libraries() -> None:
    if "firedrake" in sys.modules:
        return
    # PyOP2 caches the finished code, so loopy's own cache only slows a first compilation.
    os.environ.setdefault("LOOPY_NO_CACHE", "1")
    # What is imported stays for good, so no collection need walk it, now or later.
    thresholds = gc.get_threshold()
    gc.set_threshold(0)
    try:
        import firedrake  # noqa: F401

        gc.freeze()
    finally:
        gc.set_threshold(*thresholds)


def set_up(console: Console) -> None:
    console.show("setting up")
    load_libraries()
