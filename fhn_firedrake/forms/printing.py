"""Scalar UFL as statements of C. No text of a user's gets there, only UFL's own operators."""

import zlib
from collections.abc import Container, Mapping, Sequence

import firedrake as fd
import ufl.classes as nodes
from ufl.classes import Expr
from ufl.corealg.traversal import unique_post_traversal

from ..errors import InputError
from ..formulas.operators import C_TEMPLATES
from .fields import LARGEST_PRODUCT

# Calls that are made only in the branch that is taken.
_SLOW = ("exp(", "log(", "pow(", "sinh(", "cosh(")


def _operands(part: Expr) -> tuple[Expr, ...]:
    return part.ufl_operands[:1] if isinstance(part, nodes.Variable) else part.ufl_operands


def _is_number(part: Expr) -> bool:
    return isinstance(part, fd.Constant | nodes.ScalarValue | nodes.Zero) and not part.ufl_shape


def _template(part: Expr) -> str:
    if isinstance(part, nodes.Power) and isinstance(power := part.ufl_operands[1], nodes.IntValue):
        is_small = 0 < int(power) <= LARGEST_PRODUCT
        return " * ".join(["{0}"] * int(power)) if is_small else C_TEMPLATES["Power"]
    if (name := type(part).__name__) not in C_TEMPLATES:
        raise InputError(
            f"kinetics may use the values of the species in arithmetic, conditions and elementary"
            f" functions, and not in UFL's {name}"
        )
    return C_TEMPLATES[name]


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


def is_affine(expression: Expr, symbols: Container[int]) -> bool:
    """Whether it is a sum of multiples of the symbols with these ids, and of numbers."""
    degrees: dict[Expr, int] = {}
    for part in unique_post_traversal(expression):
        inner = [degrees[operand] for operand in _operands(part)]
        if not inner:
            degrees[part] = 0 if _is_number(part) else 1 if id(part) in symbols else 2
        elif isinstance(part, nodes.Sum) or (isinstance(part, nodes.Division) and not inner[1]):
            degrees[part] = max(inner)
        else:
            degrees[part] = sum(inner) if isinstance(part, nodes.Product) else 2 * any(inner)
    return degrees[expression] <= 1


class Printed:
    """C `statements` that define the variable `result`. They read the numbers from an array
    `numbers`, and the `operands` from u0, u1 and so on. Those are the `symbols` in the expression,
    and its parts that vary in space alone. `scalars` are read from s0, s1 and so on.

    So expressions of one shape have the same code, whatever their species and numbers are.
    """

    def __init__(
        self, expression: Expr, symbols: Mapping[int, int], scalars: Sequence[Expr]
    ) -> None:
        """`symbols` has the group of each, by its id."""
        self.numbers: list[float] = []
        self.operands: list[Expr] = []
        self._symbols = symbols
        self._scalars = {id(scalar): f"s{k}" for k, scalar in enumerate(scalars)}
        self.statements, self.result = self._printed(expression)

    def _survey(self, expression: Expr) -> tuple[set[Expr], dict[Expr, int]]:
        """The parts that vary in space alone, and a hash of each part's shape."""
        symbolic: set[Expr] = set()
        plain: set[Expr] = set()
        shapes: dict[Expr, int] = {}
        for part in unique_post_traversal(expression):
            operands = _operands(part)
            symbol = self._symbols.get(id(part), self._scalars.get(id(part)))
            if symbol is not None or symbolic.intersection(operands):
                symbolic.add(part)
            elif _is_number(part) or (
                type(part).__name__ in C_TEMPLATES and plain.issuperset(operands)
            ):
                plain.add(part)
            inner = sorted(shapes[operand] for operand in operands)
            shapes[part] = zlib.crc32(f"{type(part).__name__}{symbol}{inner}".encode())
        varying = shapes.keys() - symbolic - plain
        return {part for part in varying if not isinstance(part, nodes.Condition)}, shapes

    def _leaf(self, part: Expr) -> str:
        if id(part) in self._scalars:
            return self._scalars[id(part)]
        if not _is_number(part):
            self.operands.append(part)
            return f"u{len(self.operands) - 1}"
        if isinstance(part, nodes.IntValue) and int(part) == -1:
            return "-1.0"  # of a subtraction, which the compiler then sees as one
        self.numbers.append(float(part))
        return f"numbers[{len(self.numbers) - 1}]"

    def _printed(self, expression: Expr) -> tuple[str, str]:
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
        return " ".join(lines), names[expression]
