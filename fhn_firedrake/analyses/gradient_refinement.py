"""How the difference between OD and DO falls with the step and the mesh, on a small channel."""

from itertools import product

import firedrake as fd
import numpy as np
from firedrake.mesh import MeshGeometry
from numpy import ndarray

from ..adaptivity.runs import control_space
from ..aliases import Comm, OnStep, Table
from ..optimizers.controls import ControlSpace
from ..problem.definition import ControlProblem, Misfit, Objective
from ..problem.model import Model
from ..problem.time import TimeGrid
from ..stepping.discrete import Discrete
from ..stepping.horizon import Horizon
from .search import functional_for

FLOWS = {"solenoidal": "2*x2*(2 - x2)", "divergent": "2*x2*(2 - x2) * (1 + x1/4)"}
# Halved from the paper's step and around its h, so that log2 of a ratio is an order.
_STEPS, _SIZES = (0.05, 0.025, 0.0125, 0.00625), (1.0, 0.5, 0.25, 0.125)


_SCHEMES = "backward-euler", "sdirk2"
_RESOLVED = 1e-8  # a smaller difference is that of the solvers, and has no order


def relative(space: ControlSpace, gradient: ndarray, witness: ndarray) -> float:
    size = space.norm(witness)
    return space.norm(gradient - witness) / size if size else 0.0


def _differences(flow: str, scheme: str, step: float, mesh: MeshGeometry) -> dict[str, float]:
    initial = {"y": "0.5 * exp(-(x1 - 3)^2)"}
    model = Model(mesh, [FLOWS[flow], 0], initial, dirichlet={1: {"y": 0, "z": 0}})
    discrete = Discrete(ControlProblem(model, Objective(Misfit()), TimeGrid(0.5, step, scheme)))
    horizon, gradients = Horizon(discrete), {}
    for name in ("do", "od", "od-same-index"):
        functional = functional_for(horizon, name)
        functional.value(discrete.zero_control())
        gradients[name] = functional.gradient()
    witness = gradients.pop("do")
    return {name: relative(control_space(horizon), g, witness) for name, g in gradients.items()}


def refinement_study(comm: Comm, on_step: OnStep) -> list[Table]:
    """A curve for each flow, scheme, OD variant, and refined quantity."""
    grids = {"step": [(step, 0.5) for step in _STEPS], "h": [(0.05, h) for h in _SIZES]}
    meshes = {h: fd.RectangleMesh(round(8 / h), round(2 / h), 8, 2, comm=comm) for h in _SIZES}
    runs = list(product(FLOWS, _SCHEMES, dict.fromkeys(grids["step"] + grids["h"])))
    results = {}
    for flow, scheme, (step, h) in runs:
        results[flow, scheme, (step, h)] = _differences(flow, scheme, step, meshes[h])
        on_step(len(results), len(runs), None)
    curves = []
    for flow, scheme, refined, name in product(FLOWS, _SCHEMES, grids, ("od", "od-same-index")):
        found = [results[flow, scheme, grid][name] for grid in grids[refined]]
        order = float(np.log2(found[-2] / found[-1])) if min(found) > _RESOLVED else None
        curve: Table = {"flow": flow, "scheme": scheme, "gradient": name, "refined": refined}
        values = list(_STEPS if refined == "step" else _SIZES)
        curves.append(curve | {"values": values, "relative_differences": found, "order": order})
    return curves
