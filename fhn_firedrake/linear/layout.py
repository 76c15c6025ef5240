"""How the items of a vector are shared among the ranks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy import ndarray
from scipy.sparse import bsr_array, csr_array, diags_array

from ..aliases import Comm

_ANCHOR = MPI.Comm.Create_keyval()


def anchor(comm: Comm) -> None:
    """Keeps PETSc's own copy of a communicator alive. PETSc frees that with the last object on it,
    and ranks collect garbage at different times, so one would wait for the others for ever."""
    if comm.size > 1 and comm.Get_attr(_ANCHOR) is None:
        comm.Set_attr(_ANCHOR, PETSc.IS().createStride(0, comm=comm))


# Each is contiguous. They are a list where they are not adjacent.
Fields = Sequence[ndarray] | ndarray
Summable = TypeVar("Summable", int, float, ndarray)


@dataclass(frozen=True, eq=False)
class Continuous:
    """The continuous fields among a layout's, of whose unknowns this rank owns `size`.

    `spreading` takes them to the nodes, and `testing` is the mass matrix times that. `integrals`
    are those of the nodes' basis functions.
    """

    size: int
    spreading: csr_array
    testing: csr_array
    integrals: ndarray


class Layout:
    """This rank owns `size` nodes, in cells of `block` adjacent ones."""

    def __init__(self, comm: Comm, size: int, block: int) -> None:
        anchor(comm)
        self.comm, self.size, self.block = comm, size, block
        self.cells = size // block
        self.first_node: int = comm.scan(size) - size
        self.all_nodes: int = self.total(size)
        self.all_cells = int(self.all_nodes) // block

    @property
    def is_large(self) -> bool:
        """Whether factors would cost more than two levels do, which need a mesh."""
        return False

    @property
    def continuous(self) -> Continuous:
        raise NotImplementedError("only a layout on a mesh has continuous fields")

    @property
    def mass(self) -> csr_array:
        """On this rank's nodes: the matrix by which the equations have been divided."""
        return diags_array(np.ones(self.size), format="csr")

    def total(self, local: Summable) -> Summable:
        if self.comm.size == 1:
            return local
        # By buffer, which takes half the messages of a pickled sum. Each sweep waits for one.
        own = np.array(local)
        self.comm.Allreduce(own, total := np.empty_like(own))
        return total if isinstance(local, ndarray) else type(local)(total)

    def whole(self, values: ndarray) -> ndarray:
        """On every rank, all ranks' arrays joined along the last axis."""
        return values if self.comm.size == 1 else np.concatenate(self.comm.allgather(values), -1)

    def blocks(self, rows: csr_array) -> bsr_array:
        return rows.tobsr((self.block, self.block))

    def by_cell(self, field: ndarray) -> ndarray:
        return field.reshape(-1, self.block)

    def probe(self) -> ndarray:
        """A field on which to try a solver."""
        return np.random.default_rng(self.comm.rank).uniform(0.5, 1.5, self.size)

    def length(self, values: ndarray) -> float:
        """The Euclidean norm."""
        return math.sqrt(self.total(float(np.vdot(values, values))))
