"""Keeps PETSc's own copy of a communicator alive on all ranks.

PETSc frees that copy with the last object on it. Ranks collect garbage at different times, so one
may keep an object that the others have freed. It would then wait for them for ever, at the next
solve or when the program ends.
"""

from firedrake.petsc import PETSc
from mpi4py import MPI

from ..aliases import Comm

_ANCHOR = MPI.Comm.Create_keyval()


def anchor(comm: Comm) -> None:
    """Collective."""
    if comm.size > 1 and comm.Get_attr(_ANCHOR) is None:
        comm.Set_attr(_ANCHOR, PETSc.IS().createStride(0, comm=comm))
