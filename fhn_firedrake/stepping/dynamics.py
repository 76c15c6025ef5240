"""One time step of the state, and of its linearisation."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np
from numpy import ndarray

from ..aliases import PetscOptions
from ..errors import SolveError
from ..fem.data import Data, paired, projected
from ..formulas.expressions import SPECIES
from ..linear.anderson import FULL, Accuracy
from ..parallel import check_interrupt
from ..problem.fields import Field
from ..problem.model import Model
from ..problem.time import SCHEMES, TimeGrid
from ..system.boundary import Boundary
from ..system.operators import Operators
from ..unknowns.actuation import Actuation
from .implicit import Equations
from .solvers import StageSolvers


def combine(weights: Sequence[float], arrays: Sequence[ndarray] | ndarray) -> ndarray:
    """A new array, the weighted sum of the first arrays."""
    result = weights[0] * arrays[0]
    for index in range(1, len(weights)):
        result += weights[index] * arrays[index]
    return result


@contextmanager
def naming_step(solve: str, n: int, time: TimeGrid) -> Iterator[None]:
    try:
        yield
    except SolveError as failure:
        where = f"step {n} (t = {n * time.step:g})"
        raise SolveError(f"the {solve} solve failed at {where}: {failure}") from None


class Dynamics:
    """A model's initial value and loads. Another model may lend its operators and `solvers`."""

    def __init__(
        self,
        model: Model,
        operators: Operators,
        actuation: Actuation,
        time: TimeGrid,
        options: PetscOptions,
        remembered_steps: int = 0,
        solvers: StageSolvers | None = None,
    ) -> None:
        self.model, self.operators, self.space = model, operators, operators.space
        self.actuation, self.time, self.scheme = actuation, time, SCHEMES[time.scheme]
        if len(operators.species) == 1:
            model._check_one_species()
        self.stage_times = [t for n in range(1, time.steps + 1) for t in time.stage_times(n)]
        self.initial = self.project_pair("initial", model.initial, [0.0])(0.0)
        kept = remembered_steps * self.scheme.stages
        self.source = source = self.project_pair("source", model.source, self.stage_times, kept)
        self.boundary = Boundary(model, operators, self.stage_times)
        self._is_loaded = bool(self.boundary.terms or model.source)
        boundary = paired(self.space, self.boundary.terms).remembering(kept)
        is_steady = boundary.is_steady and source.is_steady
        self._load = Data(lambda t: boundary(t) + source(t), is_steady)
        self.solvers = solvers or StageSolvers(operators, time, options, self.initial)

    def project_pair(
        self, key: str, fields: Mapping[str, Field], times: list[float], kept: int = 0
    ) -> Data:
        terms = (
            (SPECIES.index(name), projected(f"{key}.{name}", field, self.space, times, kept))
            for name, field in fields.items()
        )
        return paired(self.space, terms)

    def as_record(self, pair: ndarray) -> ndarray:
        return np.tile(pair, (self.scheme.stages, 1, 1))

    def _stages(
        self, n: int, previous: ndarray, record: ndarray, control: ndarray | None
    ) -> Iterator[tuple[int, float, ndarray]]:
        """Each stage's time and right-hand side, which needs the stages before it solved."""
        check_interrupt(self.space.comm)
        times = self.time.stage_times(n)
        sources = None if control is None else self.actuation.sources(control, times)
        for stage, base in enumerate(self.scheme.bases):
            rhs = combine([self.solvers.rate * b for b in base], [previous[-1], *record])
            if sources is not None:
                rhs[0] += sources[stage]
            yield stage, times[stage], rhs

    def step(
        self,
        n: int,
        previous: ndarray,
        record: ndarray,
        control: ndarray | None,
        accuracy: Accuracy = FULL,
        change: float = np.inf,
    ) -> float:
        """Solves step n from the guess in `record`, and returns the Euclidean error."""
        uniqueness = self.solvers.uniqueness
        if uniqueness.holds:
            error = self._step(n, previous, record, control, accuracy, change)
            if uniqueness.holds:
                return error
        record[:] = previous  # a guess must not choose among roots
        return self._step(n, previous, record, control, FULL, np.inf)

    def _step(
        self,
        n: int,
        previous: ndarray,
        record: ndarray,
        control: ndarray | None,
        accuracy: Accuracy,
        change: float,
    ) -> float:
        errors: list[float] = []
        with naming_step("state", n, self.time):
            for stage, time, rhs in self._stages(n, previous, record, control):
                restart = record[stage - 1] if stage else previous[-1]
                if self._is_loaded:
                    rhs += self._load(time)
                own = self.solvers.solve_state(time, rhs, record[stage], restart, accuracy, change)
                earlier = zip(self.scheme.bases[stage][1:], errors, strict=True)
                errors.append(own + sum(abs(weight) * error for weight, error in earlier))
        return errors[-1]

    def residuals(
        self, n: int, previous: ndarray, record: ndarray, control: ndarray | None
    ) -> ndarray:
        """What any `record` leaves of the equations of step n, as sources."""
        solver, terms, found = self.solvers.state, self.solvers.reaction.value, []
        for stage, time, rhs in self._stages(n, previous, record, control):
            found.append(
                solver.residual(Equations(terms, time, rhs + self._load(time)), record[stage])
            )
        return np.array(found)

    def tangent_step(
        self,
        n: int,
        state: ndarray,
        previous: ndarray,
        record: ndarray,
        direction: ndarray,
        accuracy: Accuracy,
    ) -> None:
        terms, solver = self.solvers.reaction.tangent, self.solvers.state
        with naming_step("tangent", n, self.time):
            for stage, time, rhs in self._stages(n, previous, record, direction):
                equations = Equations(terms, time, rhs, state[stage])
                solver.solve_linear(equations, record[stage], accuracy, np.inf)
