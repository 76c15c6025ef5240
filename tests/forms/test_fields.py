"""Rates as UFL, evaluated at a point. None is compiled."""

import math

import firedrake as fd
import pytest
import ufl
from helpers import at_times
from ufl.algorithms.cancel_jacobian_products import cancel_jacobian_products
from ufl.corealg.traversal import unique_post_traversal

import fhn_firedrake as fhn
from fhn_firedrake.forms.fields import Translator
from fhn_firedrake.forms.nodes import Number


@pytest.fixture(scope="module")
def mesh():
    return fd.UnitIntervalMesh(1, comm=fd.COMM_SELF)


def translated(mesh, values, rates, **given):
    """The rates' UFL, and their values at x1 = 0.5 and t = 3."""
    model = fhn.Model(mesh, kinetics=dict.fromkeys(values, 0) | rates, **given)
    time, symbols = Number(0.0), {name: Number(0.0) for name in values}
    translator = Translator(mesh, time, symbols)
    found = [translator(name, model.kinetics[name]) for name in rates]
    for name, value in values.items():  # only now, so that a copy of a symbol would show
        symbols[name].assign(value)
    return found, [at_times(each, time, 3.0, x1=0.5)[0] for each in found]


@pytest.mark.parametrize("name", ["T", "K", "lambda", "in", "I", "E", "Π", "ππ", "钙", "Ёж", "दवा"])
def test_any_name(mesh, name):
    rates = {name: f"{name}² * t + k + 10⁻¹ * π"}
    _, values = translated(mesh, {name: 2}, rates, parameters={"k": 100})
    assert values == pytest.approx([112 + math.pi / 10])


def test_functions_take_what_their_arguments_name(mesh):
    rates = {
        "V": lambda t, v, *, V, k=7: k * t * V - v,
        "v": lambda v: ufl.exp(v),
        "w": lambda T: T + 1,
    }
    _, values = translated(mesh, {"V": 2, "v": 5, "w": 0}, rates)
    assert values == pytest.approx([37, math.exp(5), 4])


def test_a_definition_is_built_once(mesh):
    definitions = {f"a{n}": f"a{n - 1} * a{n - 1}" for n in range(30, 0, -1)} | {"a0": "1 + u/m"}
    given = {"definitions": definitions | {"m": "2^n"}, "parameters": {"n": 30}}
    (u, v), values = translated(mesh, {"u": 1, "v": 0}, {"u": "a30", "v": "A30"}, **given)
    assert u is v and values == pytest.approx([math.e] * 2, rel=1e-6)
    assert len(list(unique_post_traversal(cancel_jacobian_products(u)))) < 100


def test_a_sum_over_a_thousand_species(mesh):
    values = {f"c{n}": n for n in range(1000)}
    text = " ".join(f"{'+-'[n % 2]} c{n}" for n in range(1000))
    assert translated(mesh, values, {"c0": text})[1] == [-500]
