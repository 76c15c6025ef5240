import re
import shlex
import shutil

import pytest
from helpers import ROOT, excited_size, read_json

import fhn_firedrake as fhn
from fhn_firedrake.cases import schema

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def text(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", text(page), re.DOTALL)


def test_the_tutorial(fhn_command, run, tmp_path):
    page = "docs/tutorial.md"
    shutil.copy(ROOT / "docs/tutorial/vessel.msh", tmp_path)
    (tmp_path / "vessel.toml").write_text(blocks(page, "toml")[0])
    for line in "".join(blocks(page, "sh")[:-1]).splitlines():
        fhn_command(*shlex.split(line)[1:])
    status, saved, again = run("-c", blocks(page, "python")[0]).stdout.split()
    assert status == "converged" and float(again) == pytest.approx(float(saved))
    assert float(saved) < read_json(tmp_path / "free/summary.json")["cost"]
    assert read_json(tmp_path / "dosed/certificate.json")["verdict"] == "positive"


@pytest.mark.slow
def test_the_tutorials_choice_of_sites(fhn_command):
    for line in blocks("docs/tutorial.md", "sh")[-1].splitlines():
        fhn_command(*shlex.split(line)[1:])
    result = fhn.load_result("chosen")
    assert len(result.actuators) == 12 and len(result.summary["actuators_off"]) in (9, 10)
    assert max(excited_size(y, 26) for y in result.y) == 0
    assert excited_size(result.y_uncontrolled[-1], 31) > 0
    assert read_json("replayed/summary.json")["cost"] == pytest.approx(result.cost, rel=1e-8)


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_the_python_examples(page, run):
    examples = blocks(page, "python")
    assert run("-c", "\n".join(examples)).stdout.count("converged") == len(examples)


def test_the_references_name_everything():
    assert [name for name in fhn.__all__ if f"`{name}" not in text("docs/python.md")] == []
    keys = {
        key
        for section in (*schema.SECTIONS.values(), schema.Flux, schema.ActuatorSection)
        for key in section.model_fields
    }
    assert [key for key in keys if f"`{key}`" not in text("docs/case-file.md")] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", text(page))
    assert [target for target in targets if not (page.parent / target).exists()] == []
