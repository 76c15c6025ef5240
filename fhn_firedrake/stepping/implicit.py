"""The equations of one implicit stage, for a pair (a, b):

    (rate + T_a) a + f(a) + coupling[0] b = r_a
    (rate + T_b + decay) b + coupling[1] a = r_b

T is transport. f is the cubic for the state, and linear for the adjoint and the tangent.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from numpy import ndarray
from numpy.polynomial import Polynomial

from ..errors import SolveError
from ..parallel import largest
from .anderson import FULL, Accuracy, Anderson
from .linear import MUMPS, LinearSolver, cell_blocks, identity, make_ksp, petsc_matrix
from .space import Space

_MAX_NEWTON_STEPS = 300
_NEWTON_SYSTEM = Accuracy(1e-6, 1.0, is_rough=False)
_RESIDUAL_SLACK = 10  # a residual overstates a rough error, which diffusion amplifies
_ROUNDOFF = 1e-14
_UNDERFLOW = 1e-145  # below this, squares vanish

Remainder = Callable[[ndarray], ndarray]


@dataclass(frozen=True)
class Reaction:
    """`slope` is f' as a polynomial in y."""

    slope: Polynomial
    coupling: tuple[float, float]
    decay: float

    def is_monotone(self, rate: float) -> bool:
        """Whether a step of length 1 / rate is too short for the cubic to give it several roots."""
        feedback = max(self.coupling[0] * self.coupling[1], 0.0) / (rate + self.decay)
        return all(rate + self.slope(y) > feedback for y in self.slope.deriv().roots())


def horner(polynomial: Polynomial, values: ndarray) -> ndarray:
    """As `polynomial(values)`, with one array in place of one per operation."""
    constant, *higher = polynomial.coef
    if not higher:
        return np.full_like(values, constant)
    result = values * higher.pop()
    while higher:
        result += higher.pop()
        result *= values
    if constant:
        result += constant
    return result


