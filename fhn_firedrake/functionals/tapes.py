"""Recording on a tape of our own."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# Not firedrake.adjoint, whose import replaces the user's working tape.
import pyadjoint


@contextmanager
def private_tape() -> Iterator[Any]:
    """Restores the user's tape and whether it was recording, also after an exception."""
    with pyadjoint.stop_annotating(), pyadjoint.set_working_tape(pyadjoint.Tape()) as tape:
        pyadjoint.continue_annotation()
        yield tape
