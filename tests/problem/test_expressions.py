import math
import operator

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fhn_firedrake.errors import InputError
from fhn_firedrake.formulas.expressions import parse


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1/200", 0.005),
        ("1E-5", 1e-5),
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2*3^2 + 1", 19),
        ("SIN(Pi/2)", 1),
        ("where(1 < 2 < 3 and not 2 > 5, 7, 8)", 7),
        ("where(1 > 2 or 3 <= 2, 7, 8)", 8),
        ("max(1, min(5, 3)) + abs(−2)", 5),
        ("2 × π", 2 * math.pi),
        ("mod(-1, 3) + 10*mod(1, -3) + 100*floor(-0.5) + 1000*ceil(0.5)", 882),
        ("1 + exp(-1000)", 1),
    ],
)
def test_values(text, value):
    assert parse("key", text).tree == pytest.approx(value)


def test_variables_are_the_callers():
    expression = parse("key", "x1 * t - 2")
    assert expression.variables == {"x1", "t"}
    assert expression.evaluate({"x1": 3, "t": 4}, vars(operator)) == 10


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os').system('true')", "only numbers"),
        ("x1.real", "only numbers"),
        ("[x1 for x1 in t]", "only numbers"),
        ("lambda: 1", "only numbers"),
        ("'text'", "only numbers"),
        ("open(1)", "no function"),
        ("sinn(x1)", "did you mean 'sin'"),
        ("x", "'x', which is unknown; choose from x1, x2"),
        ("sin(1, 2)", "takes 1"),
        ("9^9^9^9", "not a finite number"),
        ("x1 / 0", "not a finite number"),
        ("mod(x1, 0)", "not a finite number"),
        ("sqrt(-1)", "not a finite number"),
        ("1e999", "not a finite number"),
        ("0,5", "decimal point"),
        ("-" * 500 + "x1", "deeper"),
        ("1+" * 2500 + "1", "over 2000 terms"),
        ("1+" * 49_000 + "1", "over 2000 terms"),
        ("1+" * 50_000 + "1", "limit is 100000"),
        ("0<(" * 40 + "x1" + ")<1" * 40, "middle"),
    ],
    ids=lambda text: text[:30],
)
def test_refusals(text, cause):
    with pytest.raises(InputError, match=cause):
        parse("key", text)


TOKENS = ["x1", "t", "9", "0", "1e308", ".5", "^", "*", "/", "-", "+", "(", ")", "<", ",", " and "]
TOKENS += [
    " not ",
    "exp(",
    "where(",
    "log(",
    "mod(",
    "__",
    ".",
    "[",
    "'",
    "\0",
    "\n",
    "j",
    "if",
    ":=",
]


@settings(max_examples=600)
@given(st.text(max_size=30) | st.lists(st.sampled_from(TOKENS), max_size=12).map("".join))
def test_any_text_gives_a_tree_or_a_refusal(text):
    try:
        expression = parse("key", text)
    except InputError as error:
        assert str(error).startswith("key")
    else:
        assert expression.variables <= {"x1", "x2", "x3", "t"}
        assert not isinstance(expression.tree, float) or math.isfinite(expression.tree)
