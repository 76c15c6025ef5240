import csv

import pytest
from helpers import as_discrete

import fhn_firedrake as fhn


@pytest.mark.slow
def test_the_quick_version_writes_everything_and_keeps_its_solves(run, tmp_path):
    command = "-m", "fhn_firedrake", "reproduce", "--quick", "--out", "paper"
    run(*command, "table1", "--jobs", "2")
    assert "36 of 44 tasks to do" in run(*command, "--jobs", "1").stdout
    folder = tmp_path / "paper"
    assert len(list(folder.glob("table*.csv"))) == 7
    assert len(list(folder.glob("figure*.png"))) == len(list(folder.glob("figure*.pdf"))) == 10
    assert (folder / "report.html").read_text().count('src="data:image/png') == 10

    with (folder / "table1.csv").open() as file:
        row = next(r for r in csv.DictReader(file) if (r["v_max"], r["run"]) == ("32", "our rule"))
    plain = {"domain.h": 2.5, "optimizer.method": "ncg", "optimizer.preconditioner": "none"}
    cost = fhn.optimize(as_discrete("spacetime", plain)).cost
    assert float(row["J"]) == pytest.approx(cost)
    assert float(row["difference"]) == pytest.approx(cost / 5.80e-2 - 1)
