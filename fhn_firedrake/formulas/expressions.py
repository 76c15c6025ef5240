"""Users' formulas: parsed against a whitelist into a small tree, and never run as Python."""

import ast
import keyword
import math
import operator
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import TypeVar

from ..errors import InputError, suggestion
from .rounding import Rounding

MAX_LENGTH = 2000
MAX_DEPTH = 60
FIBRES = ("fibre1", "fibre2", "fibre3")
VARIABLES = ("x1", "x2", "x3", "t", *FIBRES)
SPECIES = ("y", "z")
_WORDS = ("pi", "and", "or", "not")
T = TypeVar("T")
_ROUNDING = Rounding(math.floor, lambda condition, a, b: a if condition else b)

# Name -> number of arguments, and its value on numbers. A condition is the number 1 or 0.
FUNCTIONS: dict[str, tuple[int, Callable[..., float]]] = {
    **{
        name: (1, getattr(math, name))
        for name in ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh")
    },
    "exp": (1, math.exp),
    "log": (1, math.log),
    "sqrt": (1, math.sqrt),
    "erf": (1, math.erf),
    "abs": (1, abs),
    "sign": (1, lambda a: (a > 0) - (a < 0)),
    "floor": (1, _ROUNDING.floor),
    "ceil": (1, _ROUNDING.ceil),
    "mod": (2, _ROUNDING.mod),
    "atan2": (2, math.atan2),
    "min": (2, min),
    "max": (2, max),
    "where": (3, _ROUNDING.where),
}
# Stored cases may have parameters called so. A call is told from a name by its brackets.
_RESERVED = {*VARIABLES, *SPECIES, *_WORDS, *FUNCTIONS} - {"floor", "ceil", "mod", *FIBRES}
_OPERATORS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "truediv",
    ast.Pow: "pow",
    ast.USub: "neg",
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
    ast.Eq: "eq",
    ast.NotEq: "ne",
}
_ON_NUMBERS = {
    **{name: getattr(operator, name) for name in _OPERATORS.values()},
    **{name: function for name, (_, function) in FUNCTIONS.items()},
    "pow": math.pow,
}
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "×": "*", "·": "*", "π": "pi", "≤": "<=", "≥": ">=", "^": "**"}
    | {"²": "**2", "³": "**3"}
)

# A number, a variable's name, or (operation, *operands).
Tree = float | str | tuple


@dataclass(frozen=True)
class Expression:
    text: str
    tree: Tree
    variables: frozenset[str]

    def evaluate(
        self, variables: Mapping[str, T], operations: Mapping[str, Callable[..., T]]
    ) -> T | float:
        """Builds the formula from the caller's own variables and operations."""

        def build(tree: Tree) -> T | float:
            if isinstance(tree, tuple):
                return operations[tree[0]](*map(build, tree[1:]))
            return variables[tree] if isinstance(tree, str) else tree

        return build(self.tree)


class Formula(str):
    """Text, with the numbers that it may use by name."""

    parameters: Mapping[str, float] = {}


def formula(text: str, parameters: Mapping[str, float]) -> Formula:
    bound = Formula(text)
    bound.parameters = parameters
    return bound


def as_read(name: str) -> str:
    """Formulas know no letter case, and Python's parser must not take `lambda` for its own."""
    name = unicodedata.normalize("NFKC", name.strip().lower())
    return f"{name}__" if keyword.iskeyword(name) and name not in _WORDS else name


def check_names(names: Collection[str]) -> None:
    seen: dict[str, str] = {}
    for name in names:
        if not (isinstance(name, str) and as_read(name).isidentifier()):
            raise InputError(f"parameters has {name!r:.80}; a name is letters, digits and _")
        if as_read(name.translate(_TYPOGRAPHY)) in _RESERVED:
            raise InputError(f"parameters.{name} takes a name that formulas use already")
        if (other := seen.setdefault(as_read(name), name)) != name:
            raise InputError(f"parameters.{name} and {other} are one name, in any letter case")


