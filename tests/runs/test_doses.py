"""Tables of doses, as people save them."""

import csv
import re

import numpy as np
import pytest

from fhn_firedrake.errors import InputError
from fhn_firedrake.problem.time import TimeGrid
from fhn_firedrake.runs.doses import doses_text, read_doses

NAMES, GRID = ["drip", "Sonde ä"], TimeGrid(1, 0.5, "backward-euler")
CLEAN = "time,drip,Sonde ä\n0,1.5,-2\n0.5,1.5,-2\n1,0.25,0\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def on_steps(tmp_path):
    def read(content, names=NAMES, grid=GRID):
        raw = content if isinstance(content, bytes) else content.encode()
        (tmp_path / "doses.csv").write_bytes(raw)
        return read_doses(tmp_path / "doses.csv", names).on_steps(grid).tolist()

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        SEMICOLONS,
        SEMICOLONS.replace("0,25", "0.25"),
        "sep=;\r\n" + SEMICOLONS.replace("\n", "\r\n"),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("cp1252"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.upper().replace("TIME", "t [s]").replace("-", "−").replace(",", " , "),
        CLEAN.replace("\n", "\n,,\n\n"),
        CLEAN.replace("\n", ",,\n"),
        'Doses "of drip, over time\ndrip;;\n;;\n' + SEMICOLONS,
        "time,drip\nTrial 3, 2026,\n" + CLEAN + "# checked\n",
        ',SONDE Ä,Drip,T\n,0,"0,25",1\n,-2,"1,5","0,5"\n',
        'time drip "Sonde ä"\n0.5   1.5 -2\n1 2.5E-1 0\n',
        CLEAN.replace(",", " | "),
        "# " + CLEAN,
        CLEAN.replace("drip", "drip [mg/h]"),
        SEMICOLONS.replace("drip", "drip (mg, oral)"),
        "Doses of drip over time\n" + CLEAN.replace("ä\n", "ä\nms,mg/h,1\n"),
        'time,drip,note,Sonde ä\n0,1.5,start; slow,-2\n,,pause\n.5,1.5,7,-2\n1,.25,"a,\nb",0,end',
        "dose,time,drip,Sonde ä\n#1,0,1.5,-2\n#2,0.5,1.5,-2\n# none\n#3,1,0.25,0\n",
        ",time,drip,Sonde ä\n0,0,1.5,-2\n1,0.5,1.5,-2\n2,1,0.25,0\n",
    ],
)
def test_every_way_of_saving_gives_the_same_doses(on_steps, content):
    assert on_steps(content) == [[1.5, -2], [0.25, 0]]


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("-1,0\n3,8", [2.5, 3.5]),  # a ramp
        ("0,0\n0.5,2\n1,0", [1, 1]),  # typed on the run's own steps
        ("0,20\n0.1,0\n1,0", [2, 0]),  # a ramp within a step, falling
        ("0,0\n0.9,0\n1,20", [0, 2]),  # and rising
        ("0,0\n0.5,0\n0.5,1e6\n0.500001,1e6\n0.500001,0\n1,0", [0, 2]),  # just after a step
        ("0,0\n0.2,0\n0.200001,1e6\n0.200002,0\n1,0\n5,0", [2, 0]),
        ("0,0\n0.5,0.333333333\n1,0.666666667", [1 / 6, 1 / 2]),
        ("0.25,1\n0.5,3\n0.75,5\n1,0", [2, 2.5]),  # shorter steps keep their dose
        ("0,4\n0.6,4\n0.6,0\n1,0", [4, 0.8]),  # a jump
        ("0,0\n0.1,0\n0.1,5\n0.2,5\n0.2,0\n2,0", [1, 0]),  # a pulse within a step
        ("0.5001,1\n0.9999,2", [1, 2]),  # rounded times
    ],
)
def test_other_times(on_steps, rows, expected):
    assert np.ravel(on_steps(f"time,a\n{rows}", ["a"])) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,drip\n0,1\n1,1", "has no column 'Sonde ä'"),
        ("drip,Sonde ä\n0,1", "has no column 'time'"),
        (CLEAN.replace("drip", "drop"), "'drop', which is no actuator; did you mean 'drip'"),
        (CLEAN.replace("ä", "ä,DRIP"), "two columns for 'drip'"),
        (CLEAN.replace("\n1,", "\n0.9,"), "from 0 to 0.9, which do not cover the run from 0 to 1"),
        ("time,drip,Sonde ä\n0.6,1,1\n1,1,1", "from 0.6 to 1, which do not cover"),
        (CLEAN.replace("0.25", ""), "no value for 'drip' in line 4"),
        (CLEAN.replace("0.25", "nan"), "'nan', which is no number, for 'drip' in line 4"),
        (CLEAN.replace(".", ","), "a value under no heading in line 2"),
        (CLEAN.replace("\n", ",9\n").replace("ä,9", "ä,pump"), "'pump', which is no actuator"),
        ("time,drip,Sonde ä,note\n0,1,1,a\n1,1,1,250", "'1,250' in line 3, which may be one"),
        (CLEAN.replace("-2\n", '-2,"\n'), "quotation mark in line 2"),
        (CLEAN.replace("0.5,", "#REF!,"), "'#REF!', which is no number"),
        (CLEAN.replace("time", "time (ms)") + "1000,0,0", "to 1000 in 'ms', and the run ends at 1"),
        (CLEAN.replace("ä\n", "ä\nmin,,\n").replace("\n1,", "\n2,"), "to 2 in 'min'"),
        (CLEAN + "1000,1,0", "doses past the end of the run from 0 to 1"),
        (CLEAN + "-1,5,0", "doses before the run"),
        (CLEAN + "0.5,1,1", "repeat and are out of order"),
        ("time,drip,Sonde ä\n", "no rows"),
        ("0,1,1\n1,1,1", "no header with the columns 'time', 'drip'"),
        ("", "no header"),
        (b"PK\x03\x04...", "save it as CSV"),
    ],
)
def test_what_is_wrong_is_named(on_steps, content, message):
    with pytest.raises(InputError, match=message):
        on_steps(content)


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ('0,"1,250"|1,"1,250"', None),
        ('0,"1,250"|1.0,"1,250"', 1250),
        ('0,"1,250"|"1,0","1,250"', 1.25),
        ('0.0,"1,250"|"1,0","1,250"', None),
        ('0,"1,250.5"|1,"1,250.5"', 1250.5),
        ('0,"1,250,000"|1,"12,50,000"', 1.25e6),
        ('0,"0,250"|1,"0,250"', 0.25),
        ("0,1.250|1,1.250", 1.25),
        ("0;1,250|1;1,250", 1.25),
        ("0;1.250|1;1.250", None),
        ("0;1.250|1,0;1.250", 1250),
        ("0;1.250E+00|1;1.250", 1.25),
        ("0;1\u00a0250,5|1;1'250,5", 1250.5),
        ("0\t1,250|1\t1,250", None),
    ],
)
def test_thousands_and_decimal_commas(on_steps, rows, expected):
    text = "time" + re.search("[;,\t]", rows)[0] + "a\n" + rows.replace("|", "\n")
    if expected is None:
        with pytest.raises(InputError, match="'1.250' in line 2, which may be 1.25 or.* 1250"):
            on_steps(text, ["a"])
    else:
        assert on_steps(text, ["a"]) == [[expected]] * 2


