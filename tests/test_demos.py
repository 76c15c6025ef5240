import re

import pytest
from helpers import ROOT

OUTPUTS = {"certificate": "certificate.json", "gradients": "report.html"}
DEMOS = [
    pytest.param(path.stem, marks=[pytest.mark.slow] * (path.stem == "gradients"))
    for path in sorted((ROOT / "demos").glob("*.py"))
]


@pytest.mark.parametrize("name", DEMOS)
def test_demo(name, run, tmp_path):
    printed = run(ROOT / "demos" / f"{name}.py", "--quick", "--out", "out")
    assert (tmp_path / "out" / OUTPUTS.get(name, "fields.png")).exists()
    assert printed.stderr == "" and "WARNING" not in printed.stdout
    if name == "stenosis":
        without, dosed = map(float, re.findall(r"control: (\S+)", printed.stdout))
        assert dosed == 0 and without > 10
    if name == "mpc":
        open_loop, closed_loop = map(float, re.findall(r"at the end (\S+)", printed.stdout))
        assert closed_loop < 0.05 and open_loop > 0.8
