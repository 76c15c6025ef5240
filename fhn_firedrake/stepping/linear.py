"""Matrices that are factored once, and solved with many times."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sparse
from firedrake.petsc import PETSc
from numpy import ndarray

from ..errors import InputError
from .space import Space

_prefixes = (f"fhn_{number}_" for number in itertools.count())
# On blocks, PETSc's own LU solves several times faster than MUMPS.
_LU = {"pc_type": "lu", "pc_factor_mat_ordering_type": "amd"}
_OVERLAP = 12  # layers of cells
_SCHWARZ = {"pc_type": "asm", "pc_asm_overlap": _OVERLAP} | {f"sub_{k}": v for k, v in _LU.items()}
_KRYLOV = {"ksp_type": "gmres", "ksp_pc_side": "right", "ksp_rtol": 1e-3, "ksp_max_it": 300}
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def owned_rows(matrix: Any) -> Any:
    """This rank's rows of a PETSc matrix, with global columns."""
    starts, columns, values = matrix.getValuesCSR()
    return sparse.csr_array((values, columns, starts), shape=(len(starts) - 1, matrix.size[1]))


def cell_blocks(space: Space, blocks: ndarray) -> Any:
    """This rank's rows of the block-diagonal matrix with a block per cell."""
    cells = np.arange(len(blocks))
    first = space.comm.scan(len(blocks)) - len(blocks)
    return sparse.bsr_array(
        (blocks, first + cells, np.append(cells, len(blocks))),
        shape=(space.size, space.functions.dim()),
    ).tocsr()


def identity(space: Space) -> Any:
    return cell_blocks(space, np.tile(np.eye(space.corners), (len(space.volumes), 1, 1)))


def over_mass(space: Space, matrix: Any) -> Any:
    """This rank's rows of M^-1 A, which has the blocks of A."""
    blocks = owned_rows(matrix).tobsr((space.corners, space.corners))
    volumes = np.repeat(space.volumes, np.diff(blocks.indptr))
    blocks.data = space.unit_mass_inverse @ blocks.data / volumes[:, None, None]
    return blocks.tocsr()


def petsc_matrix(space: Space, rows: Any) -> Any:
    rows.sort_indices()
    size = (space.size, space.functions.dim())
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    return PETSc.Mat().createAIJ((size, size), bsize=space.corners, csr=csr, comm=space.comm)


def make_ksp(matrix: Any, options: Mapping[str, Any]) -> tuple[Any, set[str]]:
    """A solver that is set up, and the options that it did not use."""
    ksp = PETSc.KSP().create(matrix.comm)
    prefix = next(_prefixes)
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(matrix)
    database = PETSc.Options(prefix)
    for name, value in options.items():
        database[name] = value
    try:
        ksp.setFromOptions()
        ksp.setUp()
        ksp.setUpOnBlocks()
        return ksp, {name for name in options if not database.used(name)}
    finally:
        for name in options:
            del database[name]


class LinearSolver:
    """In serial an LU factorisation. Otherwise it only improves a guess, and the sweeps of the
    caller, which are needed for the reaction anyway, iterate it to convergence."""

    def __init__(self, space: Space, rows: Any, options: Mapping[str, Any]) -> None:
        self.rows = rows
        self.solves = self.krylov_iterations = 0
        self._matrix = petsc_matrix(space, rows)
        self._x, self._b = self._matrix.createVecs()
        self._residual, self._correction = self._matrix.createVecs()
        self._is_exact = space.comm.size == 1 and not options
        # The nodes at which a guess counts, and the matrix's columns for them.
        self._guessed: ndarray | float = 1.0
        self._guessed_columns = self._matrix
        if options:
            self._ksp = self._from_options(options)
            return
        blocked = self._matrix.convert("baij", PETSc.Mat())
        self._matrix.destroy()
        self._matrix = self._guessed_columns = blocked
        method = _LU if self._is_exact else _SCHWARZ
        self._ksp, _ = make_ksp(blocked, method | {"ksp_type": "preonly"})
        self._factors = self._ksp.getPC()
        if self._is_exact:
            return
        if self._contracts_fast(space):
            self._keep_guess_near_interfaces(space)
        else:
            self._ksp.setType("gmres")
            self._ksp.setTolerances(rtol=_KRYLOV["ksp_rtol"], max_it=_KRYLOV["ksp_max_it"])

    def _from_options(self, options: Mapping[str, Any]) -> Any:
        options = {name.lstrip("-"): value for name, value in options.items()}
        defaults = {} if options.get("ksp_type") in ("preonly", "richardson") else _KRYLOV
        try:
            ksp, unused = make_ksp(self._matrix, defaults | options)
        except PETSc.Error as error:
            cause = str(error).splitlines()[-1].partition("] ")[2]
            raise InputError(f"optimizer.petsc was refused by PETSc: {cause}") from None
        if unused := unused & options.keys():
            raise InputError(f"optimizer.petsc: PETSc has no use for {', '.join(sorted(unused))}")
        return ksp

    def _keep_guess_near_interfaces(self, space: Space) -> None:
        """A Schwarz step uses the guess only on the rims of the subdomains. Leaving out the rest
        gives the same result, and spares most of the matrix product."""
        first, last = self._matrix.getOwnershipRange()
        is_near = np.ones(self.rows.shape[1], dtype=bool)
        is_near[first:last] = False
        links = abs(self.rows)
        for _ in range(_OVERLAP + 1):
            reached = space.by_cell(links @ is_near).any(axis=1)
            is_near[first:last] = np.repeat(reached, space.corners)
        self._guessed = is_near[first:last].astype(float)
        columns = self.rows @ sparse.diags_array(is_near.astype(float))
        columns.eliminate_zeros()
        self._guessed_columns = petsc_matrix(space, columns)

    def _contracts_fast(self, space: Space) -> bool:
        error, zero = np.ones(space.size), np.zeros(space.size)
        before = space.length(error)
        for _ in range(3):
            self.solve(zero, error, error)
        return space.length(error) < 1e-3 * before

    def solve(self, rhs: ndarray, guess: ndarray, out: ndarray) -> None:
        self.solves += 1
        if not self._is_exact:
            np.multiply(guess, self._guessed, out=out)
        self._b.placeArray(rhs)
        self._x.placeArray(out)
        try:
            if self._is_exact:
                self._factors.apply(self._b, self._x)
            else:
                self._guessed_columns.mult(self._x, self._residual)
                self._residual.aypx(-1, self._b)
                self._ksp.solve(self._residual, self._correction)
                self._x.axpy(1, self._correction)
                self.krylov_iterations += self._ksp.getIterationNumber()
        finally:
            self._b.resetArray()
            self._x.resetArray()

    def multiply(self, field: ndarray) -> ndarray:
        self._correction.array_w[:] = field
        self._matrix.mult(self._correction, self._residual)
        return self._residual.array_r.copy()
