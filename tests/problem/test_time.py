from decimal import Decimal

import pytest

from fhn_firedrake import TimeGrid
from fhn_firedrake.problem.steps import Steps


@pytest.mark.parametrize("step", ["0.1", "0.05", "0.007", "0.3"])
def test_the_times_are_those_that_a_formula_would_name(step):
    grid = TimeGrid(float(100 * Decimal(step)), float(step), "sdirk2")
    typed = [float(n * Decimal(step)) for n in range(101)]
    assert grid.times == typed and [times[-1] for times in Steps.of(grid).times] == typed[1:]
