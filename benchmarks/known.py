"""Problems whose undiscretised optimal cost is known, each on a mesh and step far too coarse.

Each function gives the problem and that cost.
"""

import math
from dataclasses import replace

import numpy as np
import sympy

import fhn_firedrake as fhn

# isort: split
import firedrake as fd

Known = tuple[fhn.ControlProblem, float]
_WALLS = dict.fromkeys([1, 2, 3, 4], {"y": 0})
_NO_REACTION = {"y": 0}


def mpdist2() -> Known:
    mode = "sin(pi*x1/2)*sin(pi*x2/2)"
    initial = {"y": f"(2*exp(1)/pi^2 - 2/(2 + pi^2))/0.05 * {mode}"}
    target = f"(40*exp(1)/pi^2 + exp(1)*pi^2/2 + (1 - pi^2/2 - 40/(2 + pi^2))*exp(t)) * {mode}"
    model = fhn.Model(fd.SquareMesh(2, 2, 2), None, initial, _WALLS, kinetics=_NO_REACTION)
    objective = fhn.Objective(fhn.Misfit(y=target), tikhonov=0.05)
    return fhn.ControlProblem(model, objective, fhn.TimeGrid(1, 0.5, "sdirk2")), 36.425798


def one_actuator() -> Known:
    mode = "sin(x1)*sin(x2)"
    target = f"{mode} * ((3 - 2*t - 3*exp(-2*t))/4 + 4/pi^2 + 8*(1 - t)/pi^2)"
    problem = fhn.ControlProblem(
        fhn.Model(fd.SquareMesh(2, 2, math.pi), dirichlet=_WALLS, kinetics=_NO_REACTION),
        fhn.Objective(fhn.Misfit(y=target), tikhonov=1),
        fhn.TimeGrid(1, 0.5, "sdirk2"),
        actuators={"heater": fhn.Actuator(mode)},
    )
    return problem, 26 / (3 * math.pi**2) + 1 / 6


def cheap_control() -> Known:
    """Three modes of heat die out, each by a Riccati equation of its own. The cost is flat."""
    amplitudes, d, omega = {1: 1.0, 3: 0.5, 7: 0.3}, 0.1, 1e-3
    initial = " + ".join(f"{size} * cos({k} * pi * x1)" for k, size in amplitudes.items())
    model = fhn.Model(fd.UnitIntervalMesh(3), initial={"y": initial}, kinetics=_NO_REACTION, d_y=d)
    objective = fhn.Objective(fhn.Misfit(), tikhonov=omega)
    sizes, decays = np.array(list(amplitudes.values())), d * (np.pi * np.array([*amplitudes])) ** 2
    rates = np.sqrt(decays**2 + 1 / omega)
    cost = float(sizes**2 @ (1 / (rates / np.tanh(rates) + decays))) / 4
    return fhn.ControlProblem(model, objective, fhn.TimeGrid(1, 0.5, "sdirk2")), cost


def _pointwise(mesh: fd.MeshGeometry, where: str, scheme: str, **bounds: str) -> fhn.ControlProblem:
    """Without transport each point is a problem of its own, with u = clip(3 - 4t, 0, 2) and the
    cost 23/24 where there is a target."""
    state = "where(t < 0.25, 2*t, 3*min(t, 0.75) - 2*min(t, 0.75)^2 - 1/8)"
    return fhn.ControlProblem(
        fhn.Model(mesh, kinetics=_NO_REACTION, d_y=0),
        fhn.Objective(fhn.Misfit(y=f"({state} + 1) * ({where})"), tikhonov=0.25, sparsity=0.25),
        fhn.TimeGrid(1, 0.5, scheme),
        fhn.Bounds(-2, 2, **bounds),
    )


def closed_form() -> Known:
    return _pointwise(fd.UnitSquareMesh(1, 1), "1", "backward-euler"), 23 / 24


def thin_strip() -> Known:
    """The first mesh, and its next few refinements, see nothing of a twentieth of the cost."""
    where = "(x1 < 2) + (abs(x1 - 73.37) < 0.05)"
    return _pointwise(fd.IntervalMesh(50, 100), where, "sdirk2"), 23 / 24 * 2.1


def region(edge: float = 0.3) -> Known:
    """The first mesh and its refinement put the region's edge in the same wrong place."""
    times = (np.arange(4000) + 0.5) / 4000
    held = np.minimum(times, 0.75)
    states = np.where(times < 0.25, 2 * times, 3 * held - 2 * held**2 - 1 / 8)
    problem = _pointwise(fd.UnitIntervalMesh(4), "1", "sdirk2", region=f"x1 < {edge}")
    return problem, edge * 23 / 24 + (1 - edge) * float(np.mean((states + 1) ** 2)) / 2


