import firedrake as fd
import numpy as np
import pytest

import fhn_firedrake as fhn
from fhn_firedrake.analyses.accuracy.data import data_of
from fhn_firedrake.analyses.accuracy.features import Features
from fhn_firedrake.analyses.accuracy.grids import next_mesh
from fhn_firedrake.analyses.accuracy.pointwise import Formula, is_pointwise
from fhn_firedrake.fem.gathering import arrays_of
from fhn_firedrake.forms.fields import as_ufl
from fhn_firedrake.forms.nodes import Number

TIME = fhn.TimeGrid(1, 0.25)


def sampled(mesh=None, **model):
    mesh = mesh or fd.RectangleMesh(10, 2, 10, 2)
    problem = fhn.ControlProblem(fhn.Model(mesh, **model), fhn.Objective(fhn.Misfit()), TIME)
    return Features(data_of(problem), TIME.end), arrays_of(mesh)


def test_numpy_gives_the_values_of_formulas():
    mesh, clock = fd.UnitSquareMesh(1, 1), Number(0.0)
    x, t = np.random.default_rng(0).uniform(0.1, 1, (2, 50)), np.linspace(0, 1, 50)
    text = "where(x1 > 0.5 and t < 0.7, sin(x1)^2 + sin(x2)^3, max(x2, t)^1.5) - abs(log(x1)) / 2"
    chosen = np.sin(x[0]) ** 2 + np.sin(x[1]) ** 3, np.maximum(x[1], t) ** 1.5
    expected = np.where((x[0] > 0.5) & (t < 0.7), *chosen) - abs(np.log(x[0])) / 2
    assert Formula(as_ufl("", text, mesh, clock), clock).at(x, t) == pytest.approx(expected)
    assert not is_pointwise(fd.Function(fd.FunctionSpace(mesh, "DG", 0)) + 1)


THIN = "abs(x1 - 3.37) < 0.01"


@pytest.mark.parametrize(
    ("key", "model"),
    [
        ("initial.y", {"initial": {"y": fhn.Strip(3.36, 3.38)}}),
        ("source.z", {"source": {"z": "sin(x1 / 3) + t * exp(-((x1 - 3.37) / 0.01)^2)"}}),
        ("model.d_y", {"d_y": [[f"1 - 0.99 * ({THIN})", 0], [0, 1]]}),
        ("flow.velocity", {"velocity": [0, THIN]}),
        ("flux.4.y", {"flux": {4: {"y": THIN}}}),
        ("kinetics", {"kinetics": {"y": f"-y - y^2 * ({THIN})"}}),
    ],
)
def test_a_thin_feature_is_found_in_any_field_and_refined_until_it_is_seen(key, model):
    features, mesh = sampled(**model)
    found = features.in_space(mesh)
    assert found.keys == [key]
    assert set(np.floor(mesh.points[mesh.cells[found.hidden], 0].mean(axis=1))) == {3}
    fine = next_mesh(mesh, np.zeros(len(mesh.cells), dtype=int), features)
    assert features.in_space(fine).keys == [] and len(fine.cells) < 5000
    assert np.abs(fine.points[:, 0] - 3.37).min() < 0.02


@pytest.mark.parametrize(
    ("field", "is_rough"),
    [("sin(x1) * x2", False), ("x2 * (2 - x2)", False), ("x1 < 3", False), ("x1 < 3.4", True)],
)
def test_a_jump_hides_nothing_and_is_rough_only_inside_a_cell(field, is_rough):
    features, mesh = sampled(initial={"y": field})
    found = features.in_space(mesh)
    assert not found.hidden.any() and found.rough.any() == is_rough


def test_a_brief_source_is_found_between_the_steps():
    features, mesh = sampled(source={"y": "x1 * (abs(t - 0.6) < 0.002)"})
    found = features.in_time(mesh, TIME)
    assert found.keys == ["source.y"] and found.hidden.tolist() == [False, False, True, False]


SPOT = "(x1 - 3.37)^2 + (x2 - 0.71)^2"


@pytest.mark.parametrize(
    "stimulus",
    [
        f"where({SPOT} < 0.005 and t > 0.6 and t < 0.604, 1, 0)",
        f"sin(x1 + t) / 4 + ({SPOT} < 0.005) * (abs(t - 0.6) < 0.002)",
        "exp(-((x1 - 3.37)^2 / 0.003 + (t - 0.6)^2 / 1e-5 + (x2 - 0.71)^2 / 0.003))",
        f"({SPOT} < 0.005) * (1 + tanh((t - 0.6) / 1e-3)) * (1 + tanh((0.604 - t) / 1e-3))",
        "((x1 - 2.77 - t)^2 + (x2 - 0.71)^2 < 0.005) * (sin(pi * t / 1.2)^2 > 0.9999)",
    ],
)
def test_a_stimulus_that_is_both_brief_and_local_is_found(stimulus):
    features, mesh = sampled(source={"y": stimulus})
    assert features.in_time(mesh, TIME).hidden.tolist() == [False, False, True, False]
    found = features.in_space(mesh)
    assert found.keys == ["source.y"]
    assert set(map(tuple, mesh.points[mesh.cells[found.hidden]].mean(axis=1) // 1)) == {(3, 0)}
