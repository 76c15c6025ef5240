"""The model as an expert would tune it in Firedrake.

There is no tape. The linear terms are assembled and factored once, and those factors serve every
iteration of the state, the tangent and the hand-written adjoints. Only the cubic is assembled
again, by assemblers that are built once. Each step starts from the last trajectory, and stops
where Firedrake's Newton method would, at a relative residual of 1e-8.
"""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc
from numpy import ndarray
from plain import Channel, dx

from fhn_firedrake.problem.definition import ControlProblem


def _factored(matrix: Any) -> Any:
    factors = PETSc.PC().create(matrix.comm)
    factors.setOperators(matrix)
    factors.setType("lu")
    factors.setFactorOrdering("amd")
    factors.setUp()
    return factors


class TunedFunctional:
    """A state is one array, with y in its first half."""

    def __init__(self, problem: ControlProblem) -> None:
        channel = Channel(problem)
        self.time, self.objective, self.size = problem.time, problem.objective, channel.space.size
        self.weights = channel.space.vertex_weights
        scalars, pairs = channel.space.functions, channel.pairs
        trials = fd.TrialFunctions(pairs)
        matrix, load = fd.system(channel.linear_terms(*trials) + channel.coupling(*trials))
        mass = fd.inner(fd.TrialFunction(pairs), fd.TestFunction(pairs)) * dx
        matrix, self.mass = (fd.assemble(form, mat_type="aij").petscmat for form in (matrix, mass))
        self.ahead, self.back = _factored(matrix), _factored(matrix.transpose(PETSc.Mat()))
        self.inlet = np.concatenate(fd.assemble(load).dat.data_ro)
        self.vectors = matrix.createVecs()

        self.fields, self.out = (
            [fd.Function(scalars) for _ in range(3)],
            fd.Cofunction(scalars.dual()),
        )
        y, a, b = fd.variable(self.fields[0]), *self.fields[1:]
        slope, w = fd.diff(channel.cubic(y), y), fd.TestFunction(scalars)
        self.cubic, self.slope, self.bend = (
            get_assembler(term * w * dx)
            for term in (channel.cubic(y), slope * a, fd.diff(slope, y) * a * b)
        )
        self.start = np.concatenate(channel.start.dat.data_ro)
        self.states, self.adjoints, self.targets = np.zeros((3, self.time.steps, 2 * self.size))
        natural = self.states[: channel.natural_steps]
        self._march(natural, np.zeros((len(natural), self.size)))
        self.misfit_weights = np.zeros(self.time.steps)
        if self.objective.tracking:
            self.targets[: len(natural)], self.misfit_weights[:] = natural, 1
        else:
            self.targets[-1], self.misfit_weights[-1] = natural[-1], 1 / self.time.step

    def _apply(self, operation: Any, values: ndarray) -> ndarray:
        self.vectors[0].array_w[:] = values
        operation(*self.vectors)
        return self.vectors[1].array_r.copy()

    def _assembled(self, assembler: Any, *states: ndarray) -> ndarray:
        for field, state in zip(self.fields, states, strict=False):
            field.dat.data_wo[:] = state[: self.size]
        return assembler.assemble(tensor=self.out).dat.data_ro.copy()

    def _solve(self, factors: Any, rhs: ndarray, x: ndarray, *terms: Any) -> None:
        """Improves `x`. After a solve, the residual is the change in the assembled term."""
        term, goal = self._assembled(*terms, x), 1e-8 * np.linalg.norm(rhs)
        for _ in range(200):
            load = rhs.copy()
            load[: self.size] -= term
            x[:] = self._apply(factors.apply, load)
            before, term = term, self._assembled(*terms, x)
            if np.linalg.norm(term - before) <= goal:
                return
        raise RuntimeError("the iteration does not converge")

    def _march(self, states: ndarray, control: ndarray, about: ndarray | None = None) -> None:
        """The state, or with `about` its tangent there."""
        old = self.start if about is None else 0 * self.start
        for n, (state, u) in enumerate(zip(states, control, strict=True)):
            rhs = self._apply(self.mass.mult, old) / self.time.step + self.inlet * (about is None)
            rhs[: self.size] += self.weights * u
            if not state.any():
                state[:] = old
            terms = (self.cubic,) if about is None else (self.slope, about[n])
            self._solve(self.ahead, rhs, state, *terms)
            old = state

    def _march_back(self, adjoints: ndarray, sources: ndarray) -> ndarray:
        later = 0 * self.start
        for n in reversed(range(self.time.steps)):
            rhs = self._apply(self.mass.mult, later) / self.time.step + sources[n]
            self._solve(self.back, rhs, adjoints[n], self.slope, self.states[n])
            later = adjoints[n]
        return adjoints[:, : self.size]

    def _weighted(self, states: ndarray) -> ndarray:
        rows = zip(self.misfit_weights, states, strict=True)
        return np.array([weight * self._apply(self.mass.mult, row) for weight, row in rows])

    def value(self, control: ndarray) -> float:
        self.control = control
        self._march(self.states, control)
        self.sources = self._weighted(differences := self.states - self.targets)
        tikhonov = self.objective.tikhonov * (control**2 @ self.weights).sum()
        return self.time.step / 2 * (np.vdot(self.sources, differences) + tikhonov)

    def gradient(self) -> ndarray:
        return (
            self._march_back(self.adjoints, self.sources) + self.objective.tikhonov * self.control
        )

    def hessian_action(self, direction: ndarray) -> ndarray:
        self._march(tangents := np.zeros_like(self.states), direction, self.states)
        sources = self._weighted(tangents)
        for source, *fields in zip(sources, self.states, tangents, self.adjoints, strict=True):
            source[: self.size] -= self._assembled(self.bend, *fields)
        return self._march_back(0 * tangents, sources) + self.objective.tikhonov * direction
