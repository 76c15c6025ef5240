"""Scalar UFL in the values of DG fields, compiled to loops over the simplices of a support.

They are called for every sweep of every step, where a form's assembler would cost more than the
loop. Expressions of one shape share their code, so a model of many like species compiles as one of
few does.
"""

import ctypes
from collections.abc import Callable, Sequence
from enum import Enum, auto
from functools import cache, reduce
from importlib.resources import files
from typing import cast

import numpy as np
from numpy import ndarray
from pyop2.compilation import load
from ufl.classes import Expr

from ..aliases import Comm
from ..forms.printing import Printed, is_affine
from ..meshes.arrays import ROUNDING
from .quadrature import Rule, Support

# A NaN must stay one, to be reported.
_FLAGS = ("-fno-fast-math", "-fno-math-errno", "-fno-trapping-math", "-fopenmp-simd", "-w")
_HEAD = """
void kernel_{index}(long cells, const double *restrict numbers, const double *const *operands,
                    double s0, double s1, double *restrict out)"""
# Written out point by point, so that the compiler takes several cells at once. It does that twice
# as well if their results lie side by side, so those of a batch are put in place afterwards.
_BY_CELL = """{{
  {operands}
  double batch[{width}][64];
  for (long first = 0; first < cells; first += 64) {{
    const long end = first + 64 < cells ? first + 64 : cells;
    _Pragma("omp simd")
    for (long c = first; c < end; c++) {{
      {points}
      {results}
    }}
    for (long c = first; c < end; c++)
      for (int j = 0; j < {width}; j++) out[{width} * c + j] = batch[j][c - first];
  }}
}}
"""
# A linear function of the fields is its own projection.
_BY_NODE = """{{
  {operands}
  for (long i = 0; i < {nodes} * cells; i++) {{ {values} {statements} out[i] = {result}; }}
}}
"""
_PRELUDE = """#include <math.h>
static inline double least(double a, double b) { return a < b ? a : b; }
static inline double most(double a, double b) { return a > b ? a : b; }
"""
_GROUPS = 3  # of fields that a call may give. The parts that vary in space alone come after them.


class Output(Enum):
    """What a kernel makes of its values at a simplex's points."""

    PROJECTION = auto()
    POINTS = auto()
    MIDRANGE = auto()

    def width(self, rule: Rule) -> int:
        return {Output.PROJECTION: len(rule.basis), Output.POINTS: len(rule.weights)}.get(self, 1)


def _weighted(terms: Sequence[str], weights: ndarray) -> str:
    """The weights of a symmetric rule repeat. One that most terms have goes with the sum of all,
    which the compiler then takes once for all points."""
    common = max(weights.tolist(), key=weights.tolist().count)
    if 2 * np.count_nonzero(weights == common) <= len(weights):
        common = 0.0
    shared = [f"{common.hex()} * ({' + '.join(terms)})"] * bool(common)
    rests = zip(terms, (weights - common).tolist(), strict=True)
    return " + ".join(shared + [f"{w.hex()} * {x}" for x, w in rests if w])


def _snapped(table: ndarray) -> ndarray:
    """With one number for those that differ by rounding."""
    return table.flat[
        (np.abs(table[..., None] - table.ravel()) < ROUNDING.last_bits).argmax(axis=2)
    ]


def _body(
    rule: Rule, printed: Printed, is_nodal: list[bool], output: Output, is_linear: bool
) -> str:
    nodes, points = (basis := _snapped(rule.basis)).shape
    operands = " ".join(
        f"const double *restrict f{k} = operands[{k}];" for k in range(len(is_nodal))
    )
    if is_linear and output is Output.PROJECTION:
        values = " ".join(f"const double u{k} = f{k}[i];" for k in range(len(is_nodal)))
        parts = {"statements": printed.statements, "result": printed.result}
        return _BY_NODE.format(operands=operands, nodes=nodes, values=values, **parts)

    def value(k: int, q: int) -> str:
        nodal = [f"f{k}[{nodes} * c + {j}]" for j in range(nodes)]
        return _weighted(nodal, basis[:, q]) if is_nodal[k] else f"f{k}[{q} * cells + c]"

    def at_point(q: int) -> str:
        values = " ".join(f"const double u{k} = {value(k, q)};" for k in range(len(is_nodal)))
        return f"double r{q}; {{ {values} {printed.statements} r{q} = {printed.result}; }}"

    results = [f"r{q}" for q in range(points)]
    if output is Output.PROJECTION:
        results = [_weighted(results, weights) for weights in _snapped(rule.projection).T]
    elif output is Output.MIDRANGE:
        ends = (reduce(f"{end}({{}}, {{}})".format, results) for end in ("least", "most"))
        results = [f"({' + '.join(ends)}) / 2"]
    return _BY_CELL.format(
        operands=operands,
        width=len(results),
        points="\n      ".join(map(at_point, range(points))),
        results="\n      ".join(f"batch[{j}][c - first] = {r};" for j, r in enumerate(results)),
    )


