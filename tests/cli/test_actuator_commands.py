import pytest
from helpers import read_json

import fhn_firedrake as fhn
from fhn_firedrake.analyses.optimization import Optimization
from fhn_firedrake.runs.iterates import IterateSaver

CASE = r"""
domain = { length = 4, h = 0.5 }
time = { end = 1, step = 0.25, scheme = "sdirk2" }
dirichlet.inlet.y = 0
initial.y = 0.3
tracking = { weight_y = "x1 < 2", weight_z = 0 }
control = { lower = -1, upper = 0, tikhonov = 0.01, sparsity = 0.01, sparse_in = "Space" }

[actuators]
'=$\frac$' = { shape = "x1 < 2", lower = "-1 - t" }
drip.side = "inlet"
"遠" = { side = "outlet", shape = 0.01 }
"""


@pytest.fixture(autouse=True)
def case(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)


@pytest.mark.filterwarnings("error:Glyph")
def test_a_saved_table_gives_the_saved_cost(fhn_command, tmp_path):
    assert "actuators off: drip, 遠" in fhn_command("solve", "case.toml", "--out", "run")
    summary, table = read_json("run/summary.json"), tmp_path / "run" / "actuators.csv"
    assert summary["actuators_off"] == ["drip", "遠"] and (tmp_path / "run/actuators.png").exists()
    loaded = fhn.load_result("run")
    column = [float(line.split(",")[1]) for line in table.read_text().splitlines()[1:]]
    assert column == loaded.actuators[r"=$\frac$"].tolist() and column[1] == -1.25

    saved = "Doses\n\n" + table.read_text().replace(",", ";").replace(".", ",").upper()
    (tmp_path / "doses.csv").write_text(saved, encoding="utf-16")
    for control in (table, "doses.csv", "run"):
        fhn_command("simulate", "case.toml", "--control", control, "--no-plots", "--force")
        (again,) = tmp_path.glob("results/*/summary.json")
        assert read_json(again)["cost"] == pytest.approx(summary["cost"], rel=1e-8)

    table.write_text("time,drip\n")  # the run itself does not rest on the table
    assert fhn.simulate(loaded.problem, "run").cost == pytest.approx(summary["cost"], rel=1e-8)
    assert "no column" in fhn_command("simulate", "case.toml", "--control", table, status=2)
    assert "with actuators" in fhn_command("simulate", "spacetime", "--control", table, status=2)
    assert "missing" in fhn_command("simulate", "case.toml", "--control", "no.csv", status=2)


def test_a_killed_solve_goes_on_from_its_amplitudes(fhn_command, monkeypatch, tmp_path):
    def kill(*_):
        raise SystemExit

    solve = ("solve", "case.toml", "--no-plots", "--out", "run")
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Optimization, "solution", kill)
        patch.setattr(IterateSaver, "save_if_due", IterateSaver.save)
        fhn_command(*solve, "--set", "optimizer.max_iterations=2")
    reached = float((tmp_path / "run/history.csv").read_text().splitlines()[-1].split(",")[1])
    head, _, actuators = CASE.partition("[actuators]")
    (tmp_path / "case.toml").write_text(
        "\n".join([head, "[actuators]", *actuators.split("\n")[::-1]])
    )
    added = fhn_command(*solve, "--resume", "--set", "actuators.new={}", status=2)
    assert "actuators.new.shape was not set" in added
    fhn_command(*solve, "--resume")
    assert fhn.load_result("run").history[2]["cost"] == pytest.approx(reached, rel=1e-2)