def carried_jump(speed: float = 1.0, scheme: str = "sdirk2") -> Known:
    """Along the flow each point has a Riccati equation. The cost converges at order 3/4."""
    initial = {"y": "(x1 > 0.2) * (x1 < 0.53)"}
    mesh = fd.PeriodicIntervalMesh(4, 1)
    model = fhn.Model(mesh, [speed], initial, kinetics=_NO_REACTION, d_y=0)
    objective = fhn.Objective(fhn.Misfit(), tikhonov=1)
    problem = fhn.ControlProblem(model, objective, fhn.TimeGrid(1, 0.5, scheme))
    return problem, 0.33 * math.tanh(1) / 2


def steered_jump(speed: float = 0.05, scheme: str = "backward-euler") -> Known:
    """Only the end counts. The control is constant along the flow, and makes 5/6 of the cost."""
    omega = 0.2
    objective = fhn.Objective(terminal=fhn.Misfit(), tikhonov=omega)
    problem, _ = carried_jump(speed, scheme)
    return replace(problem, objective=objective), 0.33 * omega / (1 + omega) / 2


def _manufactured(
    mesh: fd.MeshGeometry, sizes: list[float], scheme: str, flow: float, bound: float, mu: float
) -> Known:
    """A front y and an adjoint p beside it are chosen, and the source and the target follow.

    p g''(y) stays below 1, so the cost is convex there.
    """
    t, *x = symbols = sympy.symbols(["t", "x1", "x2", "x3"][: len(sizes) + 1])
    d, c1, c2, omega, length = 0.1, 2, 0.1, 0.02, sizes[0]
    across = sum(sympy.cos(sympy.pi * x[i] / sizes[i]) for i in range(1, len(x)))
    behind = x[0] - 1 - (flow + 0.3) * t - 0.1 * across
    y = 1 / (1 + sympy.exp(3 * behind))
    p = 0.3 * (1 - t) * behind * sympy.exp(-2 * behind**2) * sympy.sin(sympy.pi * x[0] / length)
    spreading = [d * sum(f.diff(each, 2) for each in x) for f in (y, p)]
    unforced = y.diff(t) - spreading[0] + flow * y.diff(x[0]) + c1 * y * (y - c2) * (y - 1)
    slope = c1 * (3 * y**2 - 2 * (1 + c2) * y + c2)
    misfit = -p.diff(t) - spreading[1] - flow * p.diff(x[0]) + slope * p
    shrunk = f"max(-({p}) - {mu}, 0) + min(-({p}) + {mu}, 0)"
    control = f"max(min(({shrunk}) / {omega}, {bound}), -{bound})"
    model = fhn.Model(
        mesh,
        [flow] + [0] * (len(x) - 1),
        {"y": str(y)},
        dict.fromkeys([1, 2], {"y": str(y)}),
        {"y": f"{unforced} - {control}"},
        kinetics={"y": f"-{c1}*y*(y - {c2})*(y - 1)"},
        d_y=d,
    )
    objective = fhn.Objective(fhn.Misfit(y=str(y - misfit)), tikhonov=omega, sparsity=mu)
    problem = fhn.ControlProblem(
        model, objective, fhn.TimeGrid(1, 0.5, scheme), fhn.Bounds(-bound, bound)
    )

    counts = [300, 2000] if len(x) == 1 else [100, 600, *[12] * (len(x) - 1)]
    axes = [size * (np.arange(n) + 0.5) / n for size, n in zip([1, *sizes], counts, strict=True)]
    adjoint, gap = sympy.lambdify(symbols, [p, misfit], cse=True)(*np.meshgrid(*axes, sparse=True))
    u = np.minimum(np.maximum(np.abs(adjoint) - mu, 0) / omega, bound)
    return problem, math.prod(sizes) * float(np.mean(gap**2 / 2 + omega / 2 * u**2 + mu * u))


def front() -> Known:
    return _manufactured(fd.IntervalMesh(4, 8), [8], "sdirk2", flow=1, bound=100, mu=0)


def bounded_front() -> Known:
    return _manufactured(fd.IntervalMesh(4, 8), [8], "backward-euler", flow=0, bound=0.5, mu=0)


def sparse_front() -> Known:
    return _manufactured(fd.RectangleMesh(4, 1, 8, 2), [8, 2], "sdirk2", flow=2, bound=1, mu=0.01)


PROBLEMS = [
    mpdist2,
    one_actuator,
    closed_form,
    cheap_control,
    front,
    bounded_front,
    sparse_front,
    thin_strip,
    region,
]
