"""The solvers of a stage of the state and of its two adjoints, factored when first needed."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
from firedrake.petsc import PETSc

from ..aliases import PetscOptions
from ..errors import InputError
from ..fem.space import Space
from ..linear.choice import LinearSolver, with_solver
from ..linear.matrices import Matrix, Rows, identity
from ..linear.products import BlockMatrix
from ..parallel import largest
from ..problem.memory import Footprint
from ..problem.memory_limit import memory_limit
from ..system.system import System
from ..system.transports import Operator
from .implicit import Block, ImplicitSolver
from .levels import levels_of, mixed, slow_pulse

_MOST_LOST = 1e-3  # of a species' mean, to rounding in one step: a run of some steps is then wrong


def frozen_slope(system: System, row: int, rate: float) -> float:
    """A species' own at rest, but not far above that at the start: the rates may have a pole."""
    time, states = system.steps.times[0][0], (np.zeros(system.shape), system.initial)
    slopes = [system.rates[0].own_slope(row, time, state) for state in states]
    at_rest, at_start = np.nan_to_num(slopes, posinf=0, neginf=0)
    limit = largest(system.space.comm, at_start.max(initial=rate))
    return float(np.clip(system.space.mean(at_rest), 0, limit))


def _check_rounding(species: str, matrix: PETSc.Mat, rate: float, space: Space) -> None:
    """Only the mass and the sides hold the mean, against the rounding of all other entries."""
    ones, product = matrix.createVecs()
    ones.set(1)
    matrix.mult(ones, product)
    held = rate * space.total(space.volumes.sum()) + max(product.sum(), 0)
    if (lost := np.finfo(float).eps * matrix.getDiagonal().sum() / held) > _MOST_LOST:
        raise InputError(
            f"model.d_{species} or the flow is so large for this mesh and step that rounding would"
            f" change {species} by {min(lost, 1):.0e} of its size in each step; check their units"
            " and domain.scale, or use a smaller time.step"
        )


class StageSolvers:
    """For steps of one `length`. `shifts` has the frozen slope of each species that is not fixed,
    which is 0 if the reaction `is_split` off. Those with one operator and one shift share
    factors."""

    def __init__(self, owner: "Solvers", length: float, is_split: bool) -> None:
        system, controlled, options = owner.system, owner.controlled, owner.options
        self._system, self._space, self.options = system, system.space, dict(options)
        self.rate = rate = 1 / (system.steps.tableau.diagonal * length)
        self._slow_pulse = slow_pulse(system, rate)
        self.shifts: dict[int, float] = {}
        kinds = 0
        for operator in system.transports.operators:
            slopes = {
                row: 0.0 if is_split else frozen_slope(system, row, rate) for row in operator.rows
            }
            levels = levels_of(slopes.values(), rate)
            self.shifts |= {row: levels[slope] for row, slope in slopes.items()}
            kinds += len(set(levels.values()))
            for row in (n for n in operator.rows if n in controlled or not system.stays_zero(n)):
                for matrix in operator.matrices:
                    _check_rounding(system.species[row], matrix, rate + slopes[row], self._space)
        self.footprint = replace(owner.footprint, species=len(system.species), transports=kinds)
        self._levels = self.levels(system.transports.pulse.values.values())
        self.footprint = replace(self.footprint, levels=len(set(self._levels.values())))
        self.footprint.check(memory_limit(self._space.comm))
        self._made: dict[tuple[str, bool], ImplicitSolver] = {}
        self._is_split = is_split

    def serve(self, system: System) -> bool:
        """Whether they are those that another system would get."""
        pairs = (
            [frozen_slope(system, row, self.rate), shift] for row, shift in self.shifts.items()
        )
        return self._is_split or all(len({*levels_of(n, self.rate).values()}) == 1 for n in pairs)

    def levels(self, pulses: Iterable[float], share: float = 1.0) -> dict[float, float]:
        """For solvers that may take this share of the memory that the state's do."""
        return levels_of(pulses, self._slow_pulse, int(share * self.footprint.affordable_levels))

    def solver(self, matrices: str, *, is_unique: bool) -> ImplicitSolver:
        """On the operators' `matrices`, `transposed` or `od`. The transposes are factored on their
        own, since a transposed triangular solve takes twice as long."""
        # Which of several roots is found must not depend on the ranks, nor on the solver.
        must_be_exact = not is_unique and (self._space.comm.size > 1 or self._space.is_large)
        if (matrices, must_be_exact) not in self._made:
            self._made.pop((matrices, False), None)
            system = self._system
            is_stiff = bool(system.steps.tableau.explicit) and not self._is_split
            by_row = dict(sorted(self._blocks(matrices, must_be_exact)))
            pulses = system.transports.pulse.values
            by_pulse = {s: {row: by_row[row][s] for row in by_row} for s in set(pulses.values())}
            by_time = {time: by_pulse[pulse] for time, pulse in pulses.items()}
            solver = ImplicitSolver(self._space, len(system.species), by_time, self.rate, is_stiff)
            self._made[matrices, must_be_exact] = solver
        return self._made[matrices, must_be_exact]

    def _blocks(self, matrices: str, is_exact: bool) -> Iterator[tuple[int, dict[float, Block]]]:
        for operator in self._system.transports.operators:
            given = list(map(self._space.over_mass, getattr(operator, matrices)))
            shifts = sorted({self.shifts[row] for row in operator.rows})
            made = {shift: self._by_pulse(operator, given, shift, is_exact) for shift in shifts}
            yield from ((row, made[self.shifts[row]]) for row in operator.rows)

    def _by_pulse(
        self, operator: Operator, anchored: list[Rows], shift: float, is_exact: bool
    ) -> dict[float, Block]:
        space, shares = self._space, self._system.transports.pulse.shares
        local = (self.rate + shift) * identity(space)

        def made(transport: Rows) -> tuple[Matrix | BlockMatrix, LinearSolver]:
            return with_solver(space, transport + local, self.options, must_be_exact=is_exact)

        if not operator.is_carried:
            return dict.fromkeys(self._levels, Block(*made(anchored[0]), shift))
        levels = sorted(set(self._levels.values()))
        solvers = {level: made(mixed(shares(level), anchored)) for level in levels}
        changes = [BlockMatrix(space, space.blocks(high - low)) for low, high in pairwise(anchored)]

        def block(pulse: float, level: float) -> Block:
            # How far the pulse has come from each anchor to the next, less how far the level has.
            weights = np.cumsum(shares(level) - shares(pulse)).round(15).tolist()
            deferred = [term for term in zip(weights, changes, strict=False) if term[0]]
            return Block(*solvers[level], shift, deferred)

        return {pulse: block(pulse, level) for pulse, level in self._levels.items()}


class Solvers:
    """Those for all of a system's steps. The control acts on the `controlled` rows."""

    def __init__(
        self, system: System, controlled: list[int], options: PetscOptions, footprint: Footprint
    ) -> None:
        self.system, self.controlled = system, controlled
        self.options, self.footprint = options, footprint
        self._made: dict[tuple[float, bool], StageSolvers] = {}

    def of(self, length: float, is_split: bool) -> StageSolvers:
        if (length, is_split) not in self._made:
            self._made[length, is_split] = StageSolvers(self, length, is_split)
        return self._made[length, is_split]

    def drop_split(self) -> None:
        self._made = {key: each for key, each in self._made.items() if not key[1]}

    def serve(self, system: System) -> bool:
        """Whether they are those that another system would get."""
        own = self.system
        is_alike = system.transports is own.transports and system.species == own.species
        return is_alike and all(each.serve(system) for each in self._made.values())
