import firedrake as fd
import numpy as np
import pytest
from helpers import functional, orders, wavy

import fhn_firedrake as fhn
from fhn_firedrake.problem.tableaux import SCHEMES, Tableau


def test_a_scheme_is_its_tableau_and_nothing_else(monkeypatch):
    """Alexander's method of third order, on y' = -y^2, whose solution is 1 / (1 + t)."""
    g = np.roots([1, -3, 1.5, -1 / 6])[1]
    b = -(6 * g**2 - 16 * g + 1) / 4, (6 * g**2 - 20 * g + 5) / 4, g
    monkeypatch.setitem(SCHEMES, "sdirk3", Tableau(((g,), ((1 - g) / 2, g), b), order=3))
    model = fhn.Model(fd.UnitIntervalMesh(4), initial={"y": 1}, kinetics="-y^2")
    goal = fhn.Objective(fhn.Misfit(y=0.3), fhn.Misfit())

    def problem(steps):
        return fhn.ControlProblem(model, goal, fhn.TimeGrid(1, 1 / steps, "sdirk3"))

    errors = [fd.assemble(fhn.simulate(problem(n)).y[-1] * fd.dx) - 0.5 for n in (10, 20, 40)]
    assert orders(errors) == pytest.approx(3, abs=0.15)
    for name in ("od", "do"):
        ours, space = functional(problem(3), name)
        control, direction = (wavy(ours.horizon.discrete, seed) for seed in (0, 1))
        ahead, behind, _ = (ours.value(control + h * direction) for h in (1e-3, -1e-3, 0))
        slope = space.inner(ours.gradient(), direction)
        assert slope == pytest.approx((ahead - behind) / 2e-3, rel=1e-6)