def parse(key: str, text: str, variables: Collection[str] | None = VARIABLES) -> Expression:
    """With `variables` None, any name is taken for a variable."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"{key} has {len(text)} characters; the limit is {MAX_LENGTH}")
    source = " ".join(text.lower().translate(_TYPOGRAPHY).split())
    parameters = text.parameters if isinstance(text, Formula) else {}
    reader = _Reader(variables, parameters)
    if parameters or variables is None:
        source = re.sub(r"\b[a-z]+\b", lambda word: as_read(word[0]), source)
    try:
        if "#" in source:
            raise SyntaxError("'#' is not allowed")
        if re.fullmatch(r"[-+]?\d[\d.]*,\d+", source):
            raise SyntaxError("write a decimal point, and no comma")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            syntax = ast.parse(source, mode="eval")
        tree = reader.read(syntax.body, depth=0)
        if not reader.variables:
            tree = _finite(Expression(text, tree, frozenset()).evaluate({}, _ON_NUMBERS))
    except SyntaxError as error:
        problem = error.msg
    except (RecursionError, MemoryError):
        problem = f"it nests deeper than the limit of {MAX_DEPTH}"
    except (ArithmeticError, ValueError):
        problem = "a part of it is not a finite number"
    else:
        return Expression(text, tree, frozenset(reader.variables))
    shown = text if len(text) <= 80 else text[:77] + "..."
    raise InputError(f"{key} = {shown!r} is not a valid expression: {problem}")


def _apply(name: str, *operands: Tree) -> Tree:
    """Folds numbers at once, as floats, so that 9^9^9^9 overflows and cannot hang."""
    if all(isinstance(operand, float) for operand in operands):
        number = _finite(_ON_NUMBERS[name](*operands))
        # One that underflows is no 0: it may yet be compared with another as small.
        if number or name not in ("exp", "pow") or not operands[0]:
            return number
    if name in ("truediv", "mod") and operands[1] == 0:
        raise ZeroDivisionError
    return (name, *operands)


def _finite(number: float) -> float:
    if not math.isfinite(number):
        raise OverflowError
    return float(number)


class _Reader:
    def __init__(self, known: Collection[str] | None, parameters: Mapping[str, float]) -> None:
        self._known, self._names = known, list(parameters)
        self._parameters = {as_read(name): float(value) for name, value in parameters.items()}
        self.variables: set[str] = set()

    def read(self, node: ast.expr, depth: int) -> Tree:
        if depth > MAX_DEPTH:
            raise RecursionError

        def inner(child: ast.expr) -> Tree:
            return self.read(child, depth + 1)

        match node:
            case ast.Constant(value=int() | float() as number):
                return _finite(float(number))
            case ast.Name(id="pi"):
                return math.pi
            case ast.Name(id=name) if name in self._parameters:
                return self._parameters[name]
            case ast.Name(id=name):
                if self._known is not None and name not in self._known:
                    known = ", ".join(
                        n for n in (*self._known, *self._names[:20]) if n not in FIBRES
                    )
                    raise SyntaxError(f"{name.removesuffix('__')!r} is unknown; use {known} or pi")
                self.variables.add(name)
                return name
            case ast.UnaryOp(op=ast.UAdd()):
                return inner(node.operand)
            case ast.UnaryOp(op=ast.Not()):
                return _apply("eq", inner(node.operand), 0.0)
            case ast.UnaryOp(op=ast.USub()):
                return _apply("neg", inner(node.operand))
            case ast.BinOp() if type(node.op) in _OPERATORS:
                return _apply(_OPERATORS[type(node.op)], inner(node.left), inner(node.right))
            case ast.BoolOp():
                first, *rest = node.values
                others = rest[0] if len(rest) == 1 else ast.BoolOp(node.op, rest)
                truths = (_apply("ne", inner(part), 0.0) for part in (first, others))
                return _apply("min" if isinstance(node.op, ast.And) else "max", *truths)
            case ast.Compare(ops=[op], comparators=[right]) if type(op) in _OPERATORS:
                return _apply(_OPERATORS[type(op)], inner(node.left), inner(right))
            case ast.Compare(ops=[first_op, second_op], comparators=[middle, right]):
                # The middle is read twice, so nested chains would double at each level.
                if any(isinstance(part, ast.Compare) for part in ast.walk(middle)):
                    raise SyntaxError("the middle of a < b < c cannot hold a comparison")
                halves = (
                    ast.Compare(node.left, [first_op], [middle]),
                    ast.Compare(middle, [second_op], [right]),
                )
                return _apply("min", *map(inner, halves))
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                if name not in FUNCTIONS:
                    raise SyntaxError(f"no function {name!r}; {suggestion(name, FUNCTIONS)}")
                if len(node.args) != FUNCTIONS[name][0]:
                    raise SyntaxError(f"{name} takes {FUNCTIONS[name][0]} argument(s)")
                return _apply(name, *map(inner, node.args))
        raise SyntaxError(
            "only numbers, variables, + - * / ^, comparisons, and, or, not and functions"
            " are allowed"
        )
