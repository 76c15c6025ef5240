"""A run from Python is saved with a case that gives it again, or says in words what it was."""

import shutil
from dataclasses import replace

import firedrake as fd
import pytest
from helpers import ROOT, read_json
from mesh_files import box
from mesh_formats import write_flow

import fhn_firedrake as fhn

CASE = """
parameters = { k = 2, half = "k/2", n = 2, edge = 3 }
domain = { length = 4, height = 1, h = "1/n" }
sides.wound = "x2 > 0.99 and x1 > edge"
time = { end = 0.2, step = 0.1, scheme = "backward-euler" }
flow.v_max = "2*k"
dirichlet.inlet = { y = 0.1, z = 0 }
flux.wound.y = "k"
initial.y = "k/4"
tracking.y = "half"
control.tikhonov = "1/k"
"""


@pytest.fixture
def loaded(tmp_path):
    (tmp_path / "mine.toml").write_text(CASE)
    return lambda **settings: fhn.load(tmp_path / "mine.toml", settings)


def with_model(problem, **changes):
    return replace(problem, model=replace(problem.model, **changes))


def in_place(problem):
    problem.model.dirichlet[1]["y"] += 1
    return problem


def from_scratch(problem):
    model = fhn.Model(problem.model.mesh, initial={"y": fhn.Strip(0.2, 1.3, 2)}, c1=1)
    goal = fhn.Objective(terminal=fhn.Misfit(natural_at=0.05, weight_z=0), sparsity=0.1)
    pumps = {"a": fhn.Actuator(side=5, upper=float("inf")), "b": fhn.Actuator(fhn.Strip(0, 1))}
    return fhn.ControlProblem(
        model, goal, fhn.TimeGrid(0.1, 0.05, "backward-euler"), actuators=pumps
    )


CHANGES = [
    in_place,
    from_scratch,
    lambda p: replace(p, time=fhn.TimeGrid(0.3, 0.1, "backward-euler"), bounds=fhn.Bounds(-1, 1)),
    # The mesh, its sides and the numbers that came from parameters do not follow them.
    lambda p: with_model(p, parameters={"k": 3, "half": 1, "n": 4, "edge": 1}),
    lambda p: with_model(p, parameters={"half": 2}, flux={5: {"y": 1}}, initial={}),
]


def saved_again(result, folder):
    """The problem that the run's case file gives."""
    return fhn.load(result.save(folder, plots=False) / "case.toml")


@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_problem_is_saved_as_a_case(change, loaded, tmp_path):
    result = fhn.simulate(change(loaded()), 0.5)
    assert result.cost != pytest.approx(fhn.simulate(loaded(), 0.5).cost)
    result.problem.model.initial["y"] = 7  # too late to count
    again = fhn.simulate(saved_again(result, tmp_path / "run"), 0.5)
    assert again.cost == pytest.approx(result.cost, rel=1e-10)


def test_what_was_not_changed_still_follows_its_parameters(loaded, tmp_path):
    problem = replace(loaded(), optimizer=fhn.Optimizer(max_iterations=1))
    folder = fhn.optimize(problem).save(tmp_path / "run", plots=False)
    again = fhn.load(folder, {"parameters.k": 4})
    assert (again.objective.tikhonov, again.model.parameters["half"]) == (0.25, 2)
    assert again.optimizer == problem.optimizer


def test_runs_and_flows_that_a_changed_problem_uses_are_saved_with_it(loaded, tmp_path):
    earlier = shutil.copytree(ROOT / "tests/data/run-format-1", tmp_path / "earlier")
    write_flow(tmp_path / "flow.vtu", *box([2, 2], [4, 1]), lambda x, y: [1 + y, 0])
    problem = loaded(**{"initial.z": {"run": earlier, "at": 0.1, "field": "y"}})
    initial = {"y": problem.model.initial["z"]}
    result = fhn.simulate(
        with_model(problem, initial=initial, velocity={"file": tmp_path / "flow.vtu"})
    )
    shutil.rmtree(earlier)
    (tmp_path / "flow.vtu").unlink()
    again = fhn.simulate(saved_again(result, tmp_path / "run"))
    assert again.cost == pytest.approx(result.cost, rel=1e-10)


