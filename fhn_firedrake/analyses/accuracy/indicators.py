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

from ...fem.nesting import Nesting
from ...stepping.horizon import Horizon
from ...stepping.transposed import Derivatives
from ...unknowns.actuation import FieldControl

Step = tuple[int, ndarray, ndarray]  # n, the coarse record on the fine mesh, and the multipliers


class _Shares:
    """Of the coarse cost less the fine one. Each rank holds its part, for the whole coarse mesh."""

    def __init__(self, coarse: Horizon, fine: Horizon, nesting: Nesting) -> None:
        self._coarse, self._fine, self._nesting = coarse, fine, nesting
        self._at_nodes = np.zeros(coarse.space.all_nodes)
        self._on_fine_nodes = np.zeros(fine.space.size)
        self._in_cells = [np.zeros(each.space.size) for each in (coarse, fine)]

    def _add_products(self, is_fine: bool, weight: ndarray | float, a: ndarray, b: ndarray) -> None:
        space = (self._fine if is_fine else self._coarse).space
        terms = (weight * space.times_mass(a) * b).reshape(math.prod(a.shape[:-1]), space.size)
        self._in_cells[is_fine] += terms.sum(axis=0)

    def add_residuals(self, steps: Iterable[Step], controls: Iterable[ndarray | None]) -> None:
        """From the last step back."""
        fine, nesting, step = self._fine, self._nesting, self._fine.time.step
        start = [(0, fine.dynamics.as_record(fine.dynamics.initial), np.empty(0))]
        for (now, before), control in zip(pairwise(chain(steps, start)), controls, strict=False):
            n, record, multipliers = now
            is_field = control is not None and isinstance(fine.actuation, FieldControl)
            residuals = fine.dynamics.residuals(n, before[1], record, None if is_field else control)
            if is_field:  # the vertex rule's error cancels within each cell
                assert control is not None and fine.control is not None
                source = nesting.refined(self._coarse.space.lumped_source(control))
                residuals[:, 0] += source
                source -= fine.space.lumped_source(fine.control[n - 1])
                self._add_products(True, step, source, multipliers[:, 0].sum(axis=0))
            loads = -step * fine.space.times_mass(residuals)
            seen = nesting.projected(multipliers)
            self._at_nodes += (nesting.restricted(loads) * seen).sum(axis=(0, 1))
            self._on_fine_nodes += (loads * (multipliers - nesting.spread(seen))).sum(axis=(0, 1))

    def _add_misfit(self, n: int | None, difference: ndarray, on_fine: ndarray) -> None:
        """Of step n, or the terminal one."""
        for is_fine, own in ((False, difference), (True, on_fine)):
            horizon, half = (self._fine, -0.5) if is_fine else (self._coarse, 0.5)
            if n is None:
                self._add_products(is_fine, half, horizon.terminal_source(own), own)
            else:
                weights = half * horizon.time.step * horizon.stage_weights[:, None, None]
                self._add_products(is_fine, weights, horizon.tracking_source(n, own), own)

    def with_misfits(self, adjoints: Iterable[ndarray]) -> Iterator[Step]:
        """Adds what the meshes' own targets and weights change, and gives the steps. A natural
        target's error arises elsewhere, and has its own residual."""
        coarse, fine, refined = self._coarse, self._fine, self._nesting.refined
        discrete, final = fine.discrete, coarse.final_difference
        if discrete.terminal.natural_at:
            self._add_misfit(None, final, refined(final))
        else:
            self._add_misfit(None, final, refined(coarse.final_state) - discrete.final_target)
        targets = repeat(0.0) if discrete.natural_steps else fine.targets(backward=True)
        steps = zip(range(fine.steps, 0, -1), coarse.differences(), targets, adjoints, strict=False)
        for n, (record, difference), target, multipliers in steps:
            record = refined(record)
            if difference is not None:
                on_fine = refined(difference) if discrete.natural_steps else record - target
                self._add_misfit(n, difference, on_fine)
            yield n, record, multipliers

    def add_control_costs(self) -> None:
        for cells, horizon, sign in zip(
            self._in_cells, (self._coarse, self._fine), (1, -1), strict=True
        ):
            control, objective, step = horizon.control, horizon.objective, horizon.time.step
            if control is not None and isinstance(horizon.actuation, FieldControl):
                squares = step * np.einsum("ij,ij->j", control, control)
                by_site = objective.sparse_in == "space"
                doses = np.sqrt(squares) if by_site else step * np.abs(control).sum(axis=0)
                density = objective.tikhonov / 2 * squares + objective.sparsity * doses
                cells += sign * horizon.actuation.weights * density

    def by_vertex(self) -> tuple[ndarray, ndarray]:
        """The shares, and the vertices of each coarse cell."""
        space, nesting = self._coarse.space, self._nesting
        at_nodes = space.total(nesting.restricted(self._on_fine_nodes) + self._at_nodes)
        in_cells = space.total(nesting.restricted(self._in_cells[1]))
        in_cells = (in_cells + space.whole(self._in_cells[0])).reshape(-1, space.corners)
        at_nodes = at_nodes.reshape(in_cells.shape) + in_cells.mean(axis=1, keepdims=True)
        vertices = space.whole(space.vertex_numbers()[0])
        return np.bincount(vertices, at_nodes.ravel()), vertices.reshape(in_cells.shape)


