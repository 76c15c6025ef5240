"""Cases of any species, as far as they are read without solving."""

from dataclasses import replace

import pytest

import fhn_firedrake as fhn
from fhn_firedrake.cases.case import parse_setting, read_case
from fhn_firedrake.cases.statement import statement, with_origin
from fhn_firedrake.cases.unread import refuse_unread_settings
from fhn_firedrake.problem.validation import check_plant

CASE = """domain = { length = 4, h = 1 }
time = { end = 1, step = "half" }
sides.wound = "far"
[parameters]
k = 2
K = "3*k"
[kinetics]
V = "K*gate + light"
v = "k*V"
кальций = -кальций
[definitions]
gate = "V/(1 + v)"
far = "x1 > 3"
half = "1/k"
run = 1
[model]
d_V = "half"
[flow]
velocity = [1]
carries = ["V"]
[control]
name = "light"
upper = "far"
[flux.wound]
Кальций = "gate"
uptake_V = 1
[initial]
V = 1
v = 2
[tracking]
V = 0
[units]
V = "mV"
[mpc]
horizon = 1
[mpc.plant]
definitions.GATE = "V"
flow.velocity = [2]
"""


@pytest.fixture
def path(tmp_path):
    (tmp_path / "case.toml").write_text(CASE, "utf-8")
    return tmp_path / "case.toml"


def read(path, settings):
    case = read_case(path, dict(map(parse_setting, settings.split())))
    refuse_unread_settings(case)
    return case.data


def test_the_keys_reach_the_problem_and_its_plant(path):
    problem = fhn.load(path)
    model, plant = problem.model, problem._origin.plant
    assert model.species == plant.species == ("V", "v", "кальций")
    assert (model.parameters, problem.time.step) == ({"k": 2, "K": 6}, 0.5)
    assert model.flux == {5: {"кальций": "gate", "uptake_V": 1}} and model.units == {"V": "mV"}
    assert (plant.control_name, plant.carried, plant.velocity) == ("light", ("V",), [2])
    assert (model.definitions["gate"], plant.definitions["gate"]) == ("V/(1 + v)", "V")


def test_settings_tell_letter_cases_apart(path):
    data = read(path, "initial.v= model.d_v=3 tracking.v=1 parameters.K=5 flux.wound.КАЛЬЦИЙ=2")
    assert (data["initial"], data["model"]) == ({"V": 1}, {"d_V": "half", "d_v": 3})
    assert (data["tracking"], data["parameters"]) == ({"V": 0, "v": 1}, {"k": 2, "K": 5})
    assert data["flux"]["wound"]["кальций"] == 2
    data = read(path, "tracking.weight_v=1 tracking.natural_until=1 control.species=v kinetics.V=K")
    assert data["tracking"] == {"weight_v": 1, "natural_until": 1} and "name" not in data["control"]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("definitions.gaet=1", "nothing reads .*did you mean 'gate'"),
        ("mpc.plant.definitions.gaet=1", "plant's own model"),
        ("flow.velocity= mpc= flow.carries=v", "there is no flow"),
        ("mpc.plant.kinetics.w=1", "mpc.plant.kinetics has no key 'w'"),
        ("mpc.plant.definitions.gate=gate", "mpc.plant.definitions.gate is defined in a circle"),
        ("definitions.half=V", "time.step must be a number"),
        ("definitions.far=t", "sides.wound cannot depend on t, as definitions.far"),
        ("definitions.gate=light", "line 25: flux.wound.кальций cannot depend on light"),
        ("parameters.k=", "line 6: parameters.K is defined in a circle: K -> K"),
        ("kinetics.кальций=", "line 25: flux.wound has no key 'Кальций'"),
        ("parameters.k=v", "parameters.k must be a number"),
        ("control.name=Light2", "line 8: kinetics.V uses 'light'"),
    ],
)
def test_refusals(path, settings, cause):
    with pytest.raises(ValueError, match=cause):
        read(path, settings)


def test_a_problem_changed_in_python_is_stated_as_a_case(path):
    problem = fhn.load(path)
    model = replace(problem.model, d_v=3, control_name="Light")
    pumps = {"pump": fhn.Actuator(side=1, species="v", upper=1)}
    changed = with_origin(replace(problem, model=model, actuators=pumps))
    plant = replace(model, carries=None, d_v=None)
    data = statement(changed, plant, mpc={"horizon": 1}).case.data
    assert list(data["kinetics"]) == ["V", "v", "кальций"] and data["units"] == {"V": "mV"}
    assert (data["model"], data["control"]["name"]) == ({"d_V": "half", "d_v": 3}, "Light")
    assert data["actuators"]["pump"] == {"side": "inlet", "species": "v", "upper": 1}
    stated = data["mpc"]["plant"]
    assert (stated["model"]["d_v"], stated["flow"]["carries"]) == (0, ["V", "v", "кальций"])
    with pytest.raises(ValueError, match="plant has the control light"):
        check_plant(problem.model, model)

    model.definitions["far"] = "x1 > 1"  # the mesh keeps its side
    words = statement(with_origin(changed))
    assert "cannot state sides" in words["problem"]["no_case_since"]
