"""Recording on a tape of our own."""

from collections.abc import Iterator
from contextlib import contextmanager

# Not firedrake.adjoint, whose import replaces the user's working tape. numpy_adjoint lets pyadjoint
# take NumPy's floats, which assemble and SciPy's optimisers hand it.
import numpy_adjoint  # noqa: F401
import pyadjoint


@contextmanager
def private_tape() -> Iterator[pyadjoint.Tape]:
    """Restores the user's tape and whether it was recording, also after an exception."""
    with pyadjoint.stop_annotating(), pyadjoint.set_working_tape(pyadjoint.Tape()) as tape:
        pyadjoint.continue_annotation()
        yield tape