def _natural_sources(fine: Horizon, tracked: int, aimed_at: int) -> Iterator[ndarray]:
    """From the last of these steps back: the cost's derivative by the uncontrolled state."""
    nothing = np.zeros_like(fine.dynamics.as_record(fine.final_state))
    held, is_held = nothing[0].copy(), fine.discrete.tracking.then == "hold"
    differences = (each for _, each in fine.differences()) if tracked else repeat(None)
    for n, difference in zip(range(fine.steps, 0, -1), differences, strict=False):
        source = nothing.copy()
        if difference is not None:
            pull = fine.stage_weights[:, None, None] * fine.tracking_source(n, difference)
            if n <= tracked:
                source -= pull
            elif is_held:
                held += pull.sum(axis=0)
        if n == tracked:
            source[-1] -= held
        if n == aimed_at:
            source[-1] -= fine.terminal_source(fine.final_difference) / fine.time.step
        if n <= max(tracked, aimed_at):
            yield source


def _natural_steps(coarse: Horizon, fine: Horizon, nesting: Nesting) -> Iterator[Step]:
    """Those of the uncontrolled state, with the adjoint of its part in the targets."""
    tracked = fine.discrete.natural_steps * fine.is_tracking
    aimed_at = round((fine.discrete.terminal.natural_at or 0) / fine.time.step)
    if not (last := max(tracked, aimed_at)):
        return
    natural = coarse.reversible_sweep(last)
    coarse.discrete.start_natural(natural, 0, coarse.dynamics.initial)
    states, records = tee(map(nesting.refined, natural.backward()))
    sources = zip(states, _natural_sources(fine, tracked, aimed_at), strict=True)
    multipliers = Derivatives(fine).pulled_back(sources, np.zeros_like(fine.final_state), last)
    yield from zip(range(last, 0, -1), records, multipliers, strict=True)


def vertex_errors(
    coarse: Horizon, fine: Horizon, adjoints: Iterable[ndarray], nesting: Nesting
) -> tuple[ndarray, ndarray]:
    """Each vertex's share in the coarse cost less the fine one, and the vertices of all cells.

    The horizons are at their optima, and the adjoints are the fine one's.
    """
    assert coarse.control is not None
    shares = _Shares(coarse, fine, nesting)
    shares.add_residuals(shares.with_misfits(adjoints), coarse.control[::-1])
    shares.add_residuals(_natural_steps(coarse, fine, nesting), repeat(None))
    shares.add_control_costs()
    return shares.by_vertex()
