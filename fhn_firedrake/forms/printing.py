"""Scalar UFL as statements of C. No text of a user's gets there, only UFL's own operators."""

import zlib
from collections.abc import Mapping, Sequence

import firedrake as fd
import ufl.classes as nodes
from ufl.classes import Expr
from ufl.corealg.traversal import unique_post_traversal

from ..errors import InputError

_FUNCTIONS = ["Sqrt", "Exp", "Erf", "Cos", "Sin", "Tan", "Cosh", "Sinh", "Tanh"]
_FUNCTIONS += ["Acos", "Asin", "Atan", "Floor"]
_INFIX = {"Sum": "+", "Product": "*", "Division": "/", "AndCondition": "&&", "OrCondition": "||"}
_INFIX |= {"EQ": "==", "NE": "!=", "LT": "<", "LE": "<=", "GT": ">", "GE": ">="}
_TEMPLATES = {
    **{name: f"{name.lower()}({{0}})" for name in _FUNCTIONS},
    **{name: f"{{0}} {sign} {{1}}" for name, sign in _INFIX.items()},
    **dict.fromkeys(["Real", "Conj", "Variable"], "{0}"),
    "Ln": "log({0})",
    "Abs": "fabs({0})",
    "Atan2": "atan2({0}, {1})",
    "Power": "pow({0}, {1})",
    "NotCondition": "!{0}",
    "Conditional": "{0} ? {1} : {2}",
    # Not fmin and fmax, which would hide a NaN.
    "MinValue": "{0} < {1} || {0} != {0} ? {0} : {1}",
    "MaxValue": "{0} > {1} || {0} != {0} ? {0} : {1}",
}

# Calls that are made only in the branch that is taken.
_SLOW = ("exp(", "log(", "pow(", "sinh(", "cosh(")


def _operands(part: Expr) -> tuple[Expr, ...]:
    return part.ufl_operands[:1] if isinstance(part, nodes.Variable) else part.ufl_operands


def _is_number(part: Expr) -> bool:
    return isinstance(part, fd.Constant | nodes.ScalarValue | nodes.Zero) and not part.ufl_shape


def _template(part: Expr) -> str:
    if isinstance(part, nodes.Power) and isinstance(power := part.ufl_operands[1], nodes.IntValue):
        return " * ".join(["{0}"] * int(power)) if 0 < int(power) < 9 else _TEMPLATES["Power"]
    if (name := type(part).__name__) not in _TEMPLATES:
        raise InputError(
            f"kinetics may use the values of y and z in arithmetic, conditions and elementary"
            f" functions, and not in UFL's {name}"
        )
    return _TEMPLATES[name]


def _branches(expression: Expr) -> dict[Expr, frozenset[tuple[Expr, bool]]]:
    """For each part, the conditions that must have these values for it to count."""
    found: dict[Expr, frozenset[tuple[Expr, bool]]] = {expression: frozenset()}
    for part in reversed(list(unique_post_traversal(expression))):
        for place, operand in enumerate(part.ufl_operands):
            needed = found[part]
            if place and isinstance(part, nodes.Conditional):
                needed |= {(part.ufl_operands[0], place == 1)}
            found[operand] = found.get(operand, needed) & needed
    return found


def is_affine(expression: Expr, variables: Sequence[Expr]) -> bool:
    """Whether it is a sum of multiples of the variables, and of numbers, and nothing else."""
    degrees: dict[Expr, int] = {}
    for part in unique_post_traversal(expression):
        inner = [degrees[operand] for operand in _operands(part)]
        if not inner:
            degrees[part] = 0 if _is_number(part) else 1 if any(part is v for v in variables) else 2
        elif isinstance(part, nodes.Sum) or (isinstance(part, nodes.Division) and not inner[1]):
            degrees[part] = max(inner)
        else:
            degrees[part] = sum(inner) if isinstance(part, nodes.Product) else 2 * any(inner)
    return degrees[expression] <= 1


class Printer:
    """`symbols` gives the code for a terminal, by its id. Constants are collected in `numbers`,
    and the parts that vary in space alone in `fields`. Their code is a template of the index."""

    def __init__(self, symbols: Mapping[int, str], number: str, field: str) -> None:
        self.numbers: list[float] = []
        self.fields: list[Expr] = []
        self._symbols, self._number, self._field = symbols, number, field

    def _survey(self, expression: Expr) -> tuple[set[Expr], dict[Expr, int]]:
        """The parts that are fields, and a hash of each part that leaves out the Constants."""
        symbolic: set[Expr] = set()
        plain: set[Expr] = set()
        shapes: dict[Expr, int] = {}
        for part in unique_post_traversal(expression):
            operands = _operands(part)
            if id(part) in self._symbols or symbolic.intersection(operands):
                symbolic.add(part)
            elif _is_number(part) or (
                type(part).__name__ in _TEMPLATES and plain.issuperset(operands)
            ):
                plain.add(part)
            inner = [shapes[operand] for operand in operands]
            text = f"{self._symbols.get(id(part), type(part).__name__)}{sorted(inner)}"
            shapes[part] = zlib.crc32(text.encode())
        varying = shapes.keys() - symbolic - plain
        return {part for part in varying if not isinstance(part, nodes.Condition)}, shapes

    def _leaf(self, part: Expr) -> str:
        if id(part) in self._symbols:
            return self._symbols[id(part)]
        if not _is_number(part):
            if part not in self.fields:
                self.fields.append(part)
            return self._field.format(self.fields.index(part))
        if isinstance(part, nodes.IntValue) and int(part) == -1:
            return "-1.0"  # of a subtraction, which the compiler then sees as one
        self.numbers.append(float(part))
        return self._number.format(len(self.numbers) - 1)

    def statements(self, expression: Expr) -> tuple[list[str], str]:
        """They define the variable whose name comes with them."""
        fields, shapes = self._survey(expression)
        branches = _branches(expression)
        names: dict[Expr, str] = {}
        lines, pending = [], [expression]
        while pending:
            part = pending.pop()
            if part in names:
                continue
            if id(part) in self._symbols or part in fields or _is_number(part):
                code = self._leaf(part)
            else:
                template, operands = _template(part), list(_operands(part))
                # UFL orders these by the Constants' values, each of which would be compiled anew.
                if isinstance(part, nodes.Sum | nodes.Product):
                    operands.sort(key=shapes.__getitem__)
                if missing := [operand for operand in operands if operand not in names]:
                    pending += [part, *reversed(missing)]  # a condition before its branches
                    continue
                code = template.format(*map(names.__getitem__, operands))
                if branches[part] and template.startswith(_SLOW):
                    tests = sorted("!" * (not holds) + names[c] for c, holds in branches[part])
                    code = f"{' && '.join(tests)} ? {code} : 0"
            names[part] = f"v{len(names)}"
            lines.append(f"const double {names[part]} = {code};")
        return lines, names[expression]
