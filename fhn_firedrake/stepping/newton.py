"""Newton's method for a stage whose reaction is too stiff for the sweeps alone."""

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from ..errors import SolveError
from ..linear.anderson import Accuracy
from ..linear.pointwise import dense_groups
from ..parallel import largest
from ..system.system import System
from .implicit import Equations, ImplicitSolver


@dataclass(frozen=True)
class Newton:
    """Steps are halved where the residual would grow. Where the Jacobian is indefinite that can
    stall. Pseudo-transient continuation (Kelley and Keyes 1998) then raises its diagonal, until the
    residual has fallen again. No step goes through a pole of the rates."""

    system: System
    solver: ImplicitSolver
    most_steps: int = 300  # from far off, a cubic's root comes only a third nearer in each
    linear: Accuracy = Accuracy(1e-6, 1.0)  # enough for the last step to square the error
    settled: float = 1e-9  # of the state: after such a step, only rounding is left
    armijo: float = 0.1  # the share of the linear decrease that a step must give
    halvings: int = 8  # a shorter step is a stall
    halvings_at_a_pole: int = 25  # a state that needs more is falling into it
    recovery: float = 0.1  # of the residual at a stall: where damping ends
    growth: float = 10.0  # by which the residual may rise in one step of pseudo-time
    margin: float = 0.1  # of the rate: the least eigenvalue that damping leaves

    def _damping(self, time: float, state: ndarray) -> float:
        """What the diagonal lacks for the Jacobian's eigenvalues to be positive at each point."""
        entries = self.system.rates[0].jacobian(time, state).items()
        own = {place: np.nan_to_num(x) for place, x in entries if place[1] < self.solver.species}
        lowest = (np.linalg.eigvals(each).real.min(initial=0) for *_, each in dense_groups(own))
        lacking = largest(self.system.space.comm, -min(lowest, default=0.0))
        return max(lacking - (1 - self.margin) * self.solver.rate, 0.0)

    def _short_of_poles(self, time: float, state: ndarray, update: ndarray) -> float:
        for share in 0.5 ** np.arange(self.halvings_at_a_pole):
            if not self.system.crosses_a_pole(time, state, state + share * update):
                return share
        raise SolveError(
            "the state runs into a division by 0 in a rate; a smaller time step or a finer mesh may"
            " do, unless the state must go there"
        )

    def solve(self, equations: Equations, state: ndarray) -> tuple[ndarray, int]:
        """From the guess in `state`. Returns the errors as `Anderson` does, and the steps."""
        solver, length, time = self.solver, self.solver.layout.length, equations.time
        residual, stalled_at = solver.residual(equations, state), 0.0
        for steps in range(1, self.most_steps + 1):
            before = length(residual)
            if not np.isfinite(before):
                raise SolveError(
                    "the state blows up, or a rate is not finite there, as in a division by 0 or"
                    " the root of a negative number; a smaller time step may do"
                )
            is_stalled = before > stalled_at > 0
            linearised = Equations(self.system.tangent, time, residual, state)
            if is_stalled:
                linearised = replace(linearised, damping=self._damping(time, state))
            update = np.zeros_like(state)
            solver.solve_linear(linearised, update, self.linear, None)
            errors = np.linalg.norm(update, axis=1)
            if not is_stalled and length(update) <= self.settled * length(state[: solver.species]):
                state += update
                residual = solver.residual(equations, state)
                if solver.is_small(residual, equations, state):
                    return self.linear.of_solution * errors, steps
                continue
            update *= self._short_of_poles(time, state, update)
            for share in 0.5 ** np.arange(self.halvings):
                trial = solver.residual(equations, state + share * update)
                allowed = self.growth if is_stalled else 1 - self.armijo * share
                if length(trial) < allowed * before:
                    break
            else:
                if solver.is_small(residual, equations, state):
                    return errors, steps
                if not is_stalled:
                    stalled_at = self.recovery * before
                    continue
            state += share * update
            residual = trial
            # One species' rounding can hide another's progress, which looks like a stall.
            if is_stalled and solver.is_small(residual, equations, state):
                return errors, steps
        raise SolveError("Newton's method does not converge; a smaller time step may")
