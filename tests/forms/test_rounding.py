"""floor, ceil and mod on numbers, on arrays and in forms, against exact fractions."""

import math
from fractions import Fraction

import firedrake as fd
import numpy as np
import pytest
import ufl
from helpers import at_times

import fhn_firedrake as fhn
from fhn_firedrake.adaptivity.parts import SPACE, Part, in_scalars
from fhn_firedrake.forms.fields import as_ufl
from fhn_firedrake.forms.kinetics import kinetics_of
from fhn_firedrake.forms.nodes import Number
from fhn_firedrake.formulas.arrays import evaluated
from fhn_firedrake.formulas.expressions import Scope, formula, parse

TIMES = [Fraction(n, 10) for n in [*range(-30, 60), *range(2990, 3030), 6000, 90003]]


@pytest.mark.parametrize("period", ["300", "0.8", "0.1", "-0.7", "49"])
@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("mod(t, {})", lambda t, period: t % period),
        ("floor(t/{0}) + 1000*ceil(t/{0})", lambda t, p: t // p + 1000 * math.ceil(t / p)),
    ],
)
def test_decimals_give_what_they_do_on_paper(text, exact, period):
    text, times, clock = text.format(period), np.array(TIMES, dtype=float), Number(0.0)
    right = [float(exact(time, Fraction(period))) for time in TIMES]
    assert [
        parse("", formula(text.replace("t", "s"), Scope({"s": t}))).tree for t in times
    ] == right
    assert evaluated("", text, {"t": times}).tolist() == right
    mesh = fd.UnitIntervalMesh(len(times), comm=fd.COMM_SELF)
    field = as_ufl("", text, mesh, clock)
    assert at_times(field, clock, times).tolist() == right
    time = fd.Function(fd.FunctionSpace(mesh, "DG", 0), val=times)
    compiled = fd.Function(time.function_space()).interpolate(ufl.replace(field, {clock: time}))
    assert compiled.dat.data_ro.tolist() == right


def test_a_parameter_may_have_their_names():
    numbers = {"mod": 7, "Floor": 2, "ceil": 0.5}
    fhn.Model(fd.UnitIntervalMesh(1), parameters=numbers)
    assert parse("", formula("mod(mod, floor) + ceil(ceil)", Scope(numbers))).tree == 2


@pytest.mark.parametrize(
    ("rate", "jumps"), [("floor(y)", True), ("mod(2, y)", True), ("y*mod(t, 2)", False)]
)
def test_they_are_jumps_where_they_act_on_a_species(rate, jumps):
    space = fd.FunctionSpace(fd.UnitIntervalMesh(1), "DG", 1)
    kinetics = kinetics_of(fhn.Model(space.mesh(), kinetics=rate), space)
    assert kinetics.has_condition(kinetics.stated.values()) == jumps


def test_tensors_of_constants_can_be_sampled():
    x = fd.SpatialCoordinate(fd.UnitSquareMesh(1, 1))
    pair, matrix = fd.Constant((1, -2)), fd.Constant([[1, 2], [3, 4]])
    fields = {
        ufl.conditional(x[0] < 1, pair, fd.Constant((3, 4)))[0]: [1, 3],
        abs(x + pair)[1]: [2, 3],
        ufl.dot(matrix * x, ufl.conditional(x[0] < 1, pair, 0 * pair)): [-2.5, 0],
        ufl.tr(matrix + ufl.Identity(2)) * ufl.erf(x[1]): [0, 7 * math.erf(5)],
    }
    for field, right in fields.items():
        part = Part(in_scalars(field), Number(0.0), SPACE)
        assert part.at(np.array([[0.5, 0], [2, 5]])) == pytest.approx(right)
