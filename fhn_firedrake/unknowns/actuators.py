"""The control as an amplitude for each actuator."""

from collections.abc import Iterator, Sequence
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
from ..fem.transfer import Transfer
from ..forms.integrals import tikhonov
from ..forms.nodes import Number
from ..linear.layout import Summable
from ..problem.actuators import limits_of
from ..problem.definition import ControlProblem
from ..system.system import System
from .field import region_nodes
from .shapes import Shape, shape_of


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

    def __init__(self, problem: ControlProblem, system: System, shown_on: Space) -> None:
        self._space = space = system.space
        self._pulse, self._transfer = system.transports.pulse, Transfer(shown_on, space)
        self.names, self.size = list(problem.actuators), len(problem.actuators)
        self.weights, self.functions = np.ones(self.size), _amplitude_space(self.size)
        self._limits, self._inputs = _limits(problem, space), system.inputs
        region = problem.bounds.region
        nodes = None if region is None else region_nodes(space, region)
        self._shapes = shapes = [
            shape_of(name, actuator, system, nodes) for name, actuator in problem.actuators.items()
        ]
        self.rows = sorted({row for shape in shapes for row in shape.gains})

        def on_rows(shape: Shape) -> sparse.csr_array:
            gains = sparse.csr_array([[shape.gains.get(row, 0.0) for row in self.rows]])
            return sparse.kron(gains, shape.source, format="csr")

        # A pulse changes what the flow carries in from a side, so that has a line for each anchor.
        counts = [shape.source.shape[0] for shape in shapes]
        self._owners = np.repeat(np.arange(self.size), counts)
        self._is_pulsed = np.repeat(np.greater(counts, 1), counts)
        self.varies = bool(self._is_pulsed.any())
        sources = sparse.vstack(list(map(on_rows, shapes)), format="csr")
        mass = sparse.kron(sparse.eye_array(len(self.rows)), space.mass, format="csr")
        self._spreading, self._loads = sources.T, sources @ mass
        inside = [shape.source[:1] * (not shape.is_on_side) for shape in shapes]
        self._fields = sparse.vstack(inside, format="csr").T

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
        shares, pulse = np.ones(len(self._owners)), self._pulse
        if count := np.count_nonzero(self._is_pulsed):
            shares[self._is_pulsed] = np.resize(pulse.shares(pulse.values[time]), count)
        return shares

    def sources(self, row: int) -> sparse.csr_array:
        """What each adds to this row at the amplitude 1, under a middling pulse."""
        lines = [(shape.gains.get(row, 0.0), shape.source) for shape in self._shapes]
        means = [sparse.csr_array([[gain / n.shape[0]] * n.shape[0]]) @ n for gain, n in lines]
        return sparse.vstack(means, format="csr")

    def add_source(self, rhs: ndarray, row: ndarray, time: float) -> None:
        sources = self._spreading @ (row[self._owners] * self._shares(time))
        rhs[self.rows] += sources.reshape(len(self.rows), self._space.size)

    def gradient(self, adjoint: ndarray, time: float) -> ndarray:
        by_line = self._shares(time) * (self._loads @ adjoint[self.rows].ravel())
        return self._space.total(np.bincount(self._owners, by_line))

    def field(self, row: ndarray) -> ndarray:
        return self._transfer.projected(self._fields @ row)

    def function(self, row: ndarray) -> fd.Function:
        return fd.Function(self.functions, val=row)

    def random(self, steps: int) -> ndarray:
        return np.random.default_rng(0).standard_normal((steps, self.size))

    def carried(self, rows: ndarray, source: Space) -> ndarray:
        return rows

    def coefficients(self, row: ndarray) -> list[fd.Function]:
        reals = fd.FunctionSpace(self._space.mesh, "R", 0)
        return [fd.Function(reals, val=amplitude) for amplitude in row]

    def on_state_mesh(self, coefficients: list[fd.Function]) -> list[fd.Function]:
        return coefficients

    def input(self, coefficients: Sequence[fd.Function]) -> Expr:
        return sum(
            amplitude * self._space.function(shape.source.toarray()[0])
            for amplitude, shape in zip(coefficients, self._shapes, strict=True)
            if shape.gains.keys() & self._inputs
        )

    def loads(
        self, coefficients: Sequence[fd.Function], tests: Sequence[Expr], time: float
    ) -> Iterator[ufl.Form]:
        for amplitude, shape in zip(coefficients, self._shapes, strict=True):
            for row in sorted(shape.gains.keys() - self._inputs):
                test = Number(shape.gains[row]) * amplitude * tests[row]
                yield shape.load(test, self._pulse.values[time])

    def tikhonov(self, weight: Expr, coefficients: Sequence[fd.Function]) -> ufl.Form:
        space = self._space
        volume = fd.Constant(space.total(space.volumes.sum()))
        return sum(tikhonov(space.mesh, weight / volume, amplitude) for amplitude in coefficients)
