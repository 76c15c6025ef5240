"""The bundled media do what their comments say."""

import firedrake as fd
import pytest
from helpers import as_discrete, excited_size

import fhn_firedrake as fhn


@pytest.mark.slow
@pytest.mark.parametrize(("name", "beyond"), [("scar", 11), ("ring", 0)])
def test_the_optimal_control_stops_the_wave(name, beyond):
    result = fhn.optimize(as_discrete(name))
    assert result.status == "converged" and result.summary["notes"] == []
    assert excited_size(result.y[-1], beyond) == 0
    assert excited_size(result.y_uncontrolled[-1], beyond) > 2


@pytest.mark.slow
def test_a_dose_at_the_catheter_protects_one_branch_of_the_bifurcation(tmp_path):
    settings = {"time.step": 0.25, "domain.mesh": "bundled:bifurcation"}
    result = fhn.simulate(as_discrete("bifurcation", settings), -1.5)
    assert result.summary["linear_solver"] == "two-level"
    points = fd.Function(fd.VectorFunctionSpace(result.mesh, result.y[0].ufl_element()))
    x1, x2, _ = points.interpolate(fd.SpatialCoordinate(result.mesh)).dat.data_ro.T
    upper, lower = (x1 > 11) & (x2 > 0), (x1 > 11) & (x2 < 0)
    dosed, natural = result.y[-1].dat.data_ro, result.y_uncontrolled[-1].dat.data_ro
    assert dosed[upper].max() < 0.1 and min(dosed[lower].max(), natural[upper].max()) > 0.7
    result.plot(tmp_path, times=[3])
    assert (tmp_path / "fields.png").exists() and (tmp_path / "actuators.png").exists()
