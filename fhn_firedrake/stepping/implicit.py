"""The equations of one implicit stage, for a pair (a, b):

    (rate + T_a) a + f(a) + coupling[0] b = r_a
    (rate + T_b + decay) b + coupling[1] a = r_b

T is transport. f is the cubic for the state, and linear for the adjoint and the tangent.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from numpy import ndarray
from numpy.polynomial import Polynomial

from ..errors import SolveError
from .anderson import Accuracy, Anderson
from .linear import MUMPS, LinearSolver, cell_blocks, identity, make_ksp, petsc_matrix
from .space import Space

_MAX_NEWTON_STEPS = 300
_NEWTON_SYSTEM = Accuracy(1e-6, 1.0, is_rough=False)


@dataclass(frozen=True)
class Reaction:
    """`slope` is f' as a polynomial in y."""

    slope: Polynomial
    coupling: tuple[float, float]
    decay: float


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
            return LinearSolver(space, transport + (rate + shift) * identity(space), options)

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

    def _iterate(
        self,
        remainder: Callable[[ndarray], ndarray],
        rhs: ndarray,
        pair: ndarray,
        accuracy: Accuracy,
        change: float,
    ) -> float | None:
        coupling = self.reaction.coupling

        def sweep(old: ndarray, new: ndarray) -> None:
            load = remainder(old[0])
            load += coupling[0] * old[1]
            self.blocks[0].solve(np.subtract(rhs[0], load, out=load), old[0], new[0])
            np.multiply(new[0], -coupling[1], out=load)
            load += rhs[1]
            self.blocks[1].solve(load, old[1], new[1])

        with np.errstate(all="ignore"):
            return self.iteration.solve(sweep, pair, accuracy, change)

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

        if self._iterate(remainder, rhs, pair, accuracy, change) is None:
            self._solve_directly(slope, rhs, pair)

    def solve_nonlinear(
        self, rhs: ndarray, pair: ndarray, restart: ndarray, accuracy: Accuracy, change: float
    ) -> float:
        """Solves from the guess in `pair`, or else from `restart`. Returns the Euclidean error."""
        before = self.iteration.sweeps
        error = self._iterate(self._remainder, rhs, pair, accuracy, change)
        self.nonlinear_iterations += self.iteration.sweeps - before
        if error is None:
            pair[:] = restart
            with np.errstate(all="ignore"):
                error = self.newton(rhs, pair)
        return error

    def _residual(self, rhs: ndarray, pair: ndarray) -> ndarray:
        (a, b), coupling = pair, self.reaction.coupling
        first = self.blocks[0].multiply(a) + self._remainder(a) + coupling[0] * b
        return rhs - [first, self.blocks[1].multiply(b) + coupling[1] * a]

    def newton(self, rhs: ndarray, pair: ndarray) -> float:
        """Newton's method, with halved steps where the residual would grow.

        Where the Jacobian is indefinite that can stall. Its diagonal is then raised, which
        turns the iteration into steps in a pseudo-time, until the residual has fallen again.
        """
        length = self.space.length
        residual = self._residual(rhs, pair)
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
                return _NEWTON_SYSTEM.of_solution * length(update)
            for fraction in 0.5 ** np.arange(8):
                trial = self._residual(rhs, pair + fraction * update)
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
        return max(-min(self.space.comm.allgather(lowest)) - 0.9 * self.rate, 0.0)

    def _solve_directly(self, slope: ndarray, rhs: ndarray, pair: ndarray) -> None:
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
        load.array_w[:] = rhs.ravel()
        ksp.solve(load, solution)
        pair[:] = solution.array_r.reshape(pair.shape)
        is_solved = ksp.getConvergedReason() > 0 and np.isfinite(space.length(pair))
        for handle in (ksp, matrix, nest, solution, load, *blocks[0], *blocks[1]):
            handle.destroy()
        if not is_solved:
            raise SolveError("the linearised equations are singular; a smaller time step may do")
