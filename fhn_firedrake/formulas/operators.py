"""The one table of operators: on numbers, on arrays, in UFL and in C."""

import math
import operator
from collections.abc import Callable
from functools import cache
from pkgutil import resolve_name
from typing import NamedTuple

from .rounding import Operand, Rounding


class Operator(NamedTuple):
    """NumPy's and UFL's functions are given by name, since those take time to import. `node` is
    the class that UFL makes, if it has one, and `in_c` that node's code."""

    arity: int
    on_numbers: Callable
    on_arrays: str
    in_ufl: str
    node: str = ""
    in_c: str = ""


def _elementary(name: str, on_arrays: str = "", in_ufl: str = "", arity: int = 1) -> Operator:
    in_ufl, in_c = in_ufl or name, f"{name}({', '.join(['{0}', '{1}'][:arity])})"
    on_numbers, on_arrays = getattr(math, name), on_arrays or f"numpy:{name}"
    return Operator(arity, on_numbers, on_arrays, f"ufl:{in_ufl}", in_ufl.title(), in_c)


def _infix(name: str, on_arrays: str, in_ufl: str, node: str, sign: str) -> Operator:
    in_c = f"{{0}} {sign} {{1}}"
    return Operator(2, getattr(operator, name), f"numpy:{on_arrays}", in_ufl, node, in_c)


def _where(condition: float, a: float, b: float) -> float:
    return a if condition else b


# Not fmin and fmax, which would hide a NaN.
_MIN, _MAX = (f"{{0}} {sign} {{1}} || {{0}} != {{0}} ? {{0}} : {{1}}" for sign in "<>")
_CALLED = {
    **{n: _elementary(n) for n in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "sqrt")},
    **{f"a{n}": _elementary(f"a{n}", f"numpy:arc{n}") for n in ("sin", "cos", "tan")},
    "atan2": _elementary("atan2", "numpy:arctan2", arity=2),
    "log": _elementary("log", in_ufl="ln"),
    "erf": _elementary("erf", "scipy.special:erf"),
    "floor": _elementary("floor")._replace(in_ufl="fhn_firedrake.forms.nodes:Floor"),
    "abs": Operator(1, abs, "numpy:abs", "fhn_firedrake.forms.nodes:magnitude", "Abs", "fabs({0})"),
    "sign": Operator(1, lambda a: (a > 0) - (a < 0), "numpy:sign", "ufl:sign"),
    "min": Operator(2, min, "numpy:minimum", "ufl:min_value", "MinValue", _MIN),
    "max": Operator(2, max, "numpy:maximum", "ufl:max_value", "MaxValue", _MAX),
    "where": Operator(
        3, _where, "numpy:where", "ufl:conditional", "Conditional", "{0} ? {1} : {2}"
    ),
}
COMPARISONS = {
    "lt": _infix("lt", "less", "ufl:lt", "LT", "<"),
    "le": _infix("le", "less_equal", "ufl:le", "LE", "<="),
    "gt": _infix("gt", "greater", "ufl:gt", "GT", ">"),
    "ge": _infix("ge", "greater_equal", "ufl:ge", "GE", ">="),
    "eq": _infix("eq", "equal", "ufl:eq", "EQ", "=="),
    "ne": _infix("ne", "not_equal", "ufl:ne", "NE", "!="),
}
OPERATORS = {
    **_CALLED,
    **COMPARISONS,
    "add": _infix("add", "add", "operator:add", "Sum", "+"),
    "mul": _infix("mul", "multiply", "operator:mul", "Product", "*"),
    "truediv": _infix("truediv", "divide", "operator:truediv", "Division", "/"),
    "sub": Operator(2, operator.sub, "numpy:subtract", "operator:sub"),
    "neg": Operator(1, operator.neg, "numpy:negative", "operator:neg"),
    "pow": Operator(2, math.pow, "numpy:power", "operator:pow", "Power", "pow({0}, {1})"),
    # Only UFL from Python holds these.
    "and": _infix("and_", "logical_and", "ufl:And", "AndCondition", "&&"),
    "or": _infix("or_", "logical_or", "ufl:Or", "OrCondition", "||"),
    "not": Operator(1, operator.not_, "numpy:logical_not", "ufl:Not", "NotCondition", "!{0}"),
    "real": Operator(1, float, "numpy:real", "ufl:real", "Real", "{0}"),
    "conj": Operator(1, float, "numpy:conj", "ufl:conj", "Conj", "{0}"),
    "variable": Operator(1, float, "numpy:asarray", "ufl:variable", "Variable", "{0}"),
}
# What a formula may call, with the number of arguments. `Rounding` makes ceil and mod of floor.
FUNCTIONS = {name: row.arity for name, row in _CALLED.items()} | {"ceil": 1, "mod": 2}
C_TEMPLATES = {row.node: row.in_c for row in OPERATORS.values() if row.node}


@cache
def imported(name: str) -> Callable[..., Operand]:
    """It is imported when it is first called."""
    find = cache(resolve_name)
    return lambda *operands: find(name)(*operands)


def for_formulas(
    column: Callable[[Operator], Callable], number: Callable[[float], Operand] = float
) -> dict[str, Callable[..., Operand]]:
    """A column of the table as formulas mean it: a condition is the number 1 or 0, and rounding
    forgives the last bits. `number` makes an operand of a float."""
    plain = {name: column(row) for name, row in OPERATORS.items()}
    where = plain["where"]
    rounding = Rounding(plain["floor"], where, number)

    def indicator(compare: Callable) -> Callable:
        return lambda a, b: where(compare(a, b), 1.0, 0.0)

    return {
        **plain,
        **{name: indicator(plain[name]) for name in COMPARISONS},
        **{name: getattr(rounding, name) for name in ("floor", "ceil", "mod", "sawtooth")},
        "where": lambda condition, a, b: where(plain["ne"](condition, 0), a, b),
    }