def _compiled(code: str, comm: Comm) -> ctypes.CDLL:
    return load(code, "c", cppargs=_FLAGS, ldargs=("-lm",), comm=comm)


def _address(array: ndarray) -> int:
    """Several times quicker than NumPy's `ctypes.data`. It refuses a strided array."""
    return ctypes.addressof(ctypes.c_char.from_buffer(cast(bytearray, array))) if array.size else 0


class Kernels:
    """A kernel for each expression. A call gives values for the two `scalars`, and an array for
    each of the `groups` of symbols, with a row for each symbol. kernels.c has the loops over them.
    """

    def __init__(
        self,
        support: Support,
        expressions: Sequence[tuple[Expr, Output]],
        scalars: Sequence[Expr],
        groups: Sequence[Sequence[Expr]],
    ) -> None:
        rule, self._cells = support.rule, support.cells
        self._size = size = support.cells * len(rule.basis)
        self._widths = [output.width(rule) for _, output in expressions]
        group_of = {id(symbol): g for g, group in enumerate(groups) for symbol in group}
        offsets = {id(symbol): row * size for group in groups for row, symbol in enumerate(group)}
        bodies: dict[str, int] = {}
        numbers: list[float] = []
        records, spatial = [], []

        @cache
        def stored(part: Expr) -> int:
            spatial.append(support.at_points(part).T)
            return (len(spatial) - 1) * spatial[0].size

        for expression, output in expressions:
            printed = Printed(expression, group_of, scalars)
            is_nodal = [id(part) in group_of for part in printed.operands]
            body = _body(rule, printed, is_nodal, output, is_affine(expression, group_of))
            record = [bodies.setdefault(body, len(bodies)), len(numbers), len(is_nodal)]
            for part in printed.operands:
                group = group_of.get(id(part), _GROUPS)
                record += group, stored(part) if group == _GROUPS else offsets[id(part)]
            records.append(record)
            numbers += printed.numbers
        code = _PRELUDE + "".join(_HEAD.format(index=k) + body for body, k in bodies.items())
        self._library = _compiled(code, support.comm)
        self._data = np.array(numbers, dtype=float), np.ascontiguousarray(spatial, dtype=float)
        self._program = self._linked(records)
        self._at = _address(self._program)
        loops = files(__package__).joinpath("kernels.c").read_text()
        self._loops = _compiled(f"#define NODES {len(rule.basis)}\n{loops}", support.comm)
        self._evaluate, self._loads, self._relax = map(self._loop, ("evaluate", "loads", "relax"))

    def _linked(self, records: list[list[int]]) -> ndarray:
        """The struct `Program` of kernels.c."""
        for record in records:
            kernel = self._library[f"kernel_{record[0]}"]
            record[0] = ctypes.cast(kernel, ctypes.c_void_p).value or 0
        starts = len(records) + np.cumsum([0, *map(len, records)])[:-1]
        head = [self._cells, *map(_address, self._data)]
        return np.concatenate([head, starts, *records], dtype=np.int64)

    def _loop(self, name: str) -> Callable[..., None]:
        loop, pointer, whole = self._loops[name], ctypes.c_void_p, ctypes.c_long
        scalars, arrays = [ctypes.c_double] * 2, [pointer] * (_GROUPS + 3)
        loop.argtypes, loop.restype = [pointer, whole, whole, *scalars, *arrays], None
        return loop

    def __call__(self, rows: range, scalars: Sequence[float], *groups: ndarray) -> ndarray:
        """The outputs of these expressions, which must be of one kind."""
        width = self._widths[rows.start] if rows else 1
        out, widths = np.empty((len(rows), self._cells * width)), np.array([width])
        fields = [np.ascontiguousarray(group) for group in groups]
        addresses = [*map(_address, fields), *[0] * (_GROUPS - len(groups))]
        arrays = _address(out), _address(widths), 0
        self._evaluate(self._at, rows.start, rows.stop, *scalars, *addresses, *arrays)
        return out

    def loads(
        self, rows: range, time: float, a: ndarray, state: ndarray, rhs: ndarray, shifts: ndarray
    ) -> ndarray:
        """Those rows of rhs + shifts * a, less their projections at the groups (a, state)."""
        out = np.empty((len(rows), self._size))
        arrays = _address(a), _address(state), 0, _address(out), _address(rhs), _address(shifts)
        self._loads(self._at, rows.start, rows.stop, time, 0.0, *arrays)
        return out

    def relaxation(
        self, order: ndarray, time: float, a: ndarray, state: ndarray, rate: float
    ) -> Callable[[ndarray], ndarray]:
        """Each call is a Gauss-Seidel-Newton sweep on rate * a + projection = rhs, in place, and
        returns the rows' squared changes. `order` has each row, with the expression that is the
        midrange of its slope."""
        steps, squares = np.empty((len(order), self._cells)), np.zeros(len(a))
        steps[:, :1] = 0

        def sweep(rhs: ndarray) -> ndarray:
            arrays = map(_address, (a, state, steps, squares, rhs, order))
            self._relax(self._at, 0, len(order), time, rate, *arrays)
            return squares

        return sweep
