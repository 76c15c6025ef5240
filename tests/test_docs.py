"""Does what the manual says, as a reader would, and checks its references against the code."""

import inspect
import re
import shlex
import shutil

import pytest
from helpers import ROOT, excited_size, read_json

import fhn_firedrake as fhn
from fhn_firedrake.cases.schema import CaseFile
from fhn_firedrake.cases.tables import Section
from fhn_firedrake.cli import main

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(DOCS.glob("*.md"))]


def text(page):
    return (DOCS / page).read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", text(page), re.DOTALL)


def follow(page, fhn_command):
    """Runs the page's commands, on one rank, and returns what they printed."""
    printed = ""
    for line in blocks(page, "sh")[0].replace("\\\n", "").splitlines():
        command, _, status = line.partition("# exit status")
        printed += fhn_command(*shlex.split(command.partition("fhn ")[2]), status=int(status or 0))
    return printed


def python_names(page):
    """What the page's Python example leaves behind."""
    exec(blocks(page, "python")[0], names := {})
    return names


def missing(names, page):
    """Those that the page does not set as code."""
    code = " ".join(re.findall(r"`([^`]+)`", re.sub(r"(?s)```.*?```", "", text(page))))
    return set(names) - set(re.findall(r"[\w-]+", code))


def test_the_tutorial_and_the_pages_that_go_on_from_it(fhn_command, tmp_path):
    shutil.copy(DOCS / "tutorial/vessel.msh", tmp_path)
    (tmp_path / "vessel.toml").write_text(blocks("tutorial.md", "toml")[0])
    for page in ("tutorial", "meshes", "accuracy", "mpc", "figures", "clusters", "certificate"):
        follow(f"{page}.md", fhn_command)
    names = python_names("tutorial.md")
    dosed = names["result"]
    assert dosed.status == "converged" and names["again"].cost == pytest.approx(dosed.cost)
    runs = "free", "wounded", "accurate", "feedback", "long"
    free, wounded, accurate, feedback, resumed = (read_json(f"{n}/summary.json") for n in runs)
    assert resumed["cost"] == pytest.approx(dosed.cost, rel=1e-4)
    assert dosed.cost < free["cost"] < wounded["cost"]
    assert accurate["accuracy"]["cost_error"] <= 0.1
    assert feedback["plant"] and feedback["cost"] < feedback["uncontrolled_cost"]
    certificate = read_json("dosed/certificate.json")
    assert certificate["verdict"] == "positive"
    keys = [*certificate, *certificate["eigensolver"]["free"], *certificate["discretization_error"]]
    assert missing(keys, "certificate.md") == set()
    assert missing(accurate["accuracy"], "accuracy.md") == set()
    assert missing([*accurate, *feedback, *accurate["seconds"]], "run-folder.md") == set()


def test_a_model_of_ones_own_and_its_python_twin(fhn_command, tmp_path):
    (tmp_path / "clot.toml").write_text(blocks("model.md", "toml")[0], encoding="utf-8")
    assert blocks("model.md", "text")[0] in follow("model.md", fhn_command)
    saved, twin = read_json("clot/summary.json"), python_names("model.md")["result"]
    assert saved["status"] == twin.status == "converged"
    assert twin.cost == pytest.approx(saved["cost"], rel=1e-6)
    assert saved["cost_parts"]["tracking"] < saved["uncontrolled_cost"] / 4


@pytest.mark.slow
def test_the_choice_of_sites(fhn_command):
    follow("actuators.md", fhn_command)
    result = fhn.load_result("chosen")
    assert len(result.actuators) == 12 and len(result.summary["actuators_off"]) in (9, 10)
    assert max(excited_size(y, 26) for y in result.y) == 0
    assert excited_size(result.y_uncontrolled[-1], 31) > 0
    assert read_json("replayed/summary.json")["cost"] == pytest.approx(result.cost, rel=1e-8)


@pytest.mark.parametrize("page", ["../README.md", "python.md"])
def test_the_python_examples(page, run):
    examples = blocks(page, "python")
    assert run("-c", "\n".join(examples)).stdout.count("converged") == len(examples) > 0


def test_the_references_name_everything(capsys):
    def help_of(*command):
        with pytest.raises(SystemExit):
            main([*command, "--help"])
        return capsys.readouterr().out

    arguments = (inspect.signature(getattr(fhn, name)).parameters for name in fhn.__all__)
    names = {name for each in arguments for name in each if not name.startswith("_")}
    by_species = {"diffusions", "d_by_name", "targets", "weights", "by_name"}
    assert missing([*fhn.__all__, *names - by_species], "python.md") == set()
    tables = [section.model_fields for section in Section.__subclasses__()]
    assert CaseFile.model_fields in tables
    for keys in tables:
        assert missing(keys, "meshes.md" if "file" in keys else "case-file.md") == set()
    commands = re.findall(r"(?m)^    (\w+)", help_of())
    options = re.findall(r"--[\w-]+", "".join(map(help_of, commands)))
    assert "solve" in commands and missing([*commands, *options], "commands.md") == set()


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", re.sub(r"(?s)```.*?```", "", text(page)))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere_and_nothing_is_left_out():
    linked = set()
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(page)):
            target = (page.parent / path).resolve() if path else page
            assert target.exists(), f"{page.name} links to {path}"
            assert not anchor or anchor in anchors(target), f"{page.name} links to {path}#{anchor}"
            linked.add(target)
    assert {*DOCS.glob("*.md"), *DOCS.glob("*/*.png"), *DOCS.glob("*/*.msh")} - linked == set()