PARAMETERS = {"k": 1, "half": 5, "n": 1, "edge": 0, "new": 2}


@pytest.mark.parametrize(
    ("goal", "changes"),
    [
        ({"y": "half"}, {"c1": 1}),
        ({"y": "half"}, {"parameters": PARAMETERS, "source": {"y": "new"}}),
        ({"natural_until": 0.2}, {"velocity": None, "flux": {}, "initial": {}}),
    ],
)
def test_a_plant_from_python_is_saved_as_a_case(changes, goal, loaded, tmp_path):
    problem = loaded(tracking=goal)
    plant = replace(problem.model, **changes)
    result = fhn.simulate(problem, 0.5, plant=plant)
    again = fhn.simulate(saved_again(result, tmp_path / "simulated"), 0.5)
    assert again.cost == pytest.approx(result.cost, rel=1e-10)
    result = fhn.mpc(problem, horizon=1, plant=plant)
    again = fhn.mpc(saved_again(result, tmp_path / "controlled"))
    assert again.cost == pytest.approx(result.cost, rel=1e-8)


@pytest.mark.parametrize(
    "setting",
    ["mpc.plant.parameters.k=1", "tracking.natural_until=0.2"],
)
def test_a_simulated_plant_needs_no_flag_again(setting, loaded, fhn_command):
    flags = "--set", setting, "--set", "mpc.plant.model.c1=1", "--no-plots"
    fhn_command("simulate", "mine.toml", *flags, "--plant", "--out", "run")
    fhn_command("simulate", "run/case.toml", "--no-plots", "--out", "again")
    run = fhn.load_result("run")
    costs = read_json("again/summary.json")["cost"], fhn.simulate(run.problem).cost
    assert costs == pytest.approx([run.cost] * 2, rel=1e-10)
    assert run.cost != pytest.approx(fhn.simulate(replace(loaded(), time=run.problem.time)).cost)


def moved(problem):
    problem.model.mesh.coordinates.dat.data[:] *= 2
    return fhn.simulate(problem)


def moved_later(problem):
    result = fhn.simulate(problem)
    problem.model.mesh.coordinates.dat.data[:] *= 2
    return result


def with_a_constant(problem):
    result = fhn.simulate(with_model(problem, c3=(constant := fd.Constant(4.25))))
    constant.assign(1)
    return result


def with_a_function(problem):
    level = 0.125
    return fhn.simulate(with_model(problem, source={"y": lambda t: level * t}))


def without_a_side(problem):
    return fhn.mpc(problem, horizon=1, plant=replace(problem.model, dirichlet={1: {"y": 0}}))


@pytest.mark.parametrize(
    ("run", "cause", "words"),
    [
        (moved, "domain", "32 cells from [0.0, 0.0] to [8.0, 2.0]"),
        (moved_later, "moved", "k/4"),
        (with_a_constant, "model.c3", "a Constant of 4.25"),
        (with_a_function, "source.y", "level is 0.125"),
        (without_a_side, "mpc.plant.dirichlet.inlet", "'dirichlet': {'inlet': {'y': 0}}"),
    ],
)
def test_what_no_case_can_state_is_put_in_words(run, cause, words, loaded, tmp_path):
    folder = run(loaded()).save(tmp_path / "run", plots=False)
    said = read_json(folder / "summary.json")["problem"]
    assert cause in said["no_case_since"] and words in str(said)
    assert said["time"] == {"end": 0.2, "step": 0.1, "scheme": "backward-euler"}
    assert not (folder / "case.toml").exists() and fhn.load_result(folder).problem is None
