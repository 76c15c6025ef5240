"""The smooth cost: terms over time, terms at the end, and the Tikhonov term."""

import copy

import numpy as np
from numpy import ndarray

from ..errors import InputError, TooCoarse
from ..problem.definition import Objective
from ..system.system import System
from ..unknowns.protocol import Unknowns
from .misfit import MisfitTerm
from .protocol import Term


class Cost:
    """The `running` terms are integrated over time, and the `final` ones taken at the end."""

    def __init__(
        self,
        given: Objective,
        system: System,
        unknowns: Unknowns,
        natural_species: int,
        kept: int,
        is_projected: bool,
    ) -> None:
        self._unknowns, self.omega, time = unknowns, given.tikhonov, system.steps.grid
        times = {"tracking": system.steps.quadrature_times, "terminal": [time.end]}
        misfits = {
            name: MisfitTerm(name, misfit, system, natural_species, times[name], kept, is_projected)
            for name, misfit in given.misfits.items()
        }
        self.tracking, self.terminal = misfits.get("tracking"), misfits.get("terminal")
        for row, weight in self.terminal.weights.items() if self.terminal else ():
            if not weight.is_steady:
                raise InputError(f"terminal.weight_{system.species[row]} cannot depend on t")
        self.running: list[Term] = [term for term in [self.tracking] if term and term.weights]
        self.final: list[Term] = [term for term in [self.terminal] if term and term.weights]
        if not (self.running or self.final):
            raise TooCoarse("there is no misfit: its weights are 0 on the whole mesh")
        # Of the whole cost, by each row of a state that is changed at all times.
        running = [time.end * term.stiffness for term in self.running]
        self.stiffness = np.sum(running + [term.stiffness for term in self.final], axis=0)

    def of(self, unknowns: Unknowns) -> "Cost":
        other = copy.copy(self)
        other._unknowns = unknowns
        return other

    def tikhonov(self, rows: ndarray, step: float) -> float:
        squares = np.einsum("ij,ij->j", rows, rows) @ self._unknowns.weights
        return self.omega / 2 * step * self._unknowns.total(float(squares))
