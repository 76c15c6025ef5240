"""Newton's method for a stage whose reaction is too stiff for the sweeps alone."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from ..errors import SolveError
from ..linear.anderson import FULL, Accuracy
from ..parallel import largest
from ..system.reaction import Reaction
from .implicit import Equations, ImplicitSolver

_MAX_STEPS = 300
_SYSTEM = Accuracy(1e-6, 1.0, is_rough=False)


def _definite_damping(solver: ImplicitSolver, linearised: Equations) -> float:
    """What the diagonal lacks for the Jacobian's eigenvalues to be positive in each cell."""
    layout = solver.layout
    shifts = np.repeat([block.shift for block in solver.blocks], layout.corners)
    local = solver.cell_matrices(linearised).reshape(layout.cells, len(shifts), len(shifts))
    lowest = np.linalg.eigvals(local + np.diag(shifts)).real.min(initial=0.0)
    return max(largest(layout.comm, -lowest) - 0.9 * solver.rate, 0.0)


def _short_of_poles(reaction: Reaction, time: float, pair: ndarray, update: ndarray) -> float:
    for fraction in 0.5 ** np.arange(25):
        if not reaction.crosses_a_pole(time, pair, pair + fraction * update):
            return fraction
    raise SolveError(
        "the state runs into a division by 0 in a rate; a smaller time step or a finer mesh may do,"
        " unless the state must go there"
    )


def newton(
    solver: ImplicitSolver, equations: Equations, reaction: Reaction, pair: ndarray
) -> tuple[float, int]:
    """From the guess in `pair`. Returns the Euclidean error, and the number of steps.

    Steps are halved where the residual would grow. Where the Jacobian is indefinite that can
    stall. Its diagonal is then raised, which turns the iteration into steps in a pseudo-time,
    until the residual has fallen again. No step goes through a pole of the rates.
    """
    length = solver.layout.length
    residual, stalled_at = solver.residual(equations, pair), 0.0
    for steps in range(1, _MAX_STEPS + 1):
        before = length(residual)
        if not np.isfinite(before):
            raise SolveError(
                "the state blows up, or a rate is not finite there, as in a division by 0 or the"
                " root of a negative number; a smaller time step may do"
            )
        is_stalled = before > stalled_at > 0
        linearised = Equations(reaction.tangent, equations.time, residual, pair)
        if is_stalled:
            linearised = replace(linearised, damping=_definite_damping(solver, linearised))
        update = np.zeros_like(pair)
        solver.solve_linear(linearised, update, _SYSTEM)
        if not is_stalled and length(update) <= 1e-9 * length(pair):
            pair += update
            residual = solver.residual(equations, pair)
            if solver.is_small(residual, equations, pair, FULL):
                return _SYSTEM.of_solution * length(update), steps
            continue
        update *= _short_of_poles(reaction, equations.time, pair, update)
        for fraction in 0.5 ** np.arange(8):
            trial = solver.residual(equations, pair + fraction * update)
            if length(trial) < (10 if is_stalled else 1 - 0.1 * fraction) * before:
                break
        else:
            if solver.is_small(residual, equations, pair, FULL):
                return length(update), steps
            if not is_stalled:
                stalled_at = 0.1 * before
                continue
        pair += fraction * update
        residual = trial
        # One species' rounding can hide the other's progress, which looks like a stall.
        if is_stalled and solver.is_small(residual, equations, pair, FULL):
            return length(update), steps
    raise SolveError("Newton's method does not converge; a smaller time step may")
