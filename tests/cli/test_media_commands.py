"""Users' kinetics and media, from a case file through every command."""

import math
import tomllib

import pytest
from helpers import read_json
from PIL import Image

import fhn_firedrake as fhn

CABLE = """
[parameters]
k = 8
a = 0.15
dose = "k/4"

[domain]
length = "k"
h = 0.5

[time]
end = 1
step = 0.125
scheme = "sdirk2"

[kinetics]
y = "k*y*(y - a)*(1 - y) - y*z"
z = "(y - z)/(1 + y^2)"

[model]
d_y = "where(x1 < 6, 1, 0.001)"
d_z = 0

[flux.inlet]
y = "0.3*sin(t)"
uptake_y = 2

[initial]
y = "0.6*exp(-(x1 - 3)^2)"

[tracking]
weight_z = 0

[control]
lower = "-dose"
upper = 0
tikhonov = "1/k"

[mpc]
horizon = 4
apply = 4
plant.parameters.k = 10
"""
RING = "--set", "domain.periodic=x1", "--set", "flux="
TORUS = *RING, "--set", "domain.height=1.5", "--set", 'domain.periodic=["x1", "x2"]'
FIBRES = "--set", "model.d_y=[[2, 0.7], [0.7, 0.5]]"


@pytest.fixture
def cable(tmp_path):
    (tmp_path / "cable.toml").write_text(CABLE)
    return tmp_path / "cable.toml"


@pytest.mark.parametrize(
    "settings",
    [(), RING, pytest.param(TORUS + FIBRES, marks=pytest.mark.slow)],
    ids=["cable", "ring", "torus"],
)
@pytest.mark.estimated
def test_a_run_is_resumed_replayed_drawn_and_certified(settings, cable, fhn_command, tmp_path):
    solve, run = ("solve", cable, *settings, "--out", "run", "--no-plots"), tmp_path / "run"
    printed = fhn_command(*solve, "--set", "optimizer.max_iterations=2", status=3)
    printed += fhn_command(*solve, "--resume")
    printed += fhn_command("simulate", run, "--control", run, "--out", "again", "--no-plots")
    solved, again = (read_json(tmp_path / name / "summary.json") for name in ("run", "again"))
    assert again["cost"] == pytest.approx(solved["cost"], rel=1e-8)
    assert solved["cost"] < solved["uncontrolled_cost"] and solved["notes"] == []
    printed += fhn_command("plot", run, "--animate", "--paraview")
    assert Image.open(run / "animation.gif").n_frames == 9 and (run / "fields.png").exists()
    printed += fhn_command("certify", run)
    certificate = read_json(run / "certificate.json")
    assert certificate["verdict"] == "positive" and certificate["matches_run"]
    assert "failure" not in certificate["discretization_error"]


def test_a_ring_gets_no_warning_about_its_joined_ends(cable, run):
    done = run("-m", "fhn_firedrake", "simulate", cable, *RING, "--quiet", "--no-plots")
    assert done.stdout + done.stderr == ""


def test_a_saved_case_still_follows_its_parameters(cable, tmp_path):
    saved = fhn.simulate(fhn.load(cable)).save(tmp_path / "run", plots=False) / "case.toml"
    assert tomllib.loads(saved.read_text())["control"]["tikhonov"] == "1/k"
    problem = fhn.load(saved, {"parameters.k": 4})
    assert (problem.objective.tikhonov, problem.model.parameters["dose"]) == (0.25, 1)
    assert problem.model.mesh.coordinates.dat.data_ro.max() == 4


def test_a_plant_has_parameters_of_its_own(cable, fhn_command, tmp_path):
    fhn_command("mpc", cable, "--out", "run", "--no-plots")
    fixed = {"domain.length": 8, "control.tikhonov": 1 / 8, "parameters.k": 10}
    plant = fhn.simulate(fhn.load(cable, fixed), tmp_path / "run")
    assert read_json(tmp_path / "run/summary.json")["cost"] == pytest.approx(plant.cost, rel=1e-8)
    assert fhn.simulate(fhn.load(cable), plant).cost != pytest.approx(plant.cost, rel=1e-3)


def test_uptake_and_a_flux_balance_on_a_cable(cable):
    """Without a reaction the state settles at the flux over the uptake."""
    settings = {"kinetics": {"y": 0}, "model.d_y": 50, "flux.inlet.y": "pi", "time.end": 200}
    result = fhn.simulate(fhn.load(cable, settings | {"time.step": 2}))
    assert result.y[-1].dat.data_ro == pytest.approx(math.pi / 2, rel=1e-8)


def test_a_stock_tape_that_would_not_fit_is_refused(cable, fhn_command, monkeypatch):
    monkeypatch.setenv("FHN_MAX_MEMORY_GIB", "1e-6")
    monkeypatch.setattr("fhn_firedrake.problem.memory.Footprint.gib", lambda *_, **__: 0.0)
    assert "the stock tape needs" in fhn_command("gradients", cable, "--out", "report", status=2)


@pytest.mark.slow
def test_the_gradient_report_of_a_cable(cable, fhn_command, tmp_path):
    fhn_command("gradients", cable, "--out", "report")
    found = read_json(tmp_path / "report/gradients.json")
    assert max(found[name]["relative_difference"] for name in ("od", "do")) < 1e-7


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("model.c1=9", "model.c1 belongs to the built-in kinetics"),
        ("kinetics.y=b*y", "'b', which is unknown; choose from y, z, x1"),
        ("kinetics.z=", "kinetics.y uses 'z', which is unknown"),
        ("kinetics.y=__import__('os')", "no function"),
        ("parameters.k=dose", "parameters.k"),
        ("parameters.a=x1", "parameters.a must be a number"),
        ("parameters.t=1", "a name that formulas use already"),
        ("mpc.plant.parameters.b=1", "not among the case's [parameters]"),
        ("model.d_y=3 - x1", "model.d_y is negative at x1 = 3.0"),
        ("model.d_y=[[1, 0], [0, 1]]", "2 rows, and the mesh needs 1"),
        ("domain.periodic=x1", "no side 'inlet'; it has none: its ends are joined"),
        ("domain.periodic=x2", "without a height this is an interval"),
        ("flux.top.y=1", "no side 'top'; it has inlet (1), outlet (2)"),
        ("dirichlet.inlet.y=1", "flux.inlet and dirichlet.inlet both set a condition"),
        ("flux.inlet.uptake_y=-1", "must be 0 or more"),
        ("flow.v_max=1", "give domain.height, or flow.velocity"),
        ("flow.velocity=[1, 0]", "2 components, and the mesh needs 1"),
        ("initial.y=x2", "the mesh is one-dimensional"),
    ],
)
def test_a_wrong_medium_gets_one_message(setting, cause, cable, fhn_command, tmp_path):
    printed = fhn_command("solve", cable, "--set", setting, status=2)
    assert cause in printed and printed.count("\n") == 1
    assert list(tmp_path.iterdir()) == [cable]
