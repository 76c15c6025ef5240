import re

import pytest
import tomli_w
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from fhn_firedrake.cases.case import bundled_cases, parse_setting, read_case
from fhn_firedrake.cases.parameters import as_stated
from fhn_firedrake.errors import InputError

PATH = bundled_cases()["spacetime"]
CLEAN = PATH.read_text(encoding="utf-8")
SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "CRLF": CLEAN.replace("\n", "\r\n").encode(),
    "CR": CLEAN.replace("\n", "\r").encode(),
    "code page": ("# Küçükseyhan, µ\n" + CLEAN).encode("cp1252"),
    "code page after a mark": b"\xef\xbb\xbf" + ("# é\n" + CLEAN).encode("cp1252"),
    **{page: ("# вход “α”\n" + CLEAN).encode(page, "ignore") for page in ("cp1251", "sjis", "gbk")},
    "curly quotes": re.sub(r'"(.*?)"', r"“\1”", CLEAN).encode(),
    "curly quotes, code page": re.sub(r'"(.*?)"', r"“\1”", CLEAN).encode("cp1252"),
    "upper case": CLEAN.upper().replace("INLET", "inlet").encode(),
    "quoted numbers": re.sub(r"= (-?[\d.e-]+)", r'= "\1"', CLEAN).encode(),
    "fractions": CLEAN.replace("0.05", '"1/20"').replace("-0.2", "-1/5").encode(),
    "typed": CLEAN.replace("h = 0.5", "h\u00a0= .5").replace("-0.2", "−0.2").encode(),
    "choices": CLEAN.replace('"polak-ribiere"', "Polak Ribière").encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it(form, tmp_path):
    path = tmp_path / "mon cas é.toml"
    path.write_bytes(SAVED[form])
    found = read_case(path).data
    assert found == read_case(PATH).data
    assert (found["domain"]["h"], found["control"]["lower"]) == (0.5, -0.2)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("lower = -0.2", "lower = 1", "lower = 1.0 is above control.upper"),
        ("d_y = 1", "d_y = -1", "line 18: model.d_y must be 0 or more"),
        ("weight_z = 1", "weight_z = -1", "tracking.weight_z must be 0 or more"),
        ("c1 = 9", "c1 = nan", "model.c1 must be a finite number"),
        ("lower = -0.2", "lower = nan", "control.lower must be a finite number"),
        ("c1 = 9", "c1 = true", "model.c1 must be a number"),
        ("step = 0.05", "step = 0.03", "does not divide"),
        ("until = 0.5", "until = 0.52", "nearest times are 0.5 and 0.55"),
        ("until = 0.5", "until = 2", "between 0 and the end"),
        ("weight_y = 1\nweight_z = 1", "weight_y = 0\nweight_z = 0", "no misfit"),
        ("h = 0.5", "h = 1e-5", "GiB.*FHN_MAX_MEMORY_GIB"),
        ("h = 0.5", "h = 1e-300", "GiB"),
        ("step = 0.05", "step = 1e-9", "GiB"),
        ("h = 0.5", "h = 50", "no whole cell"),
        ("h = 0.5", "h = 0,5", "line 6: domain.h .*decimal point"),
        ("tikhonov", "tikonov", r"line \d+: control has no key 'tikonov'; did you mean 'tikhonov'"),
        ("c1 = 9", "sparsity = 1", r"belongs under \[control\]"),
        ("[flow]", "[flwo]", "did you mean 'flow'"),
        ("c2 = 0.02", "C1 = 3", "twice"),
        ("c2 = 0.02", "c1 = 3", "line 15.*twice"),
        ("dirichlet.inlet", "dirichlet.left", r"no side 'left'; it has inlet \(1\), outlet"),
        ('"auto"             # CG', '"newtn" #', "did you mean 'newton'"),
        ("[time]", "[time", "line 8"),
        ("end = 1.0", "", "time.end is missing"),
        ("v_max = 32", "v_max = 32\nvelocity = [1, 0]", "either v_max or velocity"),
        ("v_max = 32", 'velocity = ["t", 0]', "cannot depend on t"),
        ("[0, 0.1]", "[1, 0]", "initial.y: a strip must start before"),
        ("# region", 'region = "zone" #', "no region 'zone'"),
        ("[domain]", "format = 4\n[domain]", "format"),
        ("[domain]", "#" * 2_000_000, "limit of 2000000 bytes"),
        ("c1 = 9", "c1 = " + "[" * 5000, "nests too deeply"),
    ],
    ids=lambda text: text[:30],
)
def test_bad_input_names_its_cause(old, new, cause, tmp_path):
    (tmp_path / "case.toml").write_text(CLEAN.replace(old, new, 1), encoding="utf-8")
    with pytest.raises(InputError, match=cause):
        read_case(tmp_path / "case.toml")


