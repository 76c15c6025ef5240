"""A setting that nothing reads is refused, though a file may hold such keys."""

import pytest

import fhn_firedrake as fhn
from fhn_firedrake.cases.case import parse_setting, read_case
from fhn_firedrake.cases.unread import refuse_unread_settings

CASE = """
parameters = { kon = 1, base = 2, twice = "2*base", goal = 1, spare = 3, push = 1, inlet = 1 }
domain = { length = 4, h = 1 }
sides.wound = "x1 > 3"
time = { end = 1, step = 1 }
kinetics.y = "-KON*y"
model.d_z = "spare"
flux.wound.y = "twice"
tracking.y = "goal"
actuators.drip = { side = "inlet", lower = -1 }
mpc = { horizon = 1, plant.source.y = "push" }
"""


@pytest.fixture
def case(tmp_path):
    (tmp_path / "mine.toml").write_text(CASE)
    return tmp_path / "mine.toml"


def check(case, settings):
    refuse_unread_settings(read_case(case, dict(map(parse_setting, settings.split()))))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("parameters.k_on=0.016", "setting parameters.k_on: .*did you mean 'kon'"),
        ("Parameters.Spare=1", "no formula"),
        ("parameters.inlet=2", "no formula"),
        ("parameters.base=1 parameters.twice=5", "parameters.base"),
        ("mpc.plant.parameters.goal=2", "plant's own model"),
        ("mpc.plant.parameters.k_on=2", "did you mean 'kon'"),
        ("mpc.plant.parameters={push=2} parameters.push=3", "setting parameters.push"),
        ("sides.woudn=x1>2", "did you mean 'wound'"),
        ("model.d_z=2", "no rate for z"),
        ("tracking.weight_z={strip=[0,1]}", "no rate for z"),
        ("flux.wound.uptake_z=1", "no rate for z"),
        ("optimizer.method=newton optimizer.beta=hager-zhang", "optimizer.beta"),
        ("control.lower=-2", "its own"),
        ("control.region=x1<2", "on a side"),
        ("actuators.dirp.upper=0", "did you mean 'drip'"),
    ],
)
def test_a_setting_that_nothing_reads_is_refused(case, settings, message):
    with pytest.raises(ValueError, match=message):
        check(case, settings)


@pytest.mark.parametrize(
    "settings",
    [
        "parameters.Kon=2 parameters.base=1 parameters.goal=2 parameters.push=2",
        "parameters.new=2 initial.y=new*x1",
        "parameters.spare=2 kinetics.z=y tracking.weight_z=2",
        "mpc.plant.kinetics.z=y model.d_z=2",
        "mpc.plant.parameters.base=1",
        "sides.left=x1<1 mpc.plant.dirichlet.Left.y=1",
        "sides.left=x1<1 dirichlet.6.y=1",
        "tracking.weight_z=0 control.upper=1 actuators.new.shape=2 parameters.inlet=",
    ],
)
def test_one_that_is_read_changes_the_case(case, settings):
    check(case, settings)
    given = dict(map(parse_setting, settings.split()))
    assert read_case(case, given).data != read_case(case).data


def test_a_program_may_name_a_side_for_its_own_use(case):
    assert 6 in fhn.load(case, {"sides.left": "x1 < 1"}).model.mesh.exterior_facets.unique_markers
    for slip in ({"sides.wuond": "x1 < 1"}, {"parameters.k_on": 1}):
        with pytest.raises(ValueError, match="nothing reads"):
            fhn.load(case, slip)


@pytest.mark.parametrize("setting", ["mpc.plant.source.y=2", "parameters.push=2", "sides.a=x1<1"])
def test_a_simulation_of_the_model_refuses_what_it_would_not_read(case, setting, fhn_command):
    assert "nothing reads" in fhn_command("simulate", case, "--set", setting, status=2)
