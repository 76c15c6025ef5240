"""The bundled media do what their comments say."""

import firedrake as fd
import pytest

import fhn_firedrake as fhn


def excited_size(y, beyond):
    x1 = fd.SpatialCoordinate(y.function_space().mesh())[0]
    return fd.assemble(fd.conditional(fd.And(x1 > beyond, y > 0.5), 1, 0) * fd.dx(degree=2))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "beyond"), [("scar", 11), ("ring", 0)])
def test_the_optimal_control_stops_the_wave(name, beyond):
    result = fhn.optimize(fhn.load(name))
    assert result.status == "converged" and result.summary["notes"] == []
    assert excited_size(result.y[-1], beyond) == 0
    assert excited_size(result.y_uncontrolled[-1], beyond) > 2
