"""Formulas, with their names looked up among a model's species, definitions and parameters."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter

from ..errors import InputError
from .names import PI, VARIABLES, Names, check_names
from .operators import for_formulas
from .rounding import Operand
from .syntax import MAX_DEPTH, Tree, invalid, syntax, words_in

# The largest published cell and clotting models have about a tenth of these.
MAX_SPECIES, MAX_DEFINITIONS = 1000, 5000
SPECIES = ("y", "z")  # of FitzHugh-Nagumo
_ON_NUMBERS = for_formulas(lambda row: row.on_numbers)


@dataclass(frozen=True, eq=False)
class Expression:
    """The `tree` names its definitions. The `variables` and the `depth` count theirs too."""

    tree: Tree
    variables: frozenset[str]
    depth: int
    scope: "Scope"

    def evaluate(self, values: dict[str, Operand], operations: Mapping[str, Callable]) -> Operand:
        """From the caller's own values and operations. Each definition joins the `values`, so
        that it is built once."""

        def build(tree: Tree) -> Operand:
            if isinstance(tree, tuple):
                return operations[tree[0]](*map(build, tree[1:]))
            if isinstance(tree, str) and tree not in values:
                values[tree] = build(self.scope.defined[tree].tree)
            return values[tree] if isinstance(tree, str) else tree

        return build(self.tree)


def _finite(number: float) -> float:
    if not math.isfinite(number):
        raise OverflowError
    return float(number)


def _as_text(key: str, given: object) -> str:
    if isinstance(given, str) or (
        type(given) is not bool and isinstance(given, int | float) and math.isfinite(given)
    ):
        return str(given)
    raise InputError(f"{key} must be a finite number or a formula, not {given!r:.80}")


def _folded(name: str, *operands: Tree) -> Tree:
    """Folds numbers at once, as floats, so that 9^9^9^9 overflows and cannot hang."""
    if all(isinstance(operand, float) for operand in operands):
        number = _finite(_ON_NUMBERS[name](*operands))
        # One that underflows is no 0: it may yet be compared with another as small.
        if number or name not in ("exp", "pow") or not operands[0]:
            return number
    if name in ("truediv", "mod") and operands[1] == 0:
        raise ZeroDivisionError
    return name, *operands


class Scope:
    """The names that a model's formulas may use. Parameters and definitions are numbers or
    formulas, in any order. `in_fluxes` and `in_rates` are the variables that these may hold."""

    def __init__(
        self,
        parameters: Mapping[str, float | str] | None = None,
        definitions: Mapping[str, float | str] | None = None,
        species: Collection[str] = (),
        control: str | None = None,
    ) -> None:
        parameters, definitions = parameters or {}, definitions or {}
        controls = [] if control is None else [control]
        for key, given, limit in (
            ("kinetics", species, MAX_SPECIES),
            ("definitions", definitions, MAX_DEFINITIONS),
        ):
            if len(given) > limit:
                raise InputError(f"{key} has {len(given)} entries; the limit is {limit}")
        tables = {"parameters": parameters, "definitions": definitions}
        check_names({"kinetics": species, **tables, "control.name": controls})
        self.names = Names([*species, *controls, *VARIABLES, *definitions, *parameters, *PI])
        self.given = {**parameters, **definitions}
        self.in_fluxes = frozenset([*VARIABLES, *species])
        self.in_rates = self.in_fluxes.union(controls)
        self.defined = dict.fromkeys(PI, Expression(math.pi, frozenset(), 0, self))
        self._known: dict[str, Expression] = {}
        keys = {name: f"{key}.{name}" for key, table in tables.items() for name in table}
        self._define({name: (keys[name], _as_text(keys[name], self.given[name])) for name in keys})
        for name in parameters:
            if variables := self.defined[name].variables:
                raise InputError(f"parameters.{name} must be a number, and uses {min(variables)}")

    def _define(self, formulas: Mapping[str, tuple[str, str]]) -> None:
        needs = {name: self.names_in(*formula) for name, formula in formulas.items()}
        try:
            order = list(TopologicalSorter(needs).static_order())
        except CycleError as error:
            circle = error.args[1][::-1]
            raise InputError(
                f"{formulas[circle[0]][0]} is defined in a circle: {' -> '.join(circle):.300}"
            ) from None
        for name in filter(formulas.__contains__, order):
            self.defined[name] = self.expression(*formulas[name])

    def names_in(self, key: str, text: str) -> list[str]:
        """Those that the text itself holds."""
        return [self.names.resolve(f"{key} uses", word) for word in words_in(syntax(key, text))]

    def _bound(self, key: str, tree: Tree, variables: set[str]) -> tuple[Tree, int]:
        """With its depth."""
        if isinstance(tree, tuple):
            operands, depths = zip(*[self._bound(key, t, variables) for t in tree[1:]], strict=True)
            tree = _folded(tree[0], *operands)
            return tree, 0 if isinstance(tree, float) else 1 + max(depths)
        if isinstance(tree, float):
            return _finite(tree), 0
        if not (defined := self.defined.get(name := self.names.resolve(f"{key} uses", tree))):
            variables.add(name)
            return name, 0
        variables |= defined.variables
        return (name, defined.depth + 1) if defined.variables else (defined.tree, 0)

    def expression(self, key: str, text: str) -> Expression:
        if text not in self._known:
            variables: set[str] = set()
            tree = syntax(key, text)
            try:
                tree, depth = self._bound(key, tree, variables)
                if not variables:
                    tree = _finite(Expression(tree, frozenset(), 0, self).evaluate({}, _ON_NUMBERS))
            except InputError:
                raise
            except (ArithmeticError, ValueError):
                raise invalid(key, text, "a part of it is not a finite number") from None
            if depth > MAX_DEPTH:
                raise invalid(key, text, f"with its definitions, it nests deeper than {MAX_DEPTH}")
            self._known[str(text)] = Expression(tree, frozenset(variables), depth, self)
        return self._known[text]


class Formula(str):
    """Text, with the scope of its names."""

    scope: Scope


def formula(text: str, scope: Scope) -> Formula:
    bound = Formula(text)
    bound.scope = scope
    return bound


def parse(key: str, text: str, allowed: Collection[str] = VARIABLES) -> Expression:
    """It may depend on the `allowed` variables only."""
    scope = text.scope if isinstance(text, Formula) else Scope()
    expression = scope.expression(key, text)
    if barred := min(expression.variables.difference(allowed), default=None):
        used = (name for name in scope.names_in(key, text) if name in scope.defined)
        through = [name for name in used if barred in scope.defined[name].variables]
        cause = f", as definitions.{through[0]} does" if through else ""
        raise InputError(f"{key} cannot depend on {barred}{cause}")
    return expression
