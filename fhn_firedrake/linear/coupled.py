"""A factorisation of several fields' equations at once, which are coupled within each cell."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from firedrake.petsc import PETSc
from numpy import ndarray

from .ksp import MUMPS, make_ksp
from .layout import Layout
from .matrices import Rows, cell_blocks, petsc_matrix


@contextmanager
def coupled_factors(
    layout: Layout, diagonal: Sequence[Rows], local: ndarray
) -> Iterator[Callable[[ndarray], ndarray]]:
    """`diagonal` has each field's matrix. `local` is by cell, equation, node, field and node."""

    def block(i: int, j: int) -> PETSc.Mat:
        rows = cell_blocks(layout, local[:, i, :, j].copy())
        return petsc_matrix(layout, rows + diagonal[i] if i == j else rows)

    fields = range(len(diagonal))
    blocks = [[block(i, j) for j in fields] for i in fields]
    nest = PETSc.Mat().createNest(blocks, comm=layout.comm)
    matrix = nest.convert("aij", PETSc.Mat())
    ksp, _ = make_ksp(matrix, MUMPS)
    solution, load = matrix.createVecs()

    def solve(given: ndarray) -> ndarray:
        load.array_w[:] = given.ravel()
        ksp.solve(load, solution)
        return solution.array_r.reshape(given.shape).copy()

    try:
        yield solve
    finally:
        for handle in (ksp, matrix, nest, solution, load, *sum(blocks, [])):
            handle.destroy()
