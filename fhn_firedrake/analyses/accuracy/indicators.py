"""Where in the mesh the cost's error arises, by the dual-weighted residual.

The coarse solution is put into the equations of a finer mesh, and what it leaves is weighted by the
adjoint there. Terms on facets cancel between neighbouring cells, so the shares are summed at the
vertices, by the hat functions. Everything is summed over time.
"""

import math
from collections.abc import Iterable, Iterator
from itertools import chain, pairwise, repeat, tee

import numpy as np
from numpy import ndarray

from ...fem.transfer import Transfer
from ...objective.protocol import Moment
from ...stepping.horizon import Horizon, Step
from ...stepping.transposed import Derivatives, Source
from ...unknowns.field import FieldControl
from .changes import weighted

Weighed = tuple[int, ndarray, ndarray]  # n, the coarse record on the fine mesh, the multipliers


class _Shares:
    """Of the coarse cost less the fine one. Each rank holds its part, for the whole coarse mesh."""

    def __init__(self, coarse: Horizon, fine: Horizon, transfer: Transfer) -> None:
        self._coarse, self._fine, self._transfer = coarse, fine, transfer
        self._at_nodes = np.zeros(coarse.space.all_nodes)
        self._on_fine_nodes = np.zeros(fine.space.size)
        self._in_cells = [np.zeros(each.space.size) for each in (coarse, fine)]

    def _add_products(self, is_fine: bool, weight: ndarray | float, a: ndarray, b: ndarray) -> None:
        space = (self._fine if is_fine else self._coarse).space
        terms = (weight * space.times_mass(a) * b).reshape(math.prod(a.shape[:-1]), space.size)
        self._in_cells[is_fine] += terms.sum(axis=0)

    def add_residuals(self, steps: Iterable[Weighed], controls: Iterable[ndarray | None]) -> None:
        """From the last step back."""
        fine, transfer, step = self._fine, self._transfer, self._fine.time.step
        dynamics, system = fine.discrete.dynamics, fine.discrete.system
        start = [(0, dynamics.as_record(system.initial), np.empty(0))]
        for (now, before), control in zip(pairwise(chain(steps, start)), controls, strict=False):
            n, record, multipliers = now
            is_field = control is not None and isinstance(fine.discrete.unknowns, FieldControl)
            residuals = dynamics.residuals(n, before[1], record, None if is_field else control)
            if is_field:  # the vertex rule's error cancels within each cell
                assert control is not None and fine.control is not None
                source = transfer(self._coarse.space.lumped_source(control))
                excess = source - fine.space.lumped_source(fine.control[n - 1])
                for row, gain in system.kinetics.gains.items():
                    residuals[:, row] += gain * source
                    self._add_products(True, gain * step, excess, multipliers[:, row].sum(axis=0))
            loads = -step * fine.space.times_mass(residuals)
            seen = transfer.projected(multipliers)
            self._at_nodes += (transfer.transposed(loads) * seen).sum(axis=(0, 1))
            self._on_fine_nodes += (loads * (multipliers - transfer.of_whole(seen))).sum(
                axis=(0, 1)
            )

    def _add_misfit(self, name: str, weight: float, at: Moment, natural: ndarray | None) -> None:
        """Of the coarse state, on both meshes. Where the natural target is solved for, its error
        arises elsewhere, and has its own residual. Else it is `natural`."""
        coarse, fine = (getattr(each.discrete.cost, name) for each in (self._coarse, self._fine))
        if not coarse:
            return
        given, difference = self._fine.discrete.natural, coarse.differences(at)
        if given.final_step if name == "terminal" else given.steps:
            on_fine = self._transfer(difference)
        else:
            on_fine = fine.differences(Moment(at.time, self._transfer(at.state), natural))
        self._add_products(False, weight / 2, weighted(coarse, at, difference), difference)
        self._add_products(True, -weight / 2, weighted(fine, at, on_fine), on_fine)

    def with_misfits(self, adjoints: Iterable[ndarray]) -> Iterator[Weighed]:
        """Adds what the meshes' own targets and weights change, and gives the steps."""
        coarse, time, held = self._coarse, self._fine.time, self._fine.discrete.natural.held
        self._add_misfit("terminal", 1.0, coarse.end, self._fine.end.natural)
        for step, multipliers in zip(coarse.backward(), adjoints, strict=False):
            for at, weight in zip(step.stages, time.tableau.b, strict=True):
                self._add_misfit(
                    "tracking", time.step * weight, at, None if held is None else held[0]
                )
            yield step.n, self._transfer(step.record), multipliers

    def add_control_costs(self) -> None:
        for cells, horizon, sign in zip(
            self._in_cells, (self._coarse, self._fine), (1, -1), strict=True
        ):
            control, objective, step = (
                horizon.control,
                horizon.discrete.problem.objective,
                horizon.time.step,
            )
            if control is not None and isinstance(horizon.discrete.unknowns, FieldControl):
                squares = step * np.einsum("ij,ij->j", control, control)
                by_site = objective.sparse_in == "space"
                doses = np.sqrt(squares) if by_site else step * np.abs(control).sum(axis=0)
                density = objective.tikhonov / 2 * squares + objective.sparsity * doses
                cells += sign * horizon.discrete.unknowns.weights * density

    def by_vertex(self) -> tuple[ndarray, ndarray]:
        """The shares, and the vertices of each coarse cell."""
        space, transfer = self._coarse.space, self._transfer
        at_nodes = space.total(transfer.transposed(self._on_fine_nodes) + self._at_nodes)
        in_cells = space.total(transfer.transposed(self._in_cells[1]))
        in_cells = (in_cells + space.whole(self._in_cells[0])).reshape(-1, space.corners)
        at_nodes = at_nodes.reshape(in_cells.shape) + in_cells.mean(axis=1, keepdims=True)
        vertices = space.whole(space.vertex_numbers()[0])
        return np.bincount(vertices, at_nodes.ravel()), vertices.reshape(in_cells.shape)


