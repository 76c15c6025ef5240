"""One time step of the state, and of its linearisation."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from numpy import ndarray

from ..errors import SolveError
from ..forms.transport import dirichlet_load
from ..parallel import check_interrupt
from ..problem.definition import SPECIES, Model
from ..problem.fields import Field
from .anderson import FULL, Accuracy
from .data import Data, assembled, paired, projected
from .dirichlet import DirichletValue, dirichlet_values
from .operators import Operators


def combine(weights: Sequence[float], arrays: Any) -> ndarray:
    """A new array, the weighted sum of the first arrays."""
    result = weights[0] * arrays[0]
    for index in range(1, len(weights)):
        result += weights[index] * arrays[index]
    return result


class Dynamics:
    """A model's initial value and loads, with operators that another model may share."""

    def __init__(self, model: Model, operators: Operators, remembered_steps: int) -> None:
        self.model, self.operators = model, operators
        self.space, self.time, self.scheme = operators.space, operators.time, operators.scheme
        self.stage_times = [
            self.time.stage_time(n, stage)
            for n in range(1, self.time.steps + 1)
            for stage in range(self.scheme.stages)
        ]
        self.initial = self.project_pair("initial", model.initial, [0.0])(0.0)
        self.source = self.project_pair("source", model.source, self.stage_times)
        self._clock = fd.Constant(0.0)
        self._dirichlet = dirichlet_values(model, operators.topology, self._clock, self.stage_times)
        terms = [*self._dirichlet_terms()]
        self._is_loaded = bool(terms or model.source)
        boundary = paired(self.space, terms)
        source = self.source
        load = Data(lambda t: boundary(t) + source(t), boundary.is_steady and source.is_steady)
        self._load = load.remembering(remembered_steps * self.scheme.stages)

    def project_pair(self, key: str, fields: Mapping[str, Field], times: list[float]) -> Data:
        terms = (
            (SPECIES.index(name), projected(f"{key}.{name}", field, self.space, times))
            for name, field in fields.items()
        )
        return paired(self.space, terms)

    def dirichlet_loads(self, time: float, tests: Sequence[Any]) -> Iterator[Any]:
        """As forms with a Constant of their own for the time, since a tape records no change."""
        now = {self._clock: fd.Constant(time)}
        for each in self._dirichlet:
            yield ufl.replace(self._dirichlet_load(each, tests[each.species]), now)

    def _dirichlet_load(self, given: DirichletValue, test: Any) -> Any:
        transport = self.operators.transports[given.species]
        return dirichlet_load(transport, given.facets, given.value, test)

    def _dirichlet_terms(self) -> Iterator[tuple[int, Data]]:
        test = fd.TestFunction(self.space.functions)
        for each in self._dirichlet:
            data = assembled(self.space, self._dirichlet_load(each, test), self._clock)
            yield each.species, data.checked(each.key, self.space, self.stage_times)

    def as_record(self, pair: ndarray) -> ndarray:
        return np.tile(pair, (self.scheme.stages, 1, 1))

    def _stages(
        self, previous: ndarray, record: ndarray, control: ndarray | None
    ) -> Iterator[tuple[int, ndarray]]:
        """Each stage's right-hand side, which needs the stages before it to be solved."""
        check_interrupt(self.space.comm)
        source = None if control is None else self.space.lumped_source(control)
        for stage, base in enumerate(self.scheme.bases):
            rhs = combine([self.operators.rate * b for b in base], [previous[-1], *record])
            if source is not None:
                rhs[0] += source
            yield stage, rhs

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
        error = 0.0
        for stage, rhs in self._stages(previous, record, control):
            if self._is_loaded:
                rhs += self._load(self.time.stage_time(n, stage))
            restart = record[stage - 1] if stage else previous[-1]
            try:
                error += self.operators.state.solve_nonlinear(
                    rhs, record[stage], restart, accuracy, change
                )
            except SolveError as failure:
                where = f"step {n} (t = {n * self.time.step:g})"
                raise SolveError(f"the state solve failed at {where}: {failure}") from None
        return error

    def tangent_step(
        self,
        state: ndarray,
        previous: ndarray,
        record: ndarray,
        direction: ndarray,
        accuracy: Accuracy,
    ) -> None:
        for stage, rhs in self._stages(previous, record, direction):
            self.operators.state.solve_linear(state[stage, 0], rhs, record[stage], accuracy, np.inf)
