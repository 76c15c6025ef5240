"""The parts of a formula that depend on the place and the time alone, evaluated by NumPy."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import firedrake as fd
import numpy as np
import ufl.classes as nodes
from numpy import ndarray
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from ..forms.nodes import Floor, is_rounding
from .intervals import ON_POINTS, ON_RANGES, Range

TIME, OTHER = 3, 4  # after the axes of space. The other is a species, a Function or a cell's size.
SPACE = frozenset(range(TIME))
_ORDERINGS = nodes.LT, nodes.LE, nodes.GT, nodes.GE


def _axis(part: Expr, clock: fd.Constant) -> int | None:
    if isinstance(part, nodes.Indexed) and isinstance(
        part.ufl_operands[0], nodes.SpatialCoordinate
    ):
        index = part.ufl_operands[1][0]
        return int(index) if isinstance(index, nodes.FixedIndex) else OTHER
    return TIME if part is clock else None


def _number(part: Expr) -> float | None:
    if isinstance(part, nodes.Indexed) and isinstance(whole := part.ufl_operands[0], fd.Constant):
        return float(whole.values().reshape(whole.ufl_shape)[tuple(map(int, part.ufl_operands[1]))])
    is_number = isinstance(part, fd.Constant | nodes.ScalarValue | nodes.Zero)
    return float(part) if is_number and not part.ufl_shape else None


def _operands(part: Expr) -> tuple[Expr, ...]:
    if type(part).__name__ not in ON_POINTS:
        return ()
    return part.ufl_operands[:1] if isinstance(part, nodes.Variable) else part.ufl_operands


def _in_order(expression: Expr) -> list[Expr]:
    """Each part after its operands. Coordinates and numbers have none."""
    found, pending = dict[int, Expr](), [expression]
    while pending:
        if missing := [each for each in _operands(pending[-1]) if id(each) not in found]:
            pending += missing
        else:
            part = pending.pop()
            found.setdefault(id(part), part)
    return list(found.values())


@dataclass(frozen=True, eq=False)
class Part:
    """It depends on these `axes`. A point has their coordinates along its last axis: those of space
    if it holds one of them, and else the time. Others are `frozen` at these values."""

    expression: Expr
    clock: fd.Constant
    axes: frozenset[int]
    frozen: Mapping[int, float] | None = None

    @cached_property
    def _program(self) -> list[tuple[Expr, int | None, float | None]]:
        axes = ((part, _axis(part, self.clock)) for part in _in_order(self.expression))
        return [(part, axis, _number(part) if axis is None else None) for part, axis in axes]

    def _run(self, operations: Mapping[str, Callable], given: Callable, exact: Callable) -> list:
        values, frozen = {}, self.frozen or {}
        with np.errstate(all="ignore"):
            for part, axis, number in self._program:
                if axis is not None and axis not in frozen:
                    values[id(part)] = given(axis % TIME)
                elif axis is not None or number is not None:
                    values[id(part)] = exact(np.float64(number if axis is None else frozen[axis]))
                else:
                    operands = (values[id(each)] for each in _operands(part))
                    values[id(part)] = operations[type(part).__name__](*operands)
        return list(values.values())

    def at(self, points: ndarray) -> ndarray:
        values = self._run(ON_POINTS, lambda axis: points[..., axis], lambda x: x)[-1]
        return np.broadcast_to(np.asarray(values, dtype=float), points.shape[:-1])

    def over(self, simplices: ndarray) -> tuple[Range, ndarray]:
        """A range that holds its values on each, and whether it may jump there."""
        low, high, count = simplices.min(axis=1), simplices.max(axis=1), len(simplices)
        ranges = self._run(ON_RANGES, lambda axis: (low[:, axis], high[:, axis]), lambda x: (x, x))
        may_jump = np.zeros(count, dtype=bool)
        for (part, *_), (least, most) in zip(self._program, ranges, strict=True):
            if isinstance(part, nodes.Condition | Floor):
                may_jump |= least != most
        least, most = (np.broadcast_to(np.asarray(end, dtype=float), count) for end in ranges[-1])
        return (least, most), may_jump

    def with_frozen(self, values: Mapping[int, float]) -> "Part":
        return replace(self, axes=self.axes - set(values), frozen=values)

    @property
    def is_condition(self) -> bool:
        return isinstance(self.expression, nodes.Condition)

    @property
    def is_switch(self) -> bool:
        return self.is_condition or is_rounding(self.expression)

    @property
    def is_flat(self) -> bool:
        """Whether it jumps across planes only."""
        degrees: dict[int, int] = {}  # piecewise, with 2 for anything above 1
        for part, axis, _ in self._program:
            inner = [degrees[id(each)] for each in _operands(part)]
            if isinstance(part, nodes.Condition | Floor):
                degree = 2 * (max(inner) > 1)
            elif isinstance(
                part, nodes.Sum | nodes.Abs | nodes.MinValue | nodes.MaxValue | nodes.Conditional
            ):
                degree = max(inner)
            elif isinstance(part, nodes.Product) or (
                isinstance(part, nodes.Division) and not inner[1]
            ):
                degree = sum(inner)
            else:
                degree = 2 * any(inner) + (axis is not None)
            degrees[id(part)] = degree
        return len(self.axes) == 1 or degree <= 1


def enclosure(
    expression: Expr,
    clock: fd.Constant,
    box: Mapping[int, Sequence[float]],
    symbols: Mapping[int, Sequence[float]],
) -> Range:
    """A range that holds it, from those of the axes, and those of the symbols by their ids."""
    ranges: dict[int, Range] = {}
    with np.errstate(all="ignore"):
        for part in _in_order(expression):
            if operands := [ranges[id(each)] for each in _operands(part)]:
                ranges[id(part)] = ON_RANGES[type(part).__name__](*operands)
                continue
            axis, number = _axis(part, clock), _number(part)
            known = box.get(axis) if axis is not None else None if number is None else [number] * 2
            low, high = np.array(known or symbols.get(id(part), (-np.inf, np.inf)))
            ranges[id(part)] = low, high
    return ranges[id(expression)]


def _is_on_tensors(part: Expr) -> bool:
    """Whether it does more with one than to take a component of a terminal."""
    if isinstance(part, nodes.Indexed):
        return bool(part.ufl_operands[0].ufl_operands or part.ufl_free_indices)
    return bool(part.ufl_operands) and type(part).__name__ not in ON_POINTS


def in_scalars(expression: Expr) -> Expr:
    """Only if it must, since expanding writes each shared part out anew."""
    has_tensors = any(map(_is_on_tensors, unique_post_traversal(expression)))
    return expand_indices(expand_derivatives(expression)) if has_tensors else expression


def _gathered(
    chain: Expr, axes: Mapping[int, frozenset[int]], clock: fd.Constant
) -> Iterator[Part]:
    """The terms of a sum or a product that are in space alone, and those in time alone, where
    others stand between them. Two steps can make a peak."""
    pending, terms = [chain], []
    while pending:
        if type(part := pending.pop()) is type(chain) and not _is_alone(axes[id(part)]):
            pending += part.ufl_operands
        else:
            terms.append(part)
    for kind in (SPACE, frozenset([TIME])):
        if len(own := [each for each in terms if frozenset() < axes[id(each)] <= kind]) > 1:
            yield Part(
                reduce(type(chain), own), clock, frozenset().union(*(axes[id(n)] for n in own))
            )


def _is_alone(axes: frozenset[int]) -> bool:
    return axes <= SPACE or axes == {TIME}


def parts_of(expression: Expr, clock: fd.Constant) -> Iterator[Part]:
    """Its comparisons and roundings, its largest parts in space alone and in time alone, and its
    functions of both."""
    expression = in_scalars(expression)
    axes: dict[int, frozenset[int]] = {}
    for part in _in_order(expression):
        own, inner = _axis(part, clock), [axes[id(each)] for each in _operands(part)]
        if own is None and not inner and _number(part) is None:
            own = OTHER
        axes[id(part)] = frozenset([] if own is None else [own]).union(*inner)
    pending, seen, inner_links = [(expression, False)], set(), set[int]()
    while pending:
        part, is_within = pending.pop()
        if (id(part), is_within) in seen or not (held := axes[id(part)]):
            continue
        seen.add((id(part), is_within))
        is_alone = _is_alone(held)
        is_switch = isinstance(part, _ORDERINGS) or is_rounding(part)
        is_function = not isinstance(part, nodes.Condition) and (
            is_alone or not isinstance(part, nodes.Sum | nodes.Product | nodes.Conditional)
        )
        if OTHER not in held and (is_switch or (is_function and not is_within)):
            yield Part(part, clock, held)
        if isinstance(part, nodes.Sum | nodes.Product) and not is_alone:
            if id(part) not in inner_links:
                yield from _gathered(part, axes, clock)
            inner_links |= {id(each) for each in part.ufl_operands if type(each) is type(part)}
        if not (is_switch and is_alone):
            pending += [(each, is_alone and is_function or is_within) for each in _operands(part)]
