"""Scalar UFL in the coordinates and the time, evaluated by NumPy at any points."""

from collections import deque
from collections.abc import Callable, Hashable, Iterator

import firedrake as fd
import numpy as np
import ufl.classes as nodes
from numpy import ndarray
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.classes import Expr
from ufl.corealg.traversal import unique_post_traversal

from ...formulas.operators import OPERATORS, imported

_OPERATIONS = {row.node: imported(row.on_arrays) for row in OPERATORS.values() if row.node}
_OPERATIONS |= {"Indexed": lambda vector, index: vector[index]}
del _OPERATIONS["Variable"]  # whose label is no value
_TERMINALS = nodes.SpatialCoordinate, nodes.MultiIndex, nodes.ScalarValue, nodes.Zero, fd.Constant


def in_scalars(expression: Expr) -> Expr:
    """With no operation on tensors but to take a component of a terminal."""
    operations = (part for part in unique_post_traversal(expression) if part.ufl_operands)
    if is_pointwise(expression) and not any(part.ufl_shape for part in operations):
        return expression  # expanding would write each shared part out anew
    return expand_indices(expand_derivatives(expression))


def is_pointwise(expression: Expr) -> bool:
    """Whether it can be a `Formula`, once it is `in_scalars`. A Function cannot."""
    return all(
        isinstance(part, _TERMINALS) or type(part).__name__ in _OPERATIONS
        for part in unique_post_traversal(expression)
    )


def _terminal(part: Expr) -> Hashable:
    if isinstance(part, nodes.MultiIndex):
        return tuple(map(int, part))
    return (part.ufl_shape, *part.values()) if part.ufl_shape else float(part)


class Formula:
    """Constants other than the clock keep the values that they have now.

    `points` has the coordinates along its first axis, and the rest broadcasts with `times`.
    """

    def __init__(self, expression: Expr, clock: fd.Constant) -> None:
        self._values: list = [None, None]  # the points and the times, and then each part
        self._operations: list[tuple[int, Callable, list[int]]] = []
        places = {id(clock): 1}  # in the values
        known: dict[Hashable, int] = {}  # equal parts of a formula are different objects
        pending = [expression]
        while pending:
            if missing := [each for each in pending[-1].ufl_operands if id(each) not in places]:
                pending += missing
            elif isinstance(part := pending.pop(), nodes.SpatialCoordinate):
                places[id(part)] = 0
            elif id(part) not in places:
                operands = [places[id(each)] for each in part.ufl_operands]
                key = type(part).__name__, tuple(operands) or _terminal(part)
                places[id(part)] = known[key] = known.get(key) or self._add(part, operands)
        self._whole = places[id(expression)]
        self._last_use = {i: place for place, _, operands in self._operations for i in operands}

    def _add(self, part: Expr, operands: list[int]) -> int:
        place = len(self._values)
        if operands:
            self._operations.append((place, _OPERATIONS[type(part).__name__], operands))
            self._values.append(None)
        elif isinstance(part, fd.Constant) and part.ufl_shape:
            self._values.append(part.values().reshape(part.ufl_shape))
        else:
            self._values.append(_terminal(part))
        return place

    def parts(self, points: ndarray, times: ndarray) -> Iterator[ndarray]:
        """The values of each, and last of the whole. A part has only the axes along which it
        varies."""
        values = [points, times, *self._values[2:]]
        for place, operation, operands in self._operations:
            with np.errstate(all="ignore"):
                values[place] = operation(*(values[i] for i in operands))
            for i in operands:
                if self._last_use[i] == place:
                    values[i] = None
            yield np.asarray(values[place])
        if not self._operations:
            yield np.asarray(values[self._whole])

    def at(self, points: ndarray, times: ndarray) -> ndarray:
        (whole,) = deque(self.parts(points, times), maxlen=1)
        shape = np.broadcast_shapes(points.shape[1:], times.shape)
        return np.broadcast_to(np.asarray(whole, dtype=float), shape)
