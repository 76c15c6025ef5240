"""Small problems and measurements that several tests share."""

import json
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import firedrake as fd
import numpy as np
import scipy.linalg

import fhn_firedrake as fhn
from fhn_firedrake.adaptivity.parts import TIME, Part
from fhn_firedrake.adaptivity.runs import control_space
from fhn_firedrake.analyses.certificate import CertificateOptions, evaluated_at, second_order_check
from fhn_firedrake.analyses.search import functional_for
from fhn_firedrake.fem.space import Space
from fhn_firedrake.fem.topology import Topology
from fhn_firedrake.functionals.stock import stock_functional
from fhn_firedrake.problem import memory
from fhn_firedrake.problem.steps import Steps
from fhn_firedrake.stepping.discrete import Discrete
from fhn_firedrake.stepping.horizon import Horizon
from fhn_firedrake.system.system import System

ROOT = Path(__file__).parent.parent
MESHES = ROOT / "tests" / "data" / "meshes"
SCHEMES = ["backward-euler", "sdirk2"]
EULER = "--set", "time.scheme=backward-euler"
SDIRK = "--set", "time.scheme=sdirk2"
COARSE = ("--set", "domain.h=2.5", *EULER, "--no-plots")


def as_discrete(case, settings=None, **options):
    """A bundled case on its own cells and steps: by the paper's scheme if it is the paper's."""
    settings = settings or {}
    scheme = "backward-euler" if case in ("spacetime", "terminal") else "sdirk2"
    return fhn.load(
        case,
        settings
        | {
            "time.scheme": settings.get(
                "time.scheme", settings.get("time", {}).get("scheme", scheme)
            )
        },
        **options,
    )


def excited(
    scheme="backward-euler", steps=4, cells=(6, 2), objective=None, snapshots=None, **model
):
    """Far from rest, so that g'' matters, and with data that depend on time."""
    defaults = {
        "velocity": ["3 * x2 * (2 - x2)", 0],
        "initial": {"y": "0.8 * exp(-(x1 - 2)^2)", "z": 0.05},
        "dirichlet": {1: {"y": "0.3 * sin(5 * t)", "z": 0}},
        "source": {"y": "0.2 * t * x2", "z": "0.1 * cos(3 * t)"},
    }
    objective = objective or fhn.Objective(
        fhn.Misfit(y="0.1 * t * x1", z=0.02, weight_z=0.7),
        fhn.Misfit(y=0.1, weight_y=2, weight_z=0.5),
        tikhonov=0.01,
    )
    return fhn.ControlProblem(
        fhn.Model(fd.RectangleMesh(*cells, 6, 2), **(defaults | model)),
        objective,
        fhn.TimeGrid(0.4, 0.4 / steps, scheme, snapshots),
    )


def tuned(problem, **settings):
    return replace(problem, optimizer=fhn.Optimizer(**settings))


def functional(problem, gradient, resolution=None):
    horizon = Horizon(Discrete(problem, resolution))
    return functional_for(horizon, gradient), control_space(horizon)


def wavy(discrete, seed, size=0.3):
    """A rough control that is the same however the mesh is distributed."""
    points = discrete.case_space.vertices.reshape(-1, discrete.space.dimension)
    rng = np.random.default_rng(seed)
    if discrete.problem.actuators:
        return size * rng.uniform(-0.7, 1.3, discrete.zero_control().shape)
    waves = rng.uniform(-9, 9, (discrete.time.steps, discrete.space.dimension))
    return size * (0.3 + np.sin(waves @ points.T + rng.uniform(0, 6, (len(waves), 1))))


def rows(functions):
    return np.array([function.dat.data_ro for function in functions])


def control_of(result):
    """As the optimisers have it."""
    if result.actuators:
        return np.column_stack(list(result.actuators.values()))[1:]
    return rows(result.control[1:])


def excited_size(y, beyond):
    x1 = fd.SpatialCoordinate(y.function_space().mesh())[0]
    return fd.assemble(fd.conditional(fd.And(x1 > beyond, y > 0.5), 1, 0) * fd.dx(degree=2))


def at_times(expression, clock, times, x1=0.0):
    """By NumPy."""
    return Part(expression, clock, frozenset([TIME]), {0: x1}).at(np.reshape(times, (-1, 1)))


def l2_error(function, exact):
    return fd.sqrt(fd.assemble((function - exact) ** 2 * fd.dx(degree=6)))


def orders(errors):
    return np.log2(np.abs(np.array(errors[:-1]) / errors[1:]))


def system_of(model, time=None):
    return System(
        model, Topology(Space(model.mesh)), Steps.of(time or fhn.TimeGrid(1, 1, "backward-euler"))
    )


def largest_carried(system, until):
    """The largest value that transport alone gives to smooth states between -1 and 1, at times up
    to this one, with the pulse at either extreme. On one rank."""
    space, matrices, found = system.space, system.transports.operators[0].matrices, []
    points = (space.rule.nodes @ space.vertices).reshape(-1, space.dimension)
    waves = np.random.default_rng(0).uniform(-3, 3, (space.dimension, 12))
    states = np.sin(points / np.ptp(points, axis=0) @ waves + np.arange(12))
    for matrix in {id(m): m for m in (matrices[0], matrices[-1])}.values():
        step = scipy.linalg.expm(-space.over_mass(matrix).toarray() * until / 2**12)
        for _ in range(12):
            step = step @ step
            found.append(np.abs(step @ states).max())
    return max(found)


def read_json(path):
    return json.loads(Path(path).read_text())


def assert_derivatives_are_right(problem, largest=0.2, resolution=None):
    """OD and DO are the stock tape's, and with the Hessian leave a remainder of third order."""
    (od, space), (do, _) = (functional(problem, name, resolution) for name in ("od", "do"))
    discrete = od.horizon.discrete
    control, direction = wavy(discrete, 0), wavy(discrete, 1)
    stock = stock_functional(discrete, control)
    cost, gradient = float(stock.reduced.functional), stock.gradient()
    for ours in (od, do):
        assert abs(ours.value(control) - cost) < 1e-8 * cost
        assert space.norm(ours.gradient() - gradient) < 1e-7 * space.norm(gradient)
    slope, curvature = (space.inner(x, direction) for x in (gradient, do.hessian_action(direction)))
    sizes = largest / np.array([1, 2, 4])
    remainders = [do.value(control + size * direction) for size in sizes] - sizes * slope - cost
    assert min(orders(remainders)) > 1.9
    assert min(orders(remainders - sizes**2 / 2 * curvature)) > 2.8
    return discrete


def as_if_large(is_large=True):
    """While it lasts, any mesh gets the solvers of a large one."""
    return patch.dict(memory.MOST_FILL, dict.fromkeys(memory.MOST_FILL, 0) if is_large else {})


def second_order(discrete, control, limit, *, sharp=True, on_all=True):
    options = CertificateOptions(max_hessian_actions=limit, sharp=sharp)
    return second_order_check(evaluated_at(discrete, control), options, lambda _: None, on_all)
