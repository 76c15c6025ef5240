"""Rates whose parts overflow or have infinite slopes, against derivatives worked out by hand."""

import math

import firedrake as fd
import numpy as np
import pytest
import ufl
from helpers import assert_derivatives_are_right, at_times, functional
from ufl.corealg.traversal import unique_pre_traversal

import fhn_firedrake as fhn
from fhn_firedrake.errors import SolveError
from fhn_firedrake.forms.kinetics import kinetics_of
from fhn_firedrake.forms.nodes import Number

NONE = math.nan  # not finite
TAIL = math.exp(-2)
LOGISTIC = 1 / (1 + TAIL)  # at 2
FLAT_AT_0, FLAT_AT_1 = (0, 0, 0), (1, 0, 0)
STEP = {-9: FLAT_AT_0, 0: (0.5, 250, 0), 9: FLAT_AT_1}
STEP[0.002] = LOGISTIC, 1e3 * TAIL * LOGISTIC**2, 1e6 * TAIL * (TAIL - 1) * LOGISTIC**3
TANH = {-9: (-1, 0, 0), 0: (0, 1000, 0), 9: FLAT_AT_1}
ONE_SIDED = {-1: FLAT_AT_0, 0: FLAT_AT_0, 4: (8, 3, 0.375)}
ROOT = {-1: FLAT_AT_0, 0: FLAT_AT_0, 4: (2, 0.25, -1 / 32)}
# By the value of y: the rate, its slope and its curvature.
RATES = [
    ("tanh(1000*y)", TANH),
    ("sinh(1000*y)/cosh(1000*y)", TANH),
    ("(exp(1000*y) - exp(-1000*y))/(exp(1000*y) + exp(-1000*y))", TANH),
    ("1/(1 + exp(-1000*y))", STEP),
    ("exp(1000*y)/(1 + exp(1000*y))", STEP),
    ("exp(1000*y)*(1 + exp(1000*y))^-1", STEP),
    ("1/(1 + 10^(-1000*y/log(10)))", STEP),
    ("exp(-900)/(exp(-900) + exp(-1000*(y + 0.9)))", STEP),
    ("exp(1000*y)/sqrt(1 + exp(2000*y))", {0.4: FLAT_AT_1, -9: FLAT_AT_0}),
    ("log(1 + exp(1000*y))/1000", {9: (9, 1, 0), -9: FLAT_AT_0, 0: (math.log(2) / 1e3, 0.5, 250)}),
    ("log(cosh(1000*y))", {-9: (9000 - math.log(2), -1000, 0), 0: (0, 0, 1e6)}),
    ("1/cosh(1000*y)^2", {9: FLAT_AT_0, 0: (1, 0, -2e6)}),
    ("1000*y/(exp(1000*y) - 1)", {9: FLAT_AT_0, -9: (9000, -1000, 0)}),
    ("exp(-exp(1000*y))", {9: FLAT_AT_0, -9: FLAT_AT_1}),
    ("erf(sinh(1000*y)) + atan(exp(1000*y))", {9: (1 + math.pi / 2, 0, 0), -9: (-1, 0, 0)}),
    ("atan2(exp(1000*y), exp(1000*y) + 1)", {9: (math.pi / 4, 0, 0)}),
    ("min(exp(1000*y), 1)", {9: FLAT_AT_1}),
    ("1/min(exp(1000*y), 1)", {9: FLAT_AT_1}),
    ("where(y < 0, exp(1000*y), y)", {9: (9, 1, 0)}),
    ("(y < 0)*exp(1000*y) + y", {9: (9, 1, 0)}),
    ("2/((y < 0)*exp(1000*y) + 2)", {9: FLAT_AT_1}),
    ("y + 0*sqrt(y) + 0*exp(1000*y)", {0: (0, 1, 0), 9: (9, 1, 0), -1: (NONE,)}),
    ("exp(-1/y^2)", {0: FLAT_AT_0}),
    ("max(y, 0)^1.5", ONE_SIDED),
    ("max(0, y)^1.5", ONE_SIDED),
    ("(y > 0)*y^1.5", ONE_SIDED),
    ("where(y > 0, y, 0)^1.5", ONE_SIDED),
    ("exp(1.5*log(max(y, 0)))", ONE_SIDED),
    ("((y + abs(y))/2)^1.5", ONE_SIDED),
    ("sqrt((abs(-y) + y + 1 - 1)/2)", ROOT),
    ("sqrt(max(y, 0))", ROOT),
    ("erf(y) + erf(t)", {0: (0, 2 / math.sqrt(math.pi), 0)}),
    ("exp(1000*y)^1.5", {-9: FLAT_AT_0}),
    ("1/(1 + 4*y^-2)", {0: (0, 0, 0.5)}),
    ("sqrt(1 - min(1 - y, 1))", ROOT),
    ("acos(min(y, 1))", {2: FLAT_AT_0, 0: (math.pi / 2, -1, 0)}),
    ("atan2(max(y, 0), max(y - 1, 0))", {-1: FLAT_AT_0}),
    ("max(y, 0)*log(max(y, 0))", {-1: FLAT_AT_0, 1: (0, 1, 1)}),
    ("max(y, 0)^(2 + y)", {-1: FLAT_AT_0}),
    ("y^2.5/(2^2.5 + y^2.5)", {0: FLAT_AT_0}),
    ("1/(1 + 2/y)", {0: (0, 0.5, -0.5), 1e-200: (0, 0.5, -0.5), 2: (0.5, 1 / 8, -1 / 16)}),
    ("1/(1 + (2/y)^2)", {0: (0, 0, 0.5)}),
    ("1/(1 + (2/max(y, 0))^1.5)", {-1: FLAT_AT_0}),
    ("(y/2)^2000/(1 + (y/2)^2000)", {0: FLAT_AT_0, 1: FLAT_AT_0, -9: FLAT_AT_1}),
    ("y^2000/(0.5^2000 + y^2000)", {0.1: FLAT_AT_0, 0.5: (0.5, 1000, -2000), 9: FLAT_AT_1}),
    ("y*(1 - y^1.5)", {0: (0, 1, 0)}),
    ("y^2*sqrt(abs(y))", {0: FLAT_AT_0}),
    (lambda y, z: y ** fd.Constant(1) / (2 + y ** fd.Constant(1)), {0: (0, 0.5, -0.5)}),
    (lambda y, z: y ** (fd.Constant(3) - 2), {0: (0, 1, 0)}),
    (lambda y, z: ufl.max_value(fd.Constant(0), y) ** fd.Constant(1.5), ONE_SIDED),
    (lambda y, z: ufl.tanh(ufl.dot(fd.Constant((1000, 0)), ufl.as_vector([y, y]))), TANH),
    ("mod(y^2, -2) + floor(y) * ceil(y)", {1.5: (0.25, 3, 2), 2: (4, 4, 2)}),
    # What is not finite stays so.
    ("y*(1 - sqrt(y))", {0: (0, 1, NONE)}),
    ("abs(y)^1.5", {0: (0, 0, NONE)}),
    ("y^1.5/(1 + y^1.5)", {0: (0, 0, NONE)}),
    ("sqrt(y)", {0: (0, NONE), -1: (NONE,)}),
    ("sqrt(abs(y) + abs(2*y))", {0: (0, NONE)}),
    ("(y^2)^(1/3)", {0: (0, NONE)}),
    ("sign(y)*sqrt(abs(y))", {0: (0, NONE)}),
    ("asin(y)", {1: (math.pi / 2, NONE)}),
    ("max(log(y), 0)", {-1: (NONE,)}),
    ("exp(1000*y)/(1 + y)", {9: (NONE,)}),
]


