"""What --resume takes for the same case."""

import pytest

from fhn_firedrake.cases.case import read_case
from fhn_firedrake.runs.comparison import case_differences

CASE = """
domain = { length = 1, h = 0.5 }
time = { end = 1, step = 0.5 }
kinetics = { u = "run - u", V = "u - V", v = "V - v" }
definitions.run = "V * v"
flow.velocity = [1]
tracking.V = 1
actuators.drip.shape = "x1"
control.tikhonov = 1
units.u = "mV"
"""


@pytest.fixture
def differences(tmp_path):
    def from_the_case(settings, text=CASE):
        (path := tmp_path / "case.toml").write_text(CASE)
        return case_differences(tmp_path, read_case(path), read_case(path, settings, text=text))

    return from_the_case


def test_units_and_defaults_that_are_spelled_out_are_no_difference(differences):
    settings = {"units.u": "V", "units.t": "s", "flow.carries": ["v", "U", "V"], "model.d_v": 0}
    settings |= {"control.species": "U", "actuators.drip.species": "u"}
    assert differences(settings | {"tracking.weight_V": 1, "tracking.weight_v": 0}) == []


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("flow.carries", ["V"], "was V, u, v and is now V"),
        ("model.d_v", 1, "was 0.0 and is now 1.0"),
        ("tracking.weight_v", 1, "was 0.0 and is now 1.0"),
        ("actuators.drip.species", "v", "was u and is now v"),
        ("definitions.run", "V + v", "was V * v and is now V + v"),
        ("mpc.plant.flow", {}, "was not set and is now {}"),
    ],
)
def test_a_difference_is_named(key, value, words, differences):
    assert differences({key: value}) == [f"{key} {words}"]


def test_the_order_of_the_species_is_a_difference(differences):
    swapped = CASE.replace('V = "u - V", v = "V - v"', 'v = "V - v", V = "u - V"')
    assert differences({}, swapped) == ["the species were u, V, v and are now u, v, V"]
