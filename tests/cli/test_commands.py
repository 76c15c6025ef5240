import shutil

import pytest
from helpers import COARSE, EULER, ROOT, SDIRK, read_json
from PIL import Image

from fhn_firedrake.cli.verdict import roles_text
from fhn_firedrake.runs.files import read_history

FORMAT_1 = ROOT / "tests" / "data" / "run-format-1"


def test_solve_then_simulate_gives_the_saved_cost(fhn_command, tmp_path):
    printed = fhn_command("solve", "spacetime", *COARSE, "--set", "control.sparsity=1/100")
    folder = tmp_path / "results" / "spacetime"
    summary, last = read_json(folder / "summary.json"), read_history(folder)[-1]
    assert "backward Euler adds a diffusion of up to 25.6" in printed
    assert "species y, z; diffuse: all; move: all; count: all; controlled: y\n" in printed
    seconds = summary["seconds"]
    assert seconds["total"] >= seconds["setup"] + seconds["optimize"] + seconds["save"]
    assert (summary["format"], summary["status"]) == (2, "converged")
    assert sum(summary["cost_parts"].values()) == pytest.approx(summary["cost"])
    assert (last["iteration"], last["state_solves"]) == (
        summary["iterations"],
        summary["state_solves"],
    )
    replay = "simulate", folder / "case.toml", "--control", folder, "--quiet", "--no-plots"
    assert fhn_command(*replay) == "".join(f"note: {note}\n" for note in summary["notes"])
    again = read_json(tmp_path / "results" / "spacetime-2" / "summary.json")
    assert again["cost_parts"] == pytest.approx(summary["cost_parts"], rel=1e-8)


