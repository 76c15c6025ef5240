"""What the formulas do between the nodes is found before anything is solved."""

import firedrake as fd
import numpy as np
import pytest

import fhn_firedrake as fhn
from fhn_firedrake.adaptivity.fitting import Fitting
from fhn_firedrake.adaptivity.parts import SPACE, TIME, Part
from fhn_firedrake.fem.gathering import arrays_of
from fhn_firedrake.forms.fields import as_ufl
from fhn_firedrake.forms.nodes import Number
from fhn_firedrake.formulas.arrays import evaluated
from fhn_firedrake.meshes.arrays import boundary_facets, corners_of, measures


def fit(mesh=None, **model):
    """The cells' corners, and the steps."""
    mesh = mesh or fd.RectangleMesh(10, 2, 10, 2)
    problem = fhn.ControlProblem(
        fhn.Model(mesh, **model), fhn.Objective(fhn.Misfit()), fhn.TimeGrid(1, 0.25)
    )
    fitting, given = Fitting.of(problem, None, 0.01), arrays_of(mesh)
    fine = fitting.mesh(given)
    outside = [
        measures(corners_of(each, boundary_facets(each.cells))).sum() for each in (given, fine)
    ]
    assert outside[0] == pytest.approx(outside[1])  # the cells are still joined
    return corners_of(fine, fine.cells), fitting.steps(fine)


def test_numpy_gives_the_values_of_formulas_and_the_ranges_hold_them():
    mesh, clock, random = fd.UnitSquareMesh(1, 1), Number(0.0), np.random.default_rng(0)
    x = random.uniform(0.1, 1, (50, 2))
    text = (
        "where(x1 > 0.5 and t < 0.7, sin(9*x1)^2 + cos(9*x2)^3, max(x2, t)^1.5) - abs(log(x1)) / 2"
    )

    def part(text):
        return Part(as_ufl("", text, mesh, clock), clock, SPACE, {TIME: 0.4})

    chosen = np.sin(9 * x[:, 0]) ** 2 + np.cos(9 * x[:, 1]) ** 3, np.maximum(x[:, 1], 0.4) ** 1.5
    assert part(text).at(x) == pytest.approx(
        np.where(x[:, 0] > 0.5, *chosen) - abs(np.log(x[:, 0])) / 2
    )
    triangles = x[:, None] + random.uniform(-0.09, 0.3, (50, 3, 2))
    others = "tan(3*x1) / (x2 - 0.5)", "atan2(x2 - 0.5, x1 - 0.5)", "cosh(x1 - 0.5) * mod(x2, 0.3)"
    for each in map(part, (text, *others)):
        (low, high), _ = each.over(triangles)
        values = each.at(random.dirichlet(np.ones(3), 200) @ triangles)
        assert (low[:, None] <= values).all() and (values <= high[:, None]).all()


THIN = "abs(x1 - 3.37) < 0.01"


@pytest.mark.parametrize(
    "model",
    [
        {"initial": {"y": fhn.Strip(3.36, 3.38)}},
        {"d_y": [[f"1 - 0.99 * ({THIN})", 0], [0, 1]]},
        {"velocity": [0, THIN]},
        {"flux": {4: {"y": f"y * ({THIN})"}}},
        {"kinetics": {"y": f"-y - y^2 * ({THIN})"}},
    ],
    ids=lambda model: next(iter(model)),
)
def test_a_thin_strip_in_any_field_gets_cells_of_its_own(model):
    cells, _ = fit(**model)
    assert len(cells) < 70
    assert [np.abs(cells[..., 0] - edge).min() for edge in (3.36, 3.38)] == pytest.approx(
        [0, 0], abs=1e-12
    )


@pytest.mark.parametrize(
    ("mesh", "condition", "volume"),
    [
        (lambda: fd.UnitCubeMesh(2, 2, 2), "x1 + x2 + x3 < 0.7", 0.7**3 / 6),
        (lambda: fd.PeriodicUnitSquareMesh(3, 3), "x1 > 0.9 and x2 > 0.8", 0.02),
    ],
)
def test_cells_are_cut_along_planes(mesh, condition, volume):
    cells, _ = fit(mesh(), initial={"y": condition})
    variables = dict(zip(("x1", "x2", "x3"), cells.mean(axis=1).T, strict=False))
    assert measures(cells) @ evaluated("", condition, variables) == pytest.approx(volume)


@pytest.mark.parametrize(
    "field", ["sin(x1) * x2", "x2 * (2 - x2)", "x1 < 3", "x1 <= 3", "exp(-(x1 - 3)^2) * cos(5*t)"]
)
def test_data_that_the_cells_and_steps_see_leave_them_as_they_are(field):
    cells, steps = fit(source={"y": field})
    assert (len(cells), steps.count) == (40, 4)


def test_steps_end_on_every_beat_of_a_pacing():
    _, steps = fit(source={"y": "where(mod(t, 0.3) < 0.002, 50, 0)"})
    assert steps.switches == pytest.approx([0.002, 0.3, 0.302, 0.6, 0.602, 0.9, 0.902], abs=1e-9)
    assert len(set(steps.lengths)) <= 9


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
    cells, steps = fit(source={"y": stimulus})
    assert (
        np.linalg.norm(cells.mean(axis=1) - [3.37, 0.71], axis=1).min() < 0.1 and len(cells) < 3000
    )
    assert np.sum(np.abs(np.array(steps.stage_times) - 0.601) < 0.008) >= 2 and steps.count < 30