def _natural_sources(fine: Horizon, tracked: int, aimed_at: int) -> Iterator[ndarray]:
    """From the last of these steps back: the cost's derivative by the uncontrolled state."""
    discrete, held = fine.discrete, np.zeros_like(fine.end.state)
    steps = fine.backward() if tracked else repeat(None)
    for n, step in zip(range(fine.steps, 0, -1), steps, strict=False):
        source = discrete.dynamics.as_record(np.zeros_like(held))
        for stage, at in enumerate(step.stages if step else ()):
            for term in discrete.cost.running if n <= tracked or discrete.natural.is_held else ():
                pulled = source[stage] if n <= tracked else held
                term.add_derivative(pulled, at, -fine.time.tableau.b[stage])
        if n == tracked:
            source[-1] += held
        if n == aimed_at:
            source[-1] -= fine.final_derivative() / fine.time.step
        if n <= max(tracked, aimed_at):
            yield source


def _natural_steps(coarse: Horizon, fine: Horizon, transfer: Transfer) -> Iterator[Weighed]:
    """Those of the uncontrolled state, with the adjoint of its part in the targets."""
    given = coarse.discrete.natural
    tracked, aimed_at = given.steps * bool(fine.discrete.cost.running), given.final_step or 0
    if not (last := max(tracked, aimed_at)):
        return

    def source(n: int, record: ndarray, pull: ndarray) -> Source:
        step = Step(n, fine.time.stage_times(n), record, None)
        return step, lambda stage, rhs: np.add(rhs, pull[stage], out=rhs)

    natural = given.start(coarse.reversible_sweep(last), 0, given.initial)
    states, records = tee(map(transfer, natural.backward()))
    sources = map(source, range(last, 0, -1), states, _natural_sources(fine, tracked, aimed_at))
    multipliers = Derivatives(fine).pulled_back(sources, np.zeros_like(fine.end.state), last)
    yield from zip(range(last, 0, -1), records, multipliers, strict=True)


def vertex_errors(
    coarse: Horizon, fine: Horizon, adjoints: Iterable[ndarray], transfer: Transfer
) -> tuple[ndarray, ndarray]:
    """Each vertex's share in the coarse cost less the fine one, and the vertices of all cells.

    The horizons are at their optima, and the adjoints are the fine one's.
    """
    assert coarse.control is not None
    shares = _Shares(coarse, fine, transfer)
    shares.add_residuals(shares.with_misfits(adjoints), coarse.control[::-1])
    shares.add_residuals(_natural_steps(coarse, fine, transfer), repeat(None))
    shares.add_control_costs()
    return shares.by_vertex()
