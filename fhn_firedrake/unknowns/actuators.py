"""The second kind of control: an amplitude for each actuator."""

from collections.abc import Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import scipy.sparse as sparse
import ufl
from numpy import ndarray
from ufl.classes import Expr

from ..errors import InputError
from ..fem.data import in_time
from ..fem.space import Space
from ..forms.cost import tikhonov
from ..linear.layout import Summable
from ..problem.actuators import limits_of
from ..problem.definition import ControlProblem
from ..system.operators import Operators
from .box import region_nodes
from .shapes import shape_of


@dataclass(frozen=True, eq=False)
class Site:
    """What a picture shows of an actuator: its bounds in each step, and where it is.

    `simplices` has the corners of cells, or on a side of facets. Only rank 0 need hold any.
    """

    lower: ndarray
    upper: ndarray
    simplices: ndarray

    @property
    def is_on_side(self) -> bool:
        return self.simplices.shape[1] == self.simplices.shape[2]


def _amplitude_space(size: int) -> fd.FunctionSpace:
    """Firedrake's real space has one value. This is its like: a unit cell for each actuator, on a
    mesh that every rank has to itself."""
    return fd.FunctionSpace(fd.IntervalMesh(size, float(size), comm=fd.COMM_SELF), "DG", 0)


def _limits(problem: ControlProblem, space: Space) -> ndarray:
    """By end, step and actuator."""
    times, default = problem.time.times[1:], (problem.bounds.lower, problem.bounds.upper)
    limits = np.empty((2, len(times), len(problem.actuators)))
    known: dict[str, ndarray] = {}
    for column, (name, actuator) in enumerate(problem.actuators.items()):
        keys = []
        for end, (key, given) in enumerate(limits_of(name, actuator, default)):
            if key not in known:
                known[key] = in_time(key, given, space, times)
            limits[end, :, column] = known[key]
            keys.append(key)
        if (is_crossed := known[keys[0]] > known[keys[1]]).any():
            raise InputError(f"{keys[0]} is above {keys[1]} at t = {times[is_crossed.argmax()]:g}")
    return limits


class Actuators:
    """Every rank holds all amplitudes, and its own part of the shapes' supports."""

    description = "that of the functional's controls, with a value for each actuator"

    def __init__(self, problem: ControlProblem, operators: Operators) -> None:
        self._problem, self._space = problem, operators.space
        self.names, self.size = list(problem.actuators), len(problem.actuators)
        self.weights, self.functions = np.ones(self.size), _amplitude_space(self.size)
        self._limits = _limits(problem, self._space)
        region = problem.bounds.region
        nodes = None if region is None else region_nodes(self._space, region)
        self._shapes = [
            shape_of(name, actuator, operators, nodes)
            for name, actuator in problem.actuators.items()
        ]
        # A pulse changes what the flow carries in from a side, so that has a row for each anchor.
        self._pulse = operators.pulse
        sources = sparse.vstack([shape.source for shape in self._shapes], format="csr")
        counts = [shape.source.shape[0] for shape in self._shapes]
        self._owners = np.repeat(np.arange(self.size), counts)
        self._is_pulsed = np.repeat(np.greater(counts, 1), counts)
        self._spreading, self._loads = sources.T, sources @ self._space.mass
        self._is_inside = np.array([not shape.is_on_side for shape in self._shapes])

    def sites(self) -> dict[str, Site]:
        lower, upper = self._limits
        return {
            name: Site(lower[:, i], upper[:, i], self._space.gather(self._shapes[i].site))
            for i, name in enumerate(self.names)
        }

    def total(self, local: Summable) -> Summable:
        """Rank 0's, so that all ranks decide alike however they round."""
        return local if self._space.comm.size == 1 else self._space.comm.bcast(local)

    def limits(self, first: int, steps: int) -> list[ndarray | float]:
        return list(self._limits[:, first : first + steps])

    def _shares(self, time: float) -> ndarray:
        shares, count = np.ones(len(self._owners)), np.count_nonzero(self._is_pulsed)
        shares[self._is_pulsed] = np.resize(self._pulse.shares(self._pulse.values[time]), count)
        return shares

    def sources(self, row: ndarray, times: Sequence[float]) -> Sequence[ndarray]:
        if not self._is_pulsed.any():
            return [self._spreading @ row] * len(times)
        return [self._spreading @ (row[self._owners] * self._shares(time)) for time in times]

    def gradient(self, adjoints: ndarray, times: Sequence[float]) -> ndarray:
        if not self._is_pulsed.any():
            return self._space.total(self._loads @ adjoints.sum(axis=0))
        stages = zip(adjoints, times, strict=True)
        by_row = np.sum([self._shares(time) * (self._loads @ p) for p, time in stages], axis=0)
        return self._space.total(np.bincount(self._owners, by_row))

    def field(self, row: ndarray) -> ndarray:
        return self._spreading @ (row * self._is_inside)[self._owners]

    def function(self, row: ndarray) -> fd.Function:
        return fd.Function(self.functions, val=row)

    def random(self, steps: int) -> ndarray:
        return np.random.default_rng(0).standard_normal((steps, self.size))

    def carried(self, rows: ndarray, source: Space) -> ndarray:
        return rows

    def under(self, operators: Operators) -> "Actuators":
        return self if self._is_inside.all() else Actuators(self._problem, operators)

    def unknowns(self, row: ndarray) -> list[fd.Function]:
        reals = fd.FunctionSpace(self._space.mesh, "R", 0)
        return [fd.Function(reals, val=amplitude) for amplitude in row]

    def load(self, unknowns: Sequence[fd.Function], w: Expr, time: float) -> ufl.Form:
        terms, pulse = zip(unknowns, self._shapes, strict=True), self._pulse.values[time]
        return sum(shape.load(a * w, pulse) for a, shape in terms)

    def tikhonov(self, weight: Expr, unknowns: Sequence[fd.Function]) -> ufl.Form:
        space = self._space
        volume = fd.Constant(space.total(space.volumes.sum()))
        return sum(tikhonov(space.mesh, weight / volume, amplitude) for amplitude in unknowns)
