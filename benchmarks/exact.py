"""Random problems whose true cost is known from a series or a closed form, most with rough data.

Each kind gives a case's settings, that cost, and whether it is the optimum's or that of no control.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import j1

import fhn_firedrake as fhn


class Drawn(NamedTuple):
    case: dict
    cost: float
    is_optimum: bool = False


def _among(random: Any, *options: Any) -> Any:
    return options[random.integers(len(options))]


def _decades(random: Any, low: float, high: float) -> float:
    return float(10 ** random.uniform(low, high))


def _case(random: Any, dimension: int, d: float, rate: str = "0", **sections: Any) -> dict:
    """On the unit interval or square, with a few cells and steps."""
    domain = {"length": 1, "h": 1 / _among(random, 3, 4, 5, 8)} | (
        {"height": 1} if dimension == 2 else {}
    )
    time = {"end": 1, "step": 1 / _among(random, 1, 2, 4, 10)}
    return {"domain": domain, "time": time, "kinetics": {"y": rate}, "model": {"d_y": d}} | sections


def _cosines(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The wave numbers of the modes with no flux, and the factors that normalise them."""
    return np.pi * np.arange(count), np.where(np.arange(count), np.sqrt(2), 1)


def _bump(random: Any, axis: str, count: int) -> tuple[str, np.ndarray]:
    """A box or a Gaussian, mostly narrower than a cell, with its modes' coefficients."""
    (k, norm), place = _cosines(count), random.uniform(0.3, 0.7)
    if random.random() < 0.6:
        half = _decades(random, -2.3, -0.6)
        text = f"({place - half} < {axis} < {place + half})"
        return text, norm * np.cos(k * place) * 2 * half * np.sinc(k * half / np.pi)
    width = _decades(random, -2.3, -1.3)
    gaussian = np.sqrt(np.pi) * width * np.exp(-((k * width) ** 2) / 4)
    return f"exp(-(({axis} - {place}) / {width})^2)", norm * np.cos(k * place) * gaussian


def _window(random: Any, decay: np.ndarray) -> tuple[str, np.ndarray]:
    """A time in which a source is on, and what that leaves of each mode at the end."""
    start, length = random.uniform(0.1, 0.6), _decades(random, -3, -0.5)
    after, before = _among(random, ">", ">="), _among(random, "<", "<=")
    text = f"(t {after} {start} and t {before} {start + length})"
    return text, np.exp(-decay * (1 - start - length)) * _spent(decay, length)


def _spent(decay: np.ndarray, time: float) -> np.ndarray:
    """The integral of exp(-decay t) up to this time."""
    return np.where(
        decay * time > 1e-12, -np.expm1(-decay * time) / np.maximum(decay, 1e-300), time
    )


def spreading(random: Any) -> Drawn:
    d, rate = _decades(random, -4, 0), _among(random, 0, 1, 30)
    text, modes = _bump(random, "x1", 200_000)
    cost = modes**2 @ _spent(2 * (d * _cosines(len(modes))[0] ** 2 + rate), 1) / 2
    return Drawn(_case(random, 1, d, f"-{rate}*y", initial={"y": text}, tracking={}), cost)


def stimulus(random: Any) -> Drawn:
    d, (shape, modes) = _decades(random, -4, -1), _bump(random, "x1", 20_000)
    when, left = _window(random, d * _cosines(len(modes))[0] ** 2 + 0.5)
    case = _case(random, 1, d, "-y/2", source={"y": f"100 * {shape} * {when}"}, terminal={})
    return Drawn(case, np.sum((100 * modes * left) ** 2) / 2)


def electrode(random: Any) -> Drawn:
    """A disc in the plane."""
    d, radius, (k, norm) = _decades(random, -2.3, -1), _decades(random, -1.7, -0.7), _cosines(150)
    x, y = random.uniform(0.3, 0.7, 2)
    both = np.maximum(np.hypot(k[:, None], k), 1e-9)
    modes = (
        np.outer(norm * np.cos(k * x), norm * np.cos(k * y))
        * 2
        * np.pi
        * radius
        * j1(both * radius)
        / both
    )
    when, left = _window(random, d * both**2)
    source = f"((x1 - {x})^2 + (x2 - {y})^2 < {radius**2}) * {when}"
    return Drawn(
        _case(random, 2, d, source={"y": source}, terminal={}), np.sum((modes * left) ** 2) / 2
    )


def wound(random: Any) -> Drawn:
    """A flux through a part of a wall."""
    d, (k, norm), half = _decades(random, -2.5, 0), _cosines(1500), random.uniform(0.17, 0.3)
    place = random.uniform(0.35, 0.65)
    modes = np.outer(norm * np.cos(k * place) * 2 * half * np.sinc(k * half / np.pi), norm)
    sides = {"wound": f"x2 < 0.001 and {place - half} < x1 < {place + half}"}
    case = _case(random, 2, d, sides=sides, flux={"wound": {"y": 1}}, terminal={})
    return Drawn(case, np.sum((modes * _spent(d * (k[:, None] ** 2 + k**2), 1)) ** 2) / 2)


