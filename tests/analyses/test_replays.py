"""With no reaction and a shape of 1, y ends at the whole dose."""

import firedrake as fd
import pytest

import fhn_firedrake as fhn
from fhn_firedrake.errors import InputError

pytestmark = pytest.mark.two_ranks


def dosed(step=0.25, is_field=False, **bounds):
    model = fhn.Model(fd.UnitIntervalMesh(4), kinetics="0")
    goal = fhn.Objective(terminal=fhn.Misfit(y=0), tikhonov=1)
    actuators = {} if is_field else {"drip": fhn.Actuator()}
    time = fhn.TimeGrid(1, step, "backward-euler")
    return fhn.ControlProblem(model, goal, time, fhn.Bounds(**bounds), actuators=actuators)


def whole_dose(result):
    return fd.assemble(result.y[-1] * fd.dx)


@pytest.fixture
def table(shared_path):
    def written(rows):
        if fd.COMM_WORLD.rank == 0:
            (shared_path / "doses.csv").write_text("time,drip\n" + rows.replace(" ", "\n"))
        return shared_path / "doses.csv"

    return written


@pytest.mark.parametrize("is_field", [False, True])
@pytest.mark.parametrize("step", [1, 1 / 3, 0.125])
def test_a_run_keeps_its_dose_on_any_step(step, is_field):
    bolus = fhn.simulate(dosed(is_field=is_field), [4, 0, 0, 0])
    assert whole_dose(fhn.simulate(dosed(step, is_field), bolus)) == pytest.approx(1)


@pytest.mark.parametrize(
    ("rows", "upper", "dose"),
    [
        ("0,1 1,0", "1 - t", 0.5),
        ("0,2 0.5,2 0.5,0 1,0", "2*(t < 0.5)", 1),
        ("0,0.666666667 1,0.666666667", 2 / 3, 2 / 3),
        ("0,0.5 0.5,0.5 1,1.0", "t", 0.75),  # a run's own, at its bound on longer steps
    ],
)
def test_doses_may_follow_their_bound(table, rows, upper, dose):
    assert whole_dose(fhn.simulate(dosed(upper=upper), table(rows))) == pytest.approx(dose)


@pytest.mark.parametrize(
    ("rows", "bounds", "message"),
    [
        ("0,5 1,5", {"upper": 1}, "'drip' 5 at t = 0, where control.upper is 1"),
        ("0,0 0.1,0 0.11,-9 0.12,0 1,0", {"lower": -1}, "-9 at t = 0.11, where control.lower"),
        ("0,1 1,1", {"upper": "2*abs(2*t - 1)"}, "1 at t = 0.5, where control.upper is"),
    ],
)
def test_doses_outside_their_bounds_are_refused(table, rows, bounds, message):
    with pytest.raises(InputError, match=message):
        fhn.simulate(dosed(**bounds), table(rows))


@pytest.mark.parametrize("is_field", [False, True])
def test_a_run_outside_the_bounds_is_a_start_and_no_replay(is_field):
    run, bounded = fhn.simulate(dosed(is_field=is_field), 5), dosed(0.5, is_field, lower=1, upper=2)
    with pytest.raises(InputError, match="control.upper is 2"):
        fhn.simulate(bounded, run)
    assert fhn.optimize(bounded, start=run).cost == pytest.approx(1)
