"""Matrices that are factored once, and solved with many times."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sparse
from firedrake.petsc import PETSc
from numpy import ndarray

from ..errors import InputError
from ..parallel import on_all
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


def _refusing(comm: Any, work: Callable[[], Any]) -> Any:
    def attempt() -> Any:
        try:
            return work()
        except PETSc.Error as error:
            cause = str(error).splitlines()[-1].partition("] ")[2]
            raise InputError(f"optimizer.petsc was refused by PETSc: {cause}") from None

    return on_all(comm, attempt, communicates=True)


def _near_interfaces(space: Space, rows: Any) -> ndarray:
    """The owned nodes within the overlap's reach of another rank's, along links either way."""
    first = space.comm.scan(space.size) - space.size
    links = abs(rows).tocsr()
    is_foreign = np.ones(links.shape[1], dtype=bool)
    is_foreign[first : first + space.size] = False
    borrowed = np.concatenate(space.comm.allgather(links.indices[is_foreign[links.indices]]))
    reached = (links @ is_foreign > 0) | np.isin(first + np.arange(space.size), borrowed)
    own = links[:, first : first + space.size]
    own = own + own.T
    for _ in range(_OVERLAP):
        reached = np.repeat(space.by_cell(own @ reached + reached).any(axis=1), space.corners)
    return reached


class LinearSolver:
    """If `is_exact`, a factorisation. Otherwise it only improves a guess, and the sweeps of the
    caller, which are needed for the reaction anyway, iterate it to convergence.

    With `must_be_exact`, any number of ranks takes the same steps as one, unless there are options.
    """

    def __init__(
        self, space: Space, rows: Any, options: Mapping[str, Any], must_be_exact: bool = False
    ) -> None:
        self.rows, self._space = rows, space
        self.row_sums = abs(rows).sum(axis=1)
        self.solves = self.krylov_iterations = 0
        self._matrix = petsc_matrix(space, rows)
        self._x, self._b = self._matrix.createVecs()
        self._residual, self._correction = self._matrix.createVecs()
        self.is_exact = False
        # Whether a step is known to remove most of the error.
        self.is_strong = False
        # The nodes at which a guess counts, and the matrix's columns for them.
        self._guessed: ndarray | float = 1.0
        self._guessed_columns = self._matrix
        probe = np.random.default_rng(space.comm.rank).uniform(0.5, 1.5, space.size)
        if options:
            self._use_options(options, probe)
        elif space.comm.size == 1:
            self._use_blocks()
            self._use_factors(_LU, probe)
        elif must_be_exact:
            self._use_factors(MUMPS, probe)
        else:
            self._use_blocks()
            self._use_schwarz(probe)

    def _use_blocks(self) -> None:
        blocked = self._matrix.convert("baij", PETSc.Mat())
        self._matrix.destroy()
        self._matrix = self._guessed_columns = blocked

    def _solution(self, rhs: ndarray, guess: ndarray | None = None) -> ndarray:
        out = np.empty_like(rhs)
        self.solve(rhs, np.zeros_like(rhs) if guess is None else guess, out)
        return out

    def _use_factors(self, method: Mapping[str, Any], probe: ndarray) -> None:
        self._ksp, _ = make_ksp(self._matrix, {"ksp_type": "preonly", **method})
        self._factors, length = self._ksp.getPC(), self._space.length
        rhs = self.multiply(probe)
        # Without pivoting, factors can be poor. They then serve to improve a guess.
        residual = rhs - self.multiply(self._solution(rhs))
        self.is_exact = self.is_strong = length(residual) <= 1e-13 * length(self.row_sums)

    def _use_options(self, options: Mapping[str, Any], probe: ndarray) -> None:
        options, comm = (
            {name.lstrip("-"): value for name, value in options.items()},
            self._space.comm,
        )
        defaults = {} if options.get("ksp_type") in ("preonly", "richardson") else _KRYLOV
        # A part of the solver that only some ranks hold fails, or uses an option, on those alone.
        self._ksp, unused = _refusing(comm, lambda: make_ksp(self._matrix, defaults | options))
        size = self._space.length(_refusing(comm, lambda: self._solution(probe)))
        if unused := set(options).intersection(*comm.allgather(unused)):
            raise InputError(f"optimizer.petsc: PETSc has no use for {', '.join(sorted(unused))}")
        if size == 0:
            raise InputError("optimizer.petsc makes a solver that does nothing")

    def _use_schwarz(self, probe: ndarray) -> None:
        self._ksp, _ = make_ksp(self._matrix, _SCHWARZ | {"ksp_type": "preonly"})
        length, zero, error = self._space.length, np.zeros_like(probe), probe
        for _ in range(3):
            error = self._solution(zero, error)
        self.is_strong = length(error) < 1e-3 * length(probe)
        if not self.is_strong:
            self._ksp.setType("gmres")
            self._ksp.setTolerances(rtol=_KRYLOV["ksp_rtol"], max_it=_KRYLOV["ksp_max_it"])
            return
        # A step should use the guess only on the rims of the subdomains. Where that proves true,
        # leaving out the rest spares most of the matrix product.
        is_near = _near_interfaces(self._space, self.rows)
        if length(self._solution(zero, probe * ~is_near)) <= 1e-12 * length(probe):
            self._guessed = is_near.astype(float)
            kept = np.concatenate(self._space.comm.allgather(self._guessed))
            columns = (self.rows @ sparse.diags_array(kept)).tocsr()
            columns.eliminate_zeros()
            self._guessed_columns = petsc_matrix(self._space, columns)

    def solve(self, rhs: ndarray, guess: ndarray, out: ndarray) -> None:
        self.solves += 1
        if not self.is_exact:
            np.multiply(guess, self._guessed, out=out)
        self._b.placeArray(rhs)
        self._x.placeArray(out)
        try:
            if self.is_exact:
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