def test_the_iteration_limit_saves_the_best_iterate_and_resumes(fhn_command, tmp_path):
    solve = "solve", "spacetime", *COARSE, "--out", "run"
    assert "NOT converged" in fhn_command(*solve, "--set", "optimizer.max_iterations=3", status=3)
    summary, history = read_json(tmp_path / "run/summary.json"), read_history(tmp_path / "run")
    assert summary["status"] == "max_iterations"
    assert summary["cost"] == pytest.approx(min(row["cost"] for row in history))

    assert "--force" in fhn_command(*solve, status=2)
    refusal = fhn_command(*solve, "--resume", "--set", "model.c1=8", status=2)
    assert "model.c1 was 9.0 and is now 8.0" in refusal
    assert "holds a run of fhn solve" in fhn_command("simulate", *solve[1:], "--resume", status=2)
    assert "left to gain" in fhn_command(*solve, "--resume", "--set", "optimizer.method=ncg")
    resumed = read_history(tmp_path / "run")
    assert resumed[:3] == history[:3] and resumed[-1]["stationarity"] <= 1e-4
    assert "converged already" in fhn_command(*solve, "--resume")
    fhn_command("solve", "spacetime", *COARSE, "--start", "run", "--out", "run", "--force")
    assert read_json(tmp_path / "run/summary.json")["iterations"] == 0


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["solve", "spacetim"], "did you mean 'spacetime'"),
        (["solve", "spacetime", "--set", "h"], "section.key=VALUE"),
        (["solve", "spacetime", "--out", FORMAT_1 / "case.toml" / "x"], "cannot write"),
        (["solve", "spacetime", *COARSE, "--set", "control.region=x1 < -1"], "region is empty"),
        (["solve", "spacetime", *COARSE, "--set", "initial.y=log(x1)"], "not finite"),
        (["solve", "stenosis", "--set", "domain.mesh=none.msh"], "missing"),
        (["simulate", "spacetime", "--control", "."], "no finished run"),
        (["certify", "nowhere"], "no such folder"),
        (["certify", FORMAT_1, "--refine", "30", "--out", "c"], "GiB"),
        (["plot", FORMAT_1, "--times", "0.13", "--out", "p"], "not on the time grid"),
        (["plot", FORMAT_1, "--species", "y,w", "--out", "p"], "'w', which is unknown"),
        (["mpc", "spacetime"], "mpc.horizon is missing"),
        (["reproduce", "tabel1"], "did you mean 'table1'"),
        (["example", "stenosys"], "did you mean 'stenosis'"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(arguments, cause, fhn_command, tmp_path):
    printed = fhn_command(*arguments, status=2)
    assert cause in printed and printed.count("\n") == 1
    assert not list(tmp_path.iterdir())


def test_a_blow_up_gets_status_3_and_its_step(fhn_command, tmp_path):
    source = "source.y=where(t > 0.72, 1e200, 0)"
    assert "step 15" in fhn_command("solve", "spacetime", *COARSE, "--set", source, status=3)
    assert read_json(tmp_path / "results/spacetime/summary.json")["status"] == "solve_failed"


def test_inflow_through_a_neumann_side_is_pointed_out(fhn_command):
    printed = fhn_command("simulate", "spacetime", *COARSE, "--set", "flow.v_max=-4")
    assert "flow enters through side outlet" in printed and "diffusion" not in printed


def test_the_roles_of_many_species_fit_on_a_line():
    species = {
        f"s{n}": {"diffuses": n < 100, "moves": n != 7, "counts": True, "controlled": n == 3}
        for n in range(200)
    }
    assert roles_text(species) == (
        "species s0, s1, s2, s3, s4, s5 and 194 more; diffuse: s0, s1, s2, s3, s4, s5 and 94 more;"
        " move: all but s7; count: all; controlled: s3"
    )


@pytest.mark.estimated
def test_plot_and_certify(fhn_command, tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / "run")
    fhn_command("plot", folder, "--times", "0", "0.2", "--animate", "--paraview")
    assert Image.open(folder / "animation.gif").n_frames == 3
    assert (folder / "paraview/solution.pvd").read_text().count("<DataSet") == 3
    assert all((folder / f"{name}.png").exists() for name in ("fields", "profiles", "convergence"))
    assert "dominates" in fhn_command("certify", folder, "--bfgs", "--sharp")
    found = read_json(folder / "certificate.json")
    assert found["error_bound"] == pytest.approx(2 * found["zeta_norm"] / found["delta_free"])


def test_mpc_saves_the_plants_cost_and_resumes(fhn_command, tmp_path, monkeypatch):
    mpc = "mpc", "feedback", *SDIRK, "--set", "domain.h=1", "--set", "time.step=0.2", "--no-plots"
    fhn_command(*mpc, "--out", "whole")
    whole = read_json(tmp_path / "whole/summary.json")
    fhn_command(
        "simulate",
        "whole/case.toml",
        "--control",
        "whole",
        "--plant",
        "--out",
        "again",
        "--no-plots",
    )
    assert read_json(tmp_path / "again/summary.json")["cost"] == pytest.approx(
        whole["cost"], rel=1e-8
    )

    def interrupt(console, row, every=0):
        if not isinstance(row, str) and row["iteration"] == 4:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("fhn_firedrake.cli.console.Console.progress", interrupt)
        fhn_command(*mpc, "--out", "parts", status=130)
    fhn_command(*mpc, "--out", "parts", "--resume")
    assert [row["iteration"] for row in read_history(tmp_path / "parts")] == list(range(10))
    assert read_json(tmp_path / "parts/summary.json")["cost"] == pytest.approx(
        whole["cost"], rel=1e-6
    )


@pytest.mark.slow
def test_the_gradient_report_keeps_a_name_as_text(fhn_command, tmp_path):
    (tmp_path / "<b>{{7*7}}$x.toml").write_text(fhn_command("example", "spacetime"))
    settings = "--set", "domain.h=2.5", "--set", "time.step=0.25"
    fhn_command("gradients", "<b>{{7*7}}$x.toml", *settings, *EULER, "--out", "report")
    page, found = (
        (tmp_path / "report/report.html").read_text(),
        read_json(tmp_path / "report/gradients.json"),
    )
    assert (
        "&lt;b&gt;{{7*7}}$x" in page
        and page.count('src="data:image/png') == page.count("src=") == 5
    )
    assert (
        found["od"]["relative_difference"]
        < 1e-8
        < 0.05
        < found["od-same-index"]["relative_difference"]
    )
    assert found["od"]["taylor_order"] == pytest.approx(2, abs=0.1)
    assert found["od-same-index"]["taylor_order"] == pytest.approx(1, abs=0.1)
    equal = [c for c in found["refinement"] if max(c["relative_differences"]) < 1e-8]
    assert [(curve["flow"], curve["gradient"]) for curve in equal] == 4 * [("solenoidal", "od")]
    assert len(found["refinement"]) == 16  # two each of flows, schemes, adjoints and refinements