def test_a_value_in_an_unknown_code_page_is_not_guessed(tmp_path):
    (tmp_path / "case.toml").write_bytes('[domain]\nmesh = "é.msh"'.encode("cp1252"))
    with pytest.raises(InputError, match="line 2 is not in UTF-8"):
        read_case(tmp_path / "case.toml")


def test_settings():
    texts = [
        "Control.Sparsity=1/200",
        "flow.velocity=[1, 'x1']",
        "control.upper=",
        "time.scheme=sdirk2",
    ]
    data = read_case("spacetime", dict(map(parse_setting, texts))).data
    assert data["control"] == {"lower": -0.2, "tikhonov": 1e-5, "sparsity": 0.005}
    assert data["flow"] == {"velocity": [1, "x1"]} and data["time"]["scheme"] == "sdirk2"


def test_the_memory_limit_can_be_raised(monkeypatch):
    monkeypatch.setenv("FHN_MAX_MEMORY_GIB", "1e9")
    assert read_case("spacetime", {"domain.h": 0.001}).data["domain"]["h"] == 0.001


KEYS = ["domain", "domain.h", "domain.mesh", "time.end", "time.step", "time.snapshots", "initial.y"]
KEYS += ["flow.velocity", "flow.stokes", "dirichlet.top", "control.lower", "control.region", "mpc"]
KEYS += ["terminal.natural_at", "optimizer.beta", "optimizer.petsc", "mpc.plant.model.c1", "format"]
KEYS += ["kinetics", "kinetics.y", "definitions", "definitions.at", "parameters", "parameters.at"]
KEYS += [
    "control.name",
    "control.species",
    "flow.carries",
    "units",
    "flux.top",
    "mpc.plant.kinetics",
]
WORDS = st.sampled_from(["strip", "value", "run", "at", "y", "inlet", "horizon", "x1", "9^9^9^9"])
VALUES = st.recursive(
    st.floats(allow_subnormal=False)
    | st.integers()
    | st.booleans()
    | st.text(max_size=5)
    | WORDS
    | st.dates(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=3),
    max_leaves=5,
)


def is_refused_or_can_be_saved(source, changes=None):
    try:
        data = read_case(source, changes).data
    except InputError as error:
        assert str(error).startswith(f"{source}: ") and len(str(error)) < 1000
    else:
        assert read_case(source, text=tomli_w.dumps(as_stated(data))).data == data


@settings(max_examples=500)
@given(st.dictionaries(st.sampled_from(KEYS), VALUES, max_size=2))
def test_any_value_gives_a_case_or_a_refusal(changes):
    is_refused_or_can_be_saved("spacetime", changes)


@settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(0, len(CLEAN)), st.integers(0, 40), st.binary(max_size=6))
def test_any_damage_gives_a_case_or_a_refusal(tmp_path, start, length, noise):
    raw = CLEAN.encode()
    (tmp_path / "case.toml").write_bytes(raw[:start] + noise + raw[start + length :])
    is_refused_or_can_be_saved(tmp_path / "case.toml")


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("Gefäß.msh", r'"Gef\u00e4\u00df.msh"'),
        ('a "b".msh', r'"a \"b\".msh"'),
        ("a–b “c”.msh", "'a–b “c”.msh'"),
        ("a\\b.msh", r'"a\\b.msh"'),
        ("meshes/new.msh", r'"meshes\new.msh"'),
        ("meshes/new.msh", r'"meshes\\new.msh"'),
        ("data/new.msh", r'".\data\new.msh"'),
    ],
)
def test_paths_are_toml_first_and_windows_paths_second(name, written, tmp_path):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).touch()
    case = tmp_path / "case.toml"
    case.write_text(f"domain.mesh = {written}\ntime = {{ end = 1, step = 1 }}\n[tracking]", "utf-8")
    assert read_case(case).data["domain"]["mesh"] == str(tmp_path / name)
    if "data" not in name:
        settings = dict([parse_setting(f"domain.mesh={written}")])
        assert read_case(case, settings).data["domain"]["mesh"] == str(tmp_path / name)


def test_a_path_that_is_set_is_found_from_the_working_directory(tmp_path, monkeypatch):
    (tmp_path / "cases").mkdir()
    for name in ("m.msh", "cases/m.msh"):
        (tmp_path / name).touch()
    case = tmp_path / "cases" / "case.toml"
    case.write_text('domain.mesh = "room.msh"\ntime = { end = 1, step = 1 }\n[tracking]')
    monkeypatch.chdir(tmp_path)
    assert read_case(case, {"domain.mesh": "m.msh"}).data["domain"]["mesh"] == str(
        tmp_path / "m.msh"
    )


def test_sides_are_not_taken_for_one_before_the_mesh_is_read():
    settings = {"dirichlet": {"inlet": {"y": 0}, "1": {"y": 1}}, "dirichlet.'a.b'.y": 2}
    assert list(read_case("stenosis", settings).data["dirichlet"]) == ["inlet", "1", "a.b"]
