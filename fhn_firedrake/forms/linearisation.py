"""The derivatives of the reaction, from the Jacobian that UFL takes of the kinetics."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import ufl
from ufl.classes import Condition, Conditional, Division, Expr, Product, Sum
from ufl.corealg.traversal import unique_post_traversal

from .kinetics import Entries, Kinetics, Rows
from .nodes import magnitude


def _total(terms: Sequence[Expr]) -> Expr:
    """Pairwise, since UFL recurses as deep as a sum nests."""
    half = len(terms) // 2
    return _total(terms[:half]) + _total(terms[half:]) if half else terms[0]


def _by_row(terms: Iterable[tuple[int, Expr]]) -> Rows:
    rows = defaultdict(list)
    for row, term in terms:
        rows[row].append(term)
    return {row: _total(rows[row]) for row in sorted(rows)}


def product(matrix: Entries, along: Sequence[Expr]) -> Rows:
    return _by_row((i, entry * along[j]) for (i, j), entry in matrix.items())


def transposed(kinetics: Kinetics, multipliers: Sequence[Expr]) -> Rows:
    return _by_row((j, entry * multipliers[i]) for (i, j), entry in kinetics.jacobian.items())


def is_smooth(kinetics: Kinetics) -> bool:
    """False if a rate or its slope has a condition on the state, as min, max and abs leave."""
    stated = kinetics.stated
    return not kinetics.has_condition([*stated.values(), *kinetics.derivative(stated).values()])


def folds(kinetics: Kinetics, rate: Expr) -> list[Condition]:
    """Where a step of length 1 / rate is so long that a principal minor of its Jacobian, of one
    species or of two, is not positive. Its equations may then have several roots (Gale and
    Nikaido 1965). For the built-in kinetics the worst state is known, and is taken."""
    jacobian, model = dict(kinetics.jacobian), kinetics.built_in
    if model:
        jacobian[0, 0] = ufl.replace(jacobian[0, 0], {kinetics.species["y"]: model.steepest_y})

    def diagonal(row: int) -> Expr:
        return rate + jacobian.get((row, row), 0)

    tests = [
        ufl.le(diagonal(i), 0)
        if i == j
        else ufl.le(diagonal(i) * diagonal(j), jacobian[i, j] * jacobian[j, i])
        for i, j in jacobian
        if i <= j and (j, i) in jacobian
    ]
    return [ufl.And(test, ufl.gt(model.c1, 0)) for test in tests] if model else tests


def stiffness_tests(kinetics: Kinetics, rate: Expr) -> list[Condition]:
    """Where a species decays, or two drive each other, faster than at this rate. Neither depends on
    the species' units."""
    jacobian = kinetics.jacobian
    return [
        ufl.gt(jacobian[i, i], rate)
        if i == j
        else ufl.gt(magnitude(jacobian[i, j] * jacobian[j, i]), rate * rate)
        for i, j in jacobian
        if i <= j and (j, i) in jacobian
    ]


def size_of_terms(expression: Expr) -> Expr:
    """What the expression would come to if nothing in it cancelled."""
    sizes: dict[Expr, Expr] = {}

    def size(part: Expr) -> Expr:
        return sizes[part] if part in sizes else magnitude(part)

    for part in unique_post_traversal(expression):
        operands = part.ufl_operands
        if isinstance(part, Sum | Product | Division) and (part.ufl_shape or part.ufl_free_indices):
            continue  # within a field, which counts as a whole
        if isinstance(part, Sum):
            sizes[part] = size(operands[0]) + size(operands[1])
        elif isinstance(part, Product):
            sizes[part] = size(operands[0]) * size(operands[1])
        elif isinstance(part, Division):
            sizes[part] = size(operands[0]) / magnitude(operands[1])
        elif isinstance(part, Conditional):
            sizes[part] = ufl.conditional(operands[0], *map(size, operands[1:]))
    return size(expression)
