"""The derivatives of the reaction, which UFL takes from the kinetics."""

from collections.abc import Sequence

import ufl
from ufl.classes import Condition, Conditional, Division, Expr, Product, Sum
from ufl.corealg.traversal import unique_post_traversal

from .kinetics import Kinetics, holds
from .magnitude import magnitude


def tangent(kinetics: Kinetics, a: Expr, b: Expr) -> list[Expr]:
    return [by_y * a + by_z * b for by_y, by_z in kinetics.jacobian]


def transposed(kinetics: Kinetics, p: Expr, q: Expr) -> list[Expr]:
    return [of_y * p + of_z * q for of_y, of_z in zip(*kinetics.jacobian, strict=True)]


def curvature(kinetics: Kinetics, along: Sequence[Expr], multipliers: Sequence[Expr]) -> list[Expr]:
    slopes = map(kinetics.slopes, transposed(kinetics, *multipliers))
    return [by_y * along[0] + by_z * along[1] for by_y, by_z in slopes]


def second_derivatives(kinetics: Kinetics, multipliers: Sequence[Expr]) -> list[Expr]:
    """The entries yy, yz and zz of the symmetric matrix that `curvature` applies."""
    (yy, yz), (_, zz) = map(kinetics.slopes, transposed(kinetics, *multipliers))
    return [yy, yz, zz]


def is_smooth(kinetics: Kinetics) -> bool:
    """False if a rate or its slope has a condition on the state, as min, max and abs leave."""
    slopes = (slope for rate in kinetics.stated for slope in kinetics.slopes(rate))
    parts = (part for slope in slopes for part in unique_post_traversal(slope))
    has_kinks = any(isinstance(part, Condition) and holds(part, kinetics.state) for part in parts)
    return not (kinetics.switches or has_kinks)


def has_several_roots(
    kinetics: Kinetics, jacobian: Sequence[Sequence[Expr]], rate: Expr
) -> Condition:
    """Where a step of length 1 / rate is so long that its equations are not monotone.

    For the built-in kinetics this holds for every state, since the worst is known.
    """
    (yy, yz), (zy, zz) = jacobian
    if model := kinetics.built_in:
        yy = ufl.replace(yy, {kinetics.state[0]: model.steepest_y})
    first, second = rate + yy, rate + zz
    fails = ufl.Or(ufl.le(ufl.min_value(first, second), 0), ufl.le(first * second, yz * zy))
    return ufl.And(fails, ufl.gt(model.c1, 0)) if model else fails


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
