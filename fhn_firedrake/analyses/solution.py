"""What a solve or a simulation gives."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from firedrake import Function
from firedrake.mesh import MeshGeometry
from numpy import ndarray

from ..aliases import Comm, Table
from ..errors import SolveError
from ..fem.histories import Histories
from ..fem.space import Space
from ..functionals.smooth import tikhonov_cost
from ..optimizers.controls import ControlSpace
from ..optimizers.sites import SiteSpace
from ..parallel import anywhere, largest
from ..problem.definition import CaseOrigin, ControlProblem
from ..stepping.horizon import Horizon
from ..unknowns.actuation import Actuation
from ..unknowns.actuators import Actuators, Site
from .advice import advice


@dataclass(eq=False, repr=False)
class Solution:
    """Fields are lists of Functions, with item n at `times[n]`, for n = 0 to N.

    `state`, `adjoint` and `uncontrolled` have them by species; `y`, `z`, `p` and `q` are the first
    two. The adjoint is an optimisation's. The run without control is kept for the first species,
    and for those that count or are controlled.

    `control[n]` acts on the step that ends at `times[n]`, and `control[0]` repeats `control[1]`.
    `p[n - 1]` is the adjoint that goes with `control[n]`. `summary` is as in summary.json.

    `actuators` maps each name to its amplitudes, which are indexed as `control` is. That is then
    the source which the actuators in the domain add up to.
    """

    summary: Table
    times: list[float]
    control: list[Function]
    state: Histories
    adjoint: Histories
    uncontrolled: Histories
    history: list[Table] = field(default_factory=list)
    problem: ControlProblem | None = None
    actuators: dict[str, ndarray] = field(default_factory=dict)
    _sites: dict[str, Site] = field(default_factory=dict)
    _origin: CaseOrigin = None  # with the case that gives this very result, if there is one

    @property
    def status(self) -> str:
        return self.summary["status"]

    @property
    def cost(self) -> float:
        return self.summary["cost"]

    @property
    def iterations(self) -> int:
        return self.summary.get("iterations", 0)

    @property
    def stationarity(self) -> float | None:
        return self.summary.get("stationarity")

    @property
    def mesh(self) -> MeshGeometry:
        return self.state.space.mesh

    def _nth(self, histories: Histories, index: int) -> list[Function]:
        """The second of a lone species is 0."""
        if index < len(histories):
            return histories[list(histories)[index]]
        return [Function(histories.space.functions) for _ in self.times] if histories else []

    @cached_property
    def y(self) -> list[Function]:
        return self._nth(self.state, 0)

    @cached_property
    def z(self) -> list[Function]:
        return self._nth(self.state, 1)

    @cached_property
    def p(self) -> list[Function]:
        return self._nth(self.adjoint, 0)

    @cached_property
    def q(self) -> list[Function]:
        return self._nth(self.adjoint, 1)

    @cached_property
    def y_uncontrolled(self) -> list[Function]:
        return self._nth(self.uncontrolled, 0)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.status}, cost {self.cost:.6e}>"


def control_space(horizon: Horizon) -> ControlSpace:
    actuation, objective, step = horizon.actuation, horizon.objective, horizon.time.step
    lower, upper = actuation.limits(horizon.window.first, horizon.steps)
    weights, sparsity = step * actuation.weights, objective.sparsity
    if sparsity and objective.sparse_in == "space":
        # The weights hold the step, and the L2 norm in time only its root.
        return SiteSpace(weights, lower, upper, sparsity / math.sqrt(step), actuation.total)
    return ControlSpace(weights, lower, upper, sparsity, actuation.total)


def cost_parts(horizon: Horizon) -> dict[str, float]:
    assert horizon.control is not None
    return {
        "tracking": horizon.tracking,
        "terminal": horizon.terminal,
        "tikhonov": tikhonov_cost(horizon),
        "sparsity": control_space(horizon).l1_cost(horizon.control),
    }


def as_functions(space: Space, name: str, rows: Iterable[ndarray]) -> list[Function]:
    return [space.function(row, name) for row in rows]


def _control_figures(actuation: Actuation, control: ndarray, comm: Comm) -> dict[str, float]:
    nonzero = actuation.total(float((control != 0).sum(axis=0) @ actuation.weights))
    whole = len(control) * actuation.total(float(actuation.weights.sum()))
    return {
        "min": 0.0 - largest(comm, -control.min(initial=np.inf)),
        "max": largest(comm, control.max(initial=-np.inf)) + 0.0,
        "nonzero_fraction": min(nonzero / whole, 1.0),
    }


def solution_at(
    horizon: Horizon, control: ndarray, status: str, meanwhile: Callable[[], object] = lambda: None
) -> Solution:
    """The state at `control`, and beside it that without one. While the horizon is at the first,
    `meanwhile` is called."""
    space, initial = horizon.space, horizon.window.state

    def states(species: slice) -> ndarray:
        rows = np.empty((horizon.steps + 1, *initial[species].shape))
        rows[0] = initial[species]
        for row, record in zip(rows[1:], horizon.states.forward(), strict=True):
            row[:] = record[-1, species]
        return rows

    if not horizon.is_at(control):
        horizon.states.forget()  # then the cost is the very one that a simulation gives
        horizon.solve(control)
    parts, pairs = cost_parts(horizon), states(slice(2))
    meanwhile()
    uncontrolled_cost, uncontrolled = None, Histories(space)
    try:
        if anywhere(space.comm, control.any()):
            horizon.solve(np.zeros_like(control))
        uncontrolled_cost = horizon.tracking + horizon.terminal
        uncontrolled = Histories(space, [("y", states(slice(1))[:, 0])])
    except SolveError:
        pass  # a control may be all that keeps the state finite
    names = horizon.dynamics.operators.species
    roles = {"diffuses": True, "moves": True, "counts": True}
    summary = {
        "species": {name: roles | {"controlled": name == "y"} for name in names},
        "units": {},
        "status": str(status),
        "cost": sum(parts.values()),
        "cost_parts": parts,
        "uncontrolled_cost": uncontrolled_cost,
        "control": {"name": "u"} | _control_figures(horizon.actuation, control, space.comm),
        "linear_solver": horizon.solvers.state.blocks[0].solver.name,
        "notes": advice(horizon.discrete.problem, horizon.dynamics),
    }
    if flow := horizon.dynamics.operators.flow_balance:
        summary["flow"] = flow
    actuation = horizon.actuation
    fields = [actuation.field(row) for row in control]
    solution = Solution(
        summary,
        horizon.time.times,
        as_functions(space, "u", [fields[0].copy(), *fields]),
        Histories(space, zip(names, pairs.swapaxes(0, 1), strict=False)),
        Histories(space),
        uncontrolled,
        problem=horizon.discrete.problem,
    )
    if isinstance(actuation, Actuators):
        columns = np.vstack([control[0], control]).T + 0.0  # without -0
        solution.actuators = dict(zip(actuation.names, columns, strict=True))
        solution._sites = actuation.sites()
        summary["actuators_off"] = [n for n, doses in solution.actuators.items() if not doses.any()]
    return solution
