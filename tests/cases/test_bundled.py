"""The bundled media do what their comments say."""

import pytest
from helpers import excited_size

import fhn_firedrake as fhn


@pytest.mark.slow
@pytest.mark.parametrize(("name", "beyond"), [("scar", 11), ("ring", 0)])
def test_the_optimal_control_stops_the_wave(name, beyond):
    result = fhn.optimize(fhn.load(name))
    assert result.status == "converged" and result.summary["notes"] == []
    assert excited_size(result.y[-1], beyond) == 0
    assert excited_size(result.y_uncontrolled[-1], beyond) > 2
