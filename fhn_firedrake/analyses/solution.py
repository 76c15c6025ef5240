"""What a solve or a simulation gives."""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from firedrake import Function
from firedrake.mesh import MeshGeometry
from numpy import ndarray

from ..adaptivity.runs import Run, observed
from ..adaptivity.signs import never_negative
from ..aliases import Comm, Table
from ..errors import SolveError
from ..fem.histories import Histories
from ..parallel import largest
from ..problem.definition import CaseOrigin, ControlProblem
from ..stepping.discrete import Discrete
from ..stepping.horizon import Horizon
from ..unknowns.actuators import Actuators, Site
from ..unknowns.protocol import Unknowns
from .advice import advice


def _of_species(part: str, index: int) -> "cached_property[list[Function]]":
    """The second of a lone species is 0."""

    def functions(solution: "Solution") -> list[Function]:
        if index < len(histories := getattr(solution, part)):
            return histories[list(histories)[index]]
        return [Function(histories.space.functions) for _ in solution.times] if histories else []

    return cached_property(functions)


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
    _resolution: bytes = b""  # on rank 0, as packed, if "auto" has chosen it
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

    y, z = _of_species("state", 0), _of_species("state", 1)
    p, q = _of_species("adjoint", 0), _of_species("adjoint", 1)
    y_uncontrolled = _of_species("uncontrolled", 0)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.status}, cost {self.cost:.6e}>"


def species_roles(discrete: Discrete) -> dict[str, dict[str, bool]]:
    system, rows = discrete.system, set(discrete.unknowns.rows)
    # The control's name in a rate makes that species a controlled one.
    rows |= {i for i, j in system.kinetics.jacobian if j in system.inputs and j in rows}
    roles = {}
    for row, name in enumerate(system.species):
        operator = system.transports.of.get(row)
        roles[name] = {
            "diffuses": bool(operator and operator.diffusion.mean > 0),
            "moves": bool(operator and operator.is_carried),
            "counts": bool(discrete.cost.stiffness[row] > 0),
            "controlled": row in rows,
        }
    return roles


def of_interest(roles: Table) -> list[str]:
    return [name for name, role in roles.items() if role["counts"] or role["controlled"]]


def _control_figures(unknowns: Unknowns, control: ndarray, comm: Comm) -> dict[str, float]:
    nonzero = unknowns.total(float((control != 0).sum(axis=0) @ unknowns.weights))
    whole = len(control) * unknowns.total(float(unknowns.weights.sum()))
    return {
        "min": 0.0 - largest(comm, -control.min(initial=np.inf)),
        "max": largest(comm, control.max(initial=-np.inf)) + 0.0,
        "nonzero_fraction": min(nonzero / whole, 1.0),
    }


def _histories(run: Run, discrete: Discrete, control: ndarray, names: list[str]) -> Histories:
    """A projection overshoots at a layer that is thinner than a cell, so each is limited to the
    range that the state itself had, and to 0 if its equations keep it above that."""
    space, rows = discrete.case_space, list(map(discrete.system.species.index, names))
    states = run.states[rows]
    if run.ranges is not None:
        ranges = np.array(space.comm.allgather(run.ranges[rows]))
        lowest, highest = ranges[..., 0].min(axis=0), ranges[..., 1].max(axis=0)
        is_positive = np.isin(names, list(never_negative(discrete, control)))
        lowest[is_positive] = np.maximum(lowest[is_positive], 0)
        for place in np.ndindex(lowest.shape):
            states[place] = space.limited(states[place], lowest[place], highest[place])
    return Histories(space, zip(names, states, strict=True))


def without_control(horizon: Horizon) -> Run | None:
    with suppress(SolveError):  # a control may be all that keeps the state finite
        return observed(horizon, horizon.discrete.zero_control())
    return None


def solution_of(
    discrete: Discrete, control: ndarray, run: Run, uncontrolled: Run | None, status: str
) -> Solution:
    space, roles = discrete.case_space, species_roles(discrete)
    system, unknowns = discrete.system, discrete.unknowns
    shown = list(dict.fromkeys([system.species[0], *of_interest(roles)]))
    solvers = [block.solver.name for block in discrete.dynamics.solver().blocks.values()]
    label = {"name": system.model.control_label}
    summary = {
        "status": str(status),
        "cost": run.cost,
        "cost_parts": run.parts,
        "uncontrolled_cost": uncontrolled and uncontrolled.cost,
        "control": label | _control_figures(unknowns, control, space.comm),
        "species": roles,
        "units": dict(discrete.problem.model.units),
        "linear_solver": solvers[0] if solvers else "none",
        "notes": advice(discrete),
    }
    if flow := system.transports.flow_balance:
        summary["flow"] = flow
    fields = [unknowns.field(row) for row in control]
    functions = [space.function(row, label["name"]) for row in (fields[0].copy(), *fields)]
    solution = Solution(
        summary,
        discrete.time.times,
        functions,
        state=_histories(run, discrete, control, system.species),
        adjoint=Histories(space),
        uncontrolled=_histories(uncontrolled, discrete, 0 * control[:1], shown)
        if uncontrolled
        else Histories(space),
        problem=discrete.problem,
    )
    if isinstance(unknowns, Actuators):
        columns = np.vstack([control[0], control]).T + 0.0  # without -0
        solution.actuators = dict(zip(unknowns.names, columns, strict=True))
        solution._sites = unknowns.sites()
        summary["actuators_off"] = [n for n, doses in solution.actuators.items() if not doses.any()]
    return solution
