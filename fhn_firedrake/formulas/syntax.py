"""Users' text as a tree: parsed against a whitelist, and never run as Python."""

import ast
import re
import unicodedata
import warnings
from functools import lru_cache

from ..errors import InputError, suggestion
from .names import LOGIC
from .operators import FUNCTIONS

MAX_LENGTH = 100_000  # characters: room for a sum over every species
MAX_TERMS = 2000  # of one sum; Python's parser gives up near 3000
MAX_DEPTH = 120  # with the definitions; UFL and its compilers recurse once for each level
_IN_ORDER = 16  # terms that are added as they are written

# A number, a name, or (operation, *operands).
Tree = float | str | tuple

_SIGNS: dict[type, str] = {ast.Add: "add", ast.Sub: "sub"}
_OPERATORS: dict[type, str] = {ast.Mult: "mul", ast.Div: "truediv", ast.Pow: "pow"}
_OPERATORS |= {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"}
_OPERATORS |= {ast.Eq: "eq", ast.NotEq: "ne"}
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">=", "^": "**"}
)
_SUPERSCRIPT = re.compile("⁻?[⁰¹²³⁴-⁹]+")
_NUMBER_OR_WORD = re.compile(r"[0-9][\w.]*|([\w\x80-\U0010ffff]+)")  # \w lacks combining marks
_ALLOWED = "only numbers, variables, + - * / ^, comparisons, and, or, not and functions are allowed"
_TOO_LARGE = f"it nests deeper than {MAX_DEPTH} levels, or has over {MAX_TERMS} terms in a sum"


def invalid(key: str, text: str, problem: str) -> InputError:
    shown = text if len(text) <= 80 else text[:77] + "..."
    return InputError(f"{key} = {shown!r} is not a valid expression: {problem}")


def _pairwise(terms: list[tuple[str, Tree]]) -> Tree:
    """Pairwise summation keeps a long sum shallow."""
    if len(terms) > _IN_ORDER:
        return "add", _pairwise(terms[: len(terms) // 2]), _pairwise(terms[len(terms) // 2 :])
    (sign, total), *others = terms
    total = ("neg", total) if sign == "sub" else total
    for sign, term in others:
        total = sign, total, term
    return total


def _tree(node: ast.expr, words: list[str], depth: int = 0) -> Tree:
    if depth > MAX_DEPTH:
        raise RecursionError

    def inner(child: ast.expr) -> Tree:
        return _tree(child, words, depth + 1)

    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.Name(id=name):
            return words[int(name[1:])]
        case ast.UnaryOp(op=ast.UAdd()):
            return inner(node.operand)
        case ast.UnaryOp(op=ast.Not()):
            return "eq", inner(node.operand), 0.0
        case ast.UnaryOp(op=ast.USub()):
            return "neg", inner(node.operand)
        case ast.BinOp(op=ast.Add() | ast.Sub()):
            terms = []
            while isinstance(node, ast.BinOp) and type(node.op) in _SIGNS:
                terms.append((_SIGNS[type(node.op)], inner(node.right)))
                node = node.left
            if len(terms) >= MAX_TERMS:
                raise RecursionError
            return _pairwise([("add", inner(node)), *reversed(terms)])
        case ast.BinOp() if type(node.op) in _OPERATORS:
            return _OPERATORS[type(node.op)], inner(node.left), inner(node.right)
        case ast.BoolOp(values=[first, *rest]):
            others = rest[0] if len(rest) == 1 else ast.BoolOp(node.op, rest)
            truths = (("ne", inner(part), 0.0) for part in (first, others))
            return "min" if isinstance(node.op, ast.And) else "max", *truths
        case ast.Compare(ops=[op], comparators=[right]) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)], inner(node.left), inner(right)
        case ast.Compare(ops=[first_op, second_op], comparators=[middle, right]):
            # The middle is read twice, so nested chains would double at each level.
            if any(isinstance(part, ast.Compare) for part in ast.walk(middle)):
                raise SyntaxError("the middle of a < b < c cannot hold a comparison")
            lower = ast.Compare(node.left, [first_op], [middle])
            return "min", inner(lower), inner(ast.Compare(middle, [second_op], [right]))
        case ast.Call(func=ast.Name(id=name), keywords=[]):
            name = unicodedata.normalize("NFKC", words[int(name[1:])]).lower()
            if name not in FUNCTIONS:
                raise SyntaxError(f"no function {name!r:.80}; {suggestion(name, FUNCTIONS)}")
            if len(node.args) != FUNCTIONS[name]:
                raise SyntaxError(f"{name} takes {FUNCTIONS[name]} argument(s)")
            return name, *map(inner, node.args)
    raise SyntaxError(_ALLOWED)


@lru_cache(maxsize=2**15)  # above the formulas of the largest model
def _parsed(text: str) -> Tree:
    words: list[str] = []

    def hidden(token: re.Match[str]) -> str:
        """Python's parser must not take a name such as `lambda` for its own."""
        if not token[1] or token[1].lower() in LOGIC:
            return token[0].lower()
        words.append(token[1])
        return f"_{len(words) - 1}"

    source = _SUPERSCRIPT.sub(lambda power: "^" + unicodedata.normalize("NFKC", power[0]), text)
    source = _NUMBER_OR_WORD.sub(hidden, " ".join(source.translate(_TYPOGRAPHY).split()))
    if "#" in source:
        raise SyntaxError("'#' is not allowed")
    if re.fullmatch(r"[-+]?\d[\d.]*,\d+", source):
        raise SyntaxError("write a decimal point, and no comma")
    with warnings.catch_warnings(action="ignore"):
        return _tree(ast.parse(source, mode="eval").body, words)


def syntax(key: str, text: str) -> Tree:
    """With its names as they are written."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"{key} has {len(text)} characters; the limit is {MAX_LENGTH}")
    try:
        return _parsed(str(text))
    except SyntaxError as error:
        problem = error.msg.replace("invalid syntax", f"invalid syntax; {_ALLOWED}")
    except (RecursionError, MemoryError):
        problem = _TOO_LARGE
    except (OverflowError, ValueError) as error:
        problem = str(error)
    raise invalid(key, text, problem)


def words_in(tree: Tree) -> list[str]:
    if isinstance(tree, tuple):
        return [word for operand in tree[1:] for word in words_in(operand)]
    return [tree] if isinstance(tree, str) else []
