"""Problems of any species, as Python states them. None needs a mesh."""

import copy
from dataclasses import FrozenInstanceError, replace

import pytest

import fhn_firedrake as fhn
from fhn_firedrake.problem.memory import Footprint

RATES = {"u": "u*(1 - u) - v", "V": "u - V", "v": 0}


def model(**given):
    return fhn.Model(None, **{"kinetics": RATES} | given)


def problem(misfit=None, actuators=None, **given):
    goal = fhn.Objective(misfit or fhn.Misfit(u=0))
    return fhn.ControlProblem(
        model(**given), goal, fhn.TimeGrid(1, 1, "backward-euler"), actuators=actuators or {}
    )


def test_keywords_name_any_species():
    first = model(d_U=2, initial={"U": 1, "v": 2}, carries="U", control_species="V")
    assert (first.species, first.carried, first.added_to) == (("u", "V", "v"), ("u",), "V")
    assert (first.initial, first.control_label) == ({"u": 1, "v": 2}, "control")
    second = copy.deepcopy(replace(first, d_V=3))
    assert (first.d_V, second.d_u, second.d_V, second.d_v) == (0, 2, 3, 0)
    assert replace(second, d_u=None).d_u == 0
    with pytest.raises(FrozenInstanceError):
        first.c1 = 1


def test_a_species_counts_by_its_target_or_its_weight():
    misfit = fhn.Misfit(U=1, weight_V=2)
    for given, weights in ((misfit, [1, 2, 0]), (replace(misfit, U=None, v=0), [0, 2, 1])):
        stated = problem(given)
        assert [stated.objective.tracking.weight(n, stated.model) for n in RATES] == weights
    assert problem(misfit).objective.tracking.u == 1


@pytest.mark.parametrize("rates", [None, {"Z": "y", "Y": "z"}, ("y", "z"), lambda a, b: (a, b)])
def test_y_and_z_diffuse_and_count_unasked(rates):
    pair = fhn.Model(None, None, {}, {}, {}, 9, 0.02, 5, 0.1, 3, kinetics=rates)
    assert (pair.species, pair.d_y, pair.d_z, pair.added_to) == (("y", "z"), 3, 1, "y")
    misfit = fhn.Misfit(1, None, 2)
    assert (misfit.y, misfit.z, misfit.weight_y, misfit.weight_z) == (1, None, 2, 1)
    assert misfit.weight("z", pair) == 1 and not replace(misfit, y=None).targets


def test_harmless_data_for_z_beside_a_lone_y():
    data = {"initial": {"z": 0}, "dirichlet": {1: {"z": 0}}, "flux": {2: {"uptake_z": 1}}}
    lone = problem(fhn.Misfit(z=0, weight_z=2), kinetics="y", d_z=2, **data)
    assert (lone.model.initial, lone.model.dirichlet, lone.model.flux) == ({}, {1: {}}, {2: {}})
    assert not lone.objective.tracking.targets


def test_species_share_a_transport_where_all_of_it_is_alike():
    rates = dict.fromkeys("abcdef", 0)
    diffusions = {f"d_{name}": "1 + x1" for name in "abcd"}
    given = {"kinetics": rates, "velocity": [1], "carries": [*"abce"], **diffusions}
    for dirichlet, transports in (({}, 3), ({1: {"a": 0}}, 4)):  # a, b and c; d; e; and a apart
        found = Footprint.of(problem(fhn.Misfit(a=0), dirichlet=dirichlet, **given), 1, 1)
        assert (found.species, found.transports) == (6, transports)


LIGHT = {"kinetics": {"u": "glow"}, "definitions": {"glow": "light"}, "control_name": "light"}
CHAIN = {f"a{n}": f"sin(a{n - 1})" for n in range(1, 4000)} | {"a0": "u"}


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"velocty": 1}, "did you mean 'velocity'"),
        ({"d_w": 1}, "'d_w', which is unknown"),
        ({"misfit": fhn.Misfit(natural_untill=1)}, "did you mean 'natural_until'"),
        ({"misfit": fhn.Misfit(natural_until=1)}, "no misfit.*weight_u"),
        ({"initial": {"u": 1, "U": 2}}, "'u' twice"),
        ({"kinetics": {"Ca": 0, "CA": "ca"}}, "kinetics.CA uses 'ca', which could be Ca or CA"),
        ({"kinetics": {"u": "kone"}, "parameters": {"kon": 1}}, "did you mean 'kon'"),
        ({"kinetics": {"u": lambda u, w: u}}, "kinetics.u takes 'w', which is unknown"),
        ({"kinetics": {"u": lambda u=1: u}}, "must name the species"),
        ({"kinetics": {"2u": 0}}, "letters, digits"),
        ({"kinetics": {1: 0}}, "letters, digits"),
        ({"kinetics": {}}, "a rate for each species"),
        *(({"kinetics": {n: 0}}, f"kinetics.{n} takes") for n in ("t", "exp", "Or", "run", "then")),
        ({"kinetics": {"u": 0, "weight_u": 0}}, "kinetics.weight_u takes"),
        ({"kinetics": {"u": 0, "control": 0}}, "kinetics.control takes"),
        ({"kinetics": {"Y": "Y"}, "parameters": {"Y": 1}}, "kinetics.Y takes"),
        ({"parameters": {"u": 1}}, "parameters.u takes the name of kinetics.u"),
        ({"parameters": {"µ": 1}, "definitions": {"μ": 1}}, "takes the name of parameters.µ"),
        ({"control_name": "v"}, "takes the name of kinetics.v"),
        ({"control_name": "light"}, "'light' is used by no rate"),
        (LIGHT | {"control_species": "u"}, "either name or species"),
        (LIGHT | {"flux": {1: {"u": "glow"}}}, "cannot depend on light, as definitions.glow"),
        (LIGHT | {"flux": {1: {"u": lambda light: 1}}}, "cannot depend on light"),
        (LIGHT | {"actuators": {"a": fhn.Actuator(side=1)}}, "give its species"),
        ({"actuators": {"a": fhn.Actuator(species="w")}}, "actuators.a.species is 'w'"),
        ({"definitions": {"a": "b", "b": "c + u", "c": "A"}}, "circle: a -> b -> c -> a"),
        ({"definitions": {"a": "b", "b": "u"}, "initial": {"v": "a"}}, "on u, as definitions.a"),
        ({"definitions": {"a": "t"}, "d_u": "a"}, "d_u cannot depend on t, as definitions.a"),
        ({"definitions": CHAIN}, "nests deeper"),
        ({"definitions": dict.fromkeys(map("a{}".format, range(5001)), 1)}, "limit is 5000"),
        ({"kinetics": dict.fromkeys(map("a{}".format, range(1001)), 1)}, "limit is 1000"),
        ({"dirichlet": {1: {"v": 0}}, "velocity": [1], "carries": ["u"]}, "v neither diffuses"),
        ({"carries": ["w"]}, "flow.carries has 'w'"),
        ({"units": {"w": "mV"}}, "units has the key 'w'"),
    ],
)
def test_refusals(given, cause):
    with pytest.raises(ValueError, match=cause):
        problem(**given)