@pytest.mark.parametrize("steps", [1, 2, 3, 6, 7, 60])
def test_a_runs_own_table_is_held_on_any_step(on_steps, steps):
    doses = np.array([4.0, 4, 0, -1 / 7, 0, 2, 2])
    text = doses_text([n / 6 for n in range(7)], {"a": doses})
    expected = np.repeat(doses[1:], steps).reshape(steps, 6).mean(axis=1)
    said = text.replace("time", "Time (held)").replace(".0\n", "\n").replace("\n0,4", "\n0,0")
    for content in (text, text.replace("\n", "\r\n").encode("utf-16"), said):
        found = on_steps(content, ["a"], TimeGrid(1, 1 / steps, "backward-euler"))
        assert np.ravel(found) == pytest.approx(expected, abs=1e-10)


def test_a_table_that_may_be_a_runs_or_a_ramp_must_say_which(on_steps):
    rows, finer = "0,4\n0.5,4\n1,0", TimeGrid(1, 0.25, "backward-euler")
    assert on_steps(f"time,a\n{rows}", ["a"]) == [[4], [0]]
    assert on_steps(f"time (linear),a\n{rows}", ["a"]) == [[4], [2]]
    assert on_steps(f"time (s) (held),a\n{rows}", ["a"], finer) == [[4], [4], [0], [0]]
    for content, grid in ((rows, finer), ("0,0.123456789\n0.5,4\n1,0", GRID)):
        with pytest.raises(InputError, match=r"'time \(held\)' or 'time \(linear\)'"):
            on_steps(f"time,a\n{content}", ["a"], grid)


def test_names_stay_text_and_numbers_exact(on_steps):
    names = ["=1+1", "-a", "@b", 'c,"d"', "e;=f", "t", "1", "#2", "<b>$x$"]
    doses = np.random.default_rng(0).standard_normal((len(names), 4)) * 1e-7
    text = doses_text([0, 1 / 3, 2 / 3, 1], dict(zip(names, doses, strict=True)))
    assert next(csv.reader(text.splitlines())) == ["time", "'=1+1", "'-a", "'@b", *names[3:]]
    assert on_steps(text, names, TimeGrid(1, 1 / 3, "backward-euler")) == doses.T[1:].tolist()