@pytest.fixture(scope="module")
def space():
    return fd.FunctionSpace(fd.UnitIntervalMesh(1, comm=fd.COMM_SELF), "DG", 1)


@pytest.mark.parametrize(("rate", "expected"), RATES)
def test_values_and_derivatives(space, rate, expected):
    kinetics, y = kinetics_of(fhn.Model(space.mesh(), kinetics=rate), space), Number(0.0)
    term, found = -kinetics.reaction[0], []
    for _ in range(3):
        formula = ufl.replace(term, {kinetics.variables[0]: y})
        found.append(at_times(formula, y, np.array(list(expected), dtype=float)))
        term = kinetics.derivative({0: term}).get((0, 0), ufl.zero())
    for values, right in zip(np.transpose(found), expected.values(), strict=True):
        values = np.where(np.isfinite(values), values, NONE)[: len(right)]
        assert values == pytest.approx(right, rel=1e-8, abs=1e-9, nan_ok=True)


def test_what_rates_share_is_guarded_once(space):
    rates = {"u": "gate + u", "v": "gate + 2*v"}
    gate = "sqrt(max(u, 0)) / (1 + exp(1000*v))"
    model = fhn.Model(space.mesh(), kinetics=rates, definitions={"gate": gate})
    roots = [
        {id(part) for part in unique_pre_traversal(term) if isinstance(part, ufl.classes.Sqrt)}
        for term in kinetics_of(model, space).reaction.values()
    ]
    assert roots[0] & roots[1]


def problem_of(rate, start):
    model = fhn.Model(fd.UnitIntervalMesh(2), kinetics=rate, initial={"y": start})
    goal = fhn.Objective(fhn.Misfit(y=1), tikhonov=0.1)
    return fhn.ControlProblem(model, goal, fhn.TimeGrid(0.2, 0.1, "backward-euler"))


def test_the_kernels_and_the_stock_tape_agree():
    idle = "tanh(1000*y)*max(-y, 0)^1.5 + 1/(1 + exp(1000*y)) + (y < 0)*sqrt(-y)"
    rate = f"{idle} + mod(y, 7)^2/9 - log(1 + exp(1000*y))/1000"
    assert_derivatives_are_right(problem_of(rate, 2))
    y = 2
    for _ in range(2):  # the rate is y^2/9 - y
        y = 45 * (1.1 - math.sqrt(1.21 - 2 * y / 45))
    assert fhn.simulate(problem_of(rate, 2)).y[-1].dat.data_ro == pytest.approx(y, rel=1e-8)


def test_an_infinite_curvature_is_named():
    do, _ = functional(problem_of("-abs(y)^1.5", 0), "do")
    control = do.horizon.discrete.zero_control()
    do.value(control)
    assert np.isfinite(do.gradient()).all()
    with pytest.raises(SolveError, match="no finite second derivative"):
        do.hessian_action(control + 1)