class ImplicitSolver:
    """Sweeps with the factored block-triangular part, in which f is frozen at a constant slope."""

    def __init__(
        self,
        space: Space,
        transports: tuple[Any, Any],
        rate: float,
        reaction: Reaction,
        options: Mapping[str, Any],
    ) -> None:
        self.space, self.rate, self.reaction = space, rate, reaction
        self.nonlinear_iterations = self.newton_steps = 0
        self.iteration = Anderson(space)

        def factored(transport: Any, shift: float) -> LinearSolver:
            rows = transport + (rate + shift) * identity(space)
            # Which of several roots is found must not depend on how the mesh is shared out.
            return LinearSolver(space, rows, options, must_be_exact=not reaction.is_monotone(rate))

        second = factored(transports[1], reaction.decay)
        self._shift = max(float(reaction.slope(0.0)), 0.0)
        # The frozen slope need not be exact, so one factorisation can often serve both species.
        if transports[0] is transports[1] and abs(self._shift - reaction.decay) < 0.02 * rate:
            self._shift = reaction.decay
            self.blocks = second, second
        else:
            self.blocks = factored(transports[0], self._shift), second
        self._slope = reaction.slope - self._shift
        self._cubic = self._slope.integ()

    def _remainder(self, a: ndarray) -> ndarray:
        """What the frozen slope leaves of the cubic."""
        return self.space.project(horner(self._cubic, self.space.at_quadrature(a)))

    def _residual(self, remainder: Remainder, rhs: ndarray, pair: ndarray) -> ndarray:
        (a, b), coupling = pair, self.reaction.coupling
        residual = rhs.copy()
        residual[0] -= self.blocks[0].multiply(a)
        residual[0] -= remainder(a)
        residual[0] -= coupling[0] * b
        residual[1] -= self.blocks[1].multiply(b)
        residual[1] -= coupling[1] * a
        return residual

    def _is_small(
        self, residual: ndarray, y: ndarray, rhs: ndarray, pair: ndarray, accuracy: Accuracy
    ) -> bool:
        """Whether the residual of `pair` meets `accuracy`, or is all that rounding must leave.

        Each species is held to its own size. The residual may have the first row alone. The slope
        of the reaction is that at `y`.
        """
        space, rows = self.space, len(residual)
        lengths = np.sqrt(space.total(np.array([np.dot(x, x) for x in (*residual, *pair[:rows])])))
        allowed = _RESIDUAL_SLACK * accuracy.of_solution * self.rate * lengths[rows:] + _UNDERFLOW
        if not np.isfinite(lengths).all():
            return False
        if (lengths[:rows] <= allowed).all():
            return True
        y_size, *sizes = (largest(space.comm, np.abs(x).max(initial=0)) for x in (y, *pair, *rhs))
        steepest = Polynomial(np.abs(self._slope.coef))(y_size), 0.0
        for i, block in enumerate(self.blocks[:rows]):
            terms = (block.row_sums + steepest[i]) * sizes[i] + sizes[2 + i]
            terms += abs(self.reaction.coupling[i]) * sizes[1 - i]
            if space.length(np.maximum(np.abs(residual[i]) - _ROUNDOFF * terms, 0)) > allowed[i]:
                return False
        return True

    def _iterate(
        self,
        remainder: Remainder,
        y: ndarray | None,
        rhs: ndarray,
        pair: ndarray,
        accuracy: Accuracy,
        change: float,
    ) -> float | None:
        """`y` is where the reaction is linearised, if it is."""
        coupling, (first, second) = self.reaction.coupling, self.blocks
        moved = rhs[0]  # the terms that the last sweep took to the right-hand side

        def explicit(pair: ndarray) -> ndarray:
            terms = remainder(pair[0])
            terms += coupling[0] * pair[1]
            return terms

        def sweep(old: ndarray, new: ndarray) -> None:
            nonlocal moved
            moved = explicit(old)
            load = rhs[0] - moved
            first.solve(load, old[0], new[0])
            np.multiply(new[0], -coupling[1], out=load)
            load += rhs[1]
            second.solve(load, old[1], new[1])

        def accepts(new: ndarray) -> bool:
            # A rough solve only steers. With strong blocks, the increment is its scaled residual.
            if accuracy.is_rough and first.is_strong and second.is_strong:
                return True
            if first.is_exact and second.is_exact:  # their products are the loads they were given
                residual = np.subtract(moved, explicit(new), out=moved)[None]
            else:
                residual = self._residual(remainder, rhs, new)
            return self._is_small(residual, new[0] if y is None else y, rhs, new, accuracy)

        with np.errstate(all="ignore"):
            return self.iteration.solve(sweep, pair, accuracy, change, accepts)

    def solve_linear(
        self,
        y: ndarray,
        rhs: ndarray,
        pair: ndarray,
        accuracy: Accuracy,
        change: float = 0.0,
        damping: float = 0.0,
    ) -> None:
        """Solves with f(a) = (f'(y) + damping) a, from the guess in `pair`."""
        space = self.space
        slope = horner(self._slope + damping if damping else self._slope, space.at_quadrature(y))

        def remainder(a: ndarray) -> ndarray:
            values = space.at_quadrature(a)
            values *= slope
            return space.project(values)

        if self._iterate(remainder, y, rhs, pair, accuracy, change) is not None:
            return
        with self._factored_jacobian(slope, rhs) as solve, np.errstate(all="ignore"):
            pair[:], residual = 0, rhs
            for _ in range(3):
                pair += solve(residual)
                residual = self._residual(remainder, rhs, pair)
                if self._is_small(residual, y, rhs, pair, FULL):
                    return
        raise SolveError("the linearised equations are singular; a smaller time step may do")

    def solve_nonlinear(
        self, rhs: ndarray, pair: ndarray, restart: ndarray, accuracy: Accuracy, change: float
    ) -> float:
        """Solves from the guess in `pair`, or else from `restart`. Returns the Euclidean error."""
        before = self.iteration.sweeps
        error = self._iterate(self._remainder, None, rhs, pair, accuracy, change)
        self.nonlinear_iterations += self.iteration.sweeps - before
        if error is None:
            pair[:] = restart
            with np.errstate(all="ignore"):
                error = self.newton(rhs, pair)
        return error

    def newton(self, rhs: ndarray, pair: ndarray) -> float:
        """Newton's method, with halved steps where the residual would grow.

        Where the Jacobian is indefinite that can stall. Its diagonal is then raised, which
        turns the iteration into steps in a pseudo-time, until the residual has fallen again.
        """
        length = self.space.length
        residual = self._residual(self._remainder, rhs, pair)
        stalled_at = 0.0
        for _ in range(_MAX_NEWTON_STEPS):
            before = length(residual)
            if not np.isfinite(before):
                raise SolveError("the state blows up")
            self.newton_steps += 1
            self.nonlinear_iterations += 1
            is_stalled = before > stalled_at > 0
            damping = self._definite_damping(pair[0]) if is_stalled else 0.0
            update = np.zeros_like(pair)
            self.solve_linear(pair[0], residual, update, _NEWTON_SYSTEM, damping=damping)
            if not is_stalled and length(update) <= 1e-9 * length(pair):
                pair += update
                residual = self._residual(self._remainder, rhs, pair)
                if self._is_small(residual, pair[0], rhs, pair, FULL):
                    return _NEWTON_SYSTEM.of_solution * length(update)
                continue
            for fraction in 0.5 ** np.arange(8):
                trial = self._residual(self._remainder, rhs, pair + fraction * update)
                if length(trial) < (10 if is_stalled else 1 - 0.1 * fraction) * before:
                    break
            else:
                if not is_stalled:
                    stalled_at = 0.1 * before
                    continue
            pair += fraction * update
            residual = trial
        raise SolveError("Newton's method does not converge; a smaller time step may")

    def _definite_damping(self, y: ndarray) -> float:
        """What the diagonal lacks for the Jacobian to be positive definite."""
        lowest = horner(self.reaction.slope, y).min(initial=0.0)
        return max(largest(self.space.comm, -lowest) - 0.9 * self.rate, 0.0)

    @contextmanager
    def _factored_jacobian(self, slope: ndarray, rhs: ndarray) -> Iterator[Callable]:
        """The last resort: a factorisation of the true, coupled Jacobian."""
        space, coupling = self.space, self.reaction.coupling
        if not np.isfinite(space.length(rhs) + space.length(slope)):
            raise SolveError("the solution blows up")
        local = np.einsum("qi,cq,jq->cij", space.projection, slope, space.basis, optimize=True)
        rows = [
            [self.blocks[0].rows + cell_blocks(space, local), coupling[0] * identity(space)],
            [coupling[1] * identity(space), self.blocks[1].rows],
        ]
        blocks = [[petsc_matrix(space, block) for block in row] for row in rows]
        nest = PETSc.Mat().createNest(blocks, comm=space.comm)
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
            for handle in (ksp, matrix, nest, solution, load, *blocks[0], *blocks[1]):
                handle.destroy()
