"""Tables of doses, as people save them."""

import csv

import numpy as np
import pytest

from fhn_firedrake.errors import InputError
from fhn_firedrake.problem.time import TimeGrid
from fhn_firedrake.runs.doses import doses_text, read_doses

NAMES, GRID = ["drip", "Sonde ä"], TimeGrid(1, 0.5)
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
    ],
)
def test_every_way_of_saving_gives_the_same_doses(on_steps, content):
    assert on_steps(content) == [[1.5, -2], [0.25, 0]]


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("-1,0\n3,8", [3, 4]),  # a ramp, at the ends of the steps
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
        (SEMICOLONS.replace("0,25", "1.250"), "'1.250' in line 4 may be in thousands"),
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


def test_names_stay_text_and_numbers_exact(on_steps):
    names = ["=1+1", "-a", "@b", 'c,"d"', "e;=f", "t", "1", "#2", "<b>$x$"]
    doses = np.random.default_rng(0).standard_normal((len(names), 4)) * 1e-7
    text = doses_text([0, 1 / 3, 2 / 3, 1], dict(zip(names, doses, strict=True)))
    assert next(csv.reader(text.splitlines())) == ["time", "'=1+1", "'-a", "'@b", *names[3:]]
    assert on_steps(text, names, TimeGrid(1, 1 / 3)) == doses.T[1:].tolist()
