"""We take the absolute value of several of a user's formulas, which may hold one themselves."""

import firedrake as fd
import pytest

import fhn_firedrake as fhn


def final_mass(actuators=None, control=None, **model):
    """After one step of length 0.1 from y = 1, on the unit interval."""
    given = {"initial": {"y": 1}, "kinetics": {"y": 0}} | model
    problem = fhn.ControlProblem(
        fhn.Model(fd.UnitIntervalMesh(2), **given),
        fhn.Objective(fhn.Misfit()),
        fhn.TimeGrid(0.1, 0.1, "backward-euler"),
        actuators=actuators or {},
    )
    return fd.assemble(fhn.simulate(problem, control).y[-1] * fd.dx)


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("abs(abs(y))", 1 / 0.9),
        ("abs(2*y/(y + abs(y)))", 1.1),
        ("-30*y^2/abs(y) + 2/(y + abs(y)) - 1/y", 1 / 4),
    ],
)
def test_in_a_rate(rate, expected):
    assert final_mass(kinetics={"y": rate}, d_y=1e6) == pytest.approx(expected, rel=1e-6)


def test_in_an_uptake():
    mass = final_mass(flux={2: {"uptake_y": "abs(x1 - 3)"}}, d_y=1e6)
    assert mass == pytest.approx(1 / 1.2, rel=1e-6)


def test_in_the_shape_of_an_actuator_on_a_side():
    drip = {"drip": fhn.Actuator(side=2, shape="abs(x1 - 3)")}
    assert final_mass(drip, {"drip": 1}) == pytest.approx(1.2)