def carried(random: Any) -> Drawn:
    """A box around a ring, with little diffusion or none, and a wave as its target."""
    d, speed = _among(random, 0, 1e-5, 1e-3), random.uniform(0.2, 2)
    place, half = random.uniform(0.3, 0.7), random.uniform(0.05, 0.25)
    k = 2 * np.pi * np.arange(1, 1_000_000)
    modes = 2 * half * np.sinc(k * half / np.pi) * np.exp(-d * k**2)
    cost = 2 * half**2 + modes @ modes - 0.3 * modes[0] * np.cos(k[0] * (place + speed)) + 0.0225
    case = _case(
        random, 1, d, initial={"y": f"abs(x1 - {place}) < {half}"}, flow={"velocity": [speed]}
    )
    case["domain"]["periodic"] = ["x1"]
    return Drawn(case | {"terminal": {"y": "0.3 * cos(2*pi*x1)"}}, cost)


def front(random: Any) -> Drawn:
    """Nagumo's, in a flow."""
    d, c1, flow = _decades(random, -4, -2.5), random.uniform(2, 12), random.uniform(0, 0.3)
    steepness, speed = np.sqrt(c1 / (2 * d)), flow + np.sqrt(c1 * d / 2) * 0.8
    y = f"1/(1 + exp({steepness} * (x1 - 0.2 - {speed}*t)))"
    sides = {"inlet": {"y": y}, "outlet": {"y": y}}
    case = _case(random, 1, d, f"-{c1}*y*(y - 0.1)*(y - 1)", initial={"y": y}, dirichlet=sides)
    edge = 0.2 + speed * random.uniform(0.3, 1)
    x = edge + (1 - edge) * (np.arange(200_000) + 0.5) / 200_000
    cost = (1 - edge) * np.mean((1 + np.exp(steepness * (x - 0.2 - speed))) ** -2.0) / 2
    return Drawn(
        case | {"flow": {"velocity": [flow]}, "terminal": {"weight_y": f"x1 > {edge}"}}, cost
    )


def ignition(random: Any) -> Drawn:
    """A brief, smooth pulse lifts a stiff bistable medium over its threshold."""
    rate, when, width = (
        _decades(random, 0.5, 3.3),
        random.uniform(0.2, 0.7),
        _decades(random, -3.3, -2.5),
    )

    def slopes(t: float, y: np.ndarray) -> list[float]:
        pulse = 0.4 / width * np.exp(-(((t - when) / width) ** 2))
        return [rate * y[0] * (y[0] - 0.2) * (1 - y[0]) + pulse, y[0] ** 2 / 2]

    state = [0.0, 0.0]
    for span in ((when - 8 * width, when), (when, 1)):
        state = solve_ivp(
            slopes, span, state, "Radau", rtol=1e-10, atol=1e-13, first_step=width / 10
        ).y[:, -1]
    source = {"y": f"{0.4 / width} * exp(-((t - {when}) / {width})^2)"}
    return Drawn(
        _case(random, 1, 0.1, f"{rate}*y*(y - 0.2)*(1 - y)", source=source, tracking={}), state[1]
    )


def regulator(random: Any) -> Drawn:
    """The optimal control takes a bump away, each mode by a Riccati equation of its own."""
    d, omega = _decades(random, -3, -1), _decades(random, -2, 0)
    text, modes = _bump(random, "x1", 200_000)
    decay = d * _cosines(len(modes))[0] ** 2
    case = _case(random, 1, d, initial={"y": text}, control={"tikhonov": omega})
    if random.random() < 0.5:
        rates = np.sqrt(decay**2 + 1 / omega)
        return Drawn(
            case | {"tracking": {}}, modes**2 @ (1 / (rates / np.tanh(rates) + decay)) / 2, True
        )
    shares = np.exp(-2 * decay) / (1 + _spent(2 * decay, 1) / omega)
    return Drawn(case | {"terminal": {}}, modes**2 @ shares / 2, True)


KINDS: list[Callable[[Any], Drawn]] = [
    spreading,
    stimulus,
    electrode,
    wound,
    carried,
    front,
    ignition,
    regulator,
]


def solved(kind: Callable[[Any], Drawn], seed: int, accuracy: float | None) -> tuple[Any, float]:
    """The result, and its true error. An optimum needs an accuracy to refine its control."""
    drawn = kind(np.random.default_rng([KINDS.index(kind), seed]))
    unused = dict.fromkeys(("tracking", "initial", "control"))
    problem = fhn.load("nucleus", unused | drawn.case)
    if drawn.is_optimum:
        result = fhn.optimize(problem, accuracy=accuracy or 0.01)
    else:
        result = fhn.simulate(problem, accuracy=accuracy)
    return result, abs(result.cost / drawn.cost - 1)
