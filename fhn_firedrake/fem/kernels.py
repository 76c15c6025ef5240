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

import numpy as np
from numpy import ndarray
from ufl.classes import Expr

from ..forms.printing import Printed, is_affine
from ..linear.native import address, compiled
from ..meshes.arrays import ROUNDING
from .quadrature import Rule, Support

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
# At higher degrees that code would be too long, and a cell has points enough for the same effect.
_BY_POINT = """{{
  {operands}
  for (long c = 0; c < cells; c++) {{
    {declarations}
    double r[POINTS], own[PADDED_NODES] = {{0}};
    for (int j = 0; j < NODES; j++) {{
      _Pragma("omp simd")
      for (int q = 0; q < PADDED_POINTS; q++) {{ {sums} }}
    }}
    _Pragma("omp simd")
    for (int q = 0; q < POINTS; q++) {{ {values} {statements} r[q] = {result}; }}
    {output}
  }}
}}
"""
_OUTPUTS = {
    "PROJECTION": """for (int q = 0; q < POINTS; q++) {
      _Pragma("omp simd")
      for (int j = 0; j < PADDED_NODES; j++) own[j] += projection[q][j] * r[q];
    }
    for (int j = 0; j < NODES; j++) out[NODES * c + j] = own[j];""",
    "POINTS": "for (int q = 0; q < POINTS; q++) out[POINTS * c + q] = r[q];",
    "MIDRANGE": """double low = r[0], high = r[0];
    for (int q = 1; q < POINTS; q++) { low = least(low, r[q]); high = most(high, r[q]); }
    out[c] = (low + high) / 2;""",
}
_LANES = 4  # of doubles in a vector register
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


def _tables(rule: Rule) -> str:
    """For `_BY_POINT`."""

    def braced(table: ndarray) -> str:
        return ",".join(f"{{{','.join(map(float.hex, row))}}}" for row in table.tolist())

    sizes = dict(zip(("NODES", "POINTS"), rule.basis.shape, strict=True))
    sizes |= {f"PADDED_{name}": size + -size % _LANES for name, size in sizes.items()}
    return "".join(f"#define {name} {size}\n" for name, size in sizes.items()) + (
        f"static const double basis[NODES][PADDED_POINTS] = {{{braced(rule.basis)}}};\n"
        f"static const double projection[POINTS][PADDED_NODES] = {{{braced(rule.projection)}}};\n"
    )


def _by_point(operands: str, printed: Printed, is_nodal: list[bool], output: Output) -> str:
    nodal = [k for k, holds in enumerate(is_nodal) if holds]
    reads = (f"g{k}[q]" if k in nodal else f"f{k}[POINTS * c + q]" for k in range(len(is_nodal)))
    return _BY_POINT.format(
        operands=operands,
        declarations=" ".join(f"double g{k}[PADDED_POINTS] = {{0}};" for k in nodal),
        sums=" ".join(f"g{k}[q] += basis[j][q] * f{k}[NODES * c + j];" for k in nodal),
        values=" ".join(f"const double u{k} = {read};" for k, read in enumerate(reads)),
        statements=printed.statements,
        result=printed.result,
        output=_OUTPUTS[output.name],
    )


def _body(
    rule: Rule, printed: Printed, is_nodal: list[bool], output: Output, is_linear: bool
) -> str:
    nodes, points = rule.basis.shape
    operands = " ".join(
        f"const double *restrict f{k} = operands[{k}];" for k in range(len(is_nodal))
    )
    if is_linear and output is Output.PROJECTION:
        values = " ".join(f"const double u{k} = f{k}[i];" for k in range(len(is_nodal)))
        parts = {"statements": printed.statements, "result": printed.result}
        return _BY_NODE.format(operands=operands, nodes=nodes, values=values, **parts)
    if rule.degree > 1:
        return _by_point(operands, printed, is_nodal, output)
    basis = _snapped(rule.basis)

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
            values = support.at_points(part)
            spatial.append(values if rule.degree > 1 else values.T)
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
        code = _PRELUDE + (_tables(rule) if rule.degree > 1 else "")
        code += "".join(_HEAD.format(index=k) + body for body, k in bodies.items())
        self._library = compiled(code, support.comm)
        self._data = np.array(numbers, dtype=float), np.ascontiguousarray(spatial, dtype=float)
        self._program = self._linked(records)
        self._at = address(self._program)
        loops = files(__package__).joinpath("kernels.c").read_text()
        self._loops = compiled(f"#define NODES {len(rule.basis)}\n{loops}", support.comm)
        self._evaluate, self._loads, self._relax = map(self._loop, ("evaluate", "loads", "relax"))

    def _linked(self, records: list[list[int]]) -> ndarray:
        """The struct `Program` of kernels.c."""
        for record in records:
            kernel = self._library[f"kernel_{record[0]}"]
            record[0] = ctypes.cast(kernel, ctypes.c_void_p).value or 0
        starts = len(records) + np.cumsum([0, *map(len, records)])[:-1]
        head = [self._cells, *map(address, self._data)]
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
        addresses = [*map(address, fields), *[0] * (_GROUPS - len(groups))]
        arrays = address(out), address(widths), 0
        self._evaluate(self._at, rows.start, rows.stop, *scalars, *addresses, *arrays)
        return out

    def loads(
        self, rows: range, time: float, a: ndarray, state: ndarray, rhs: ndarray, shifts: ndarray
    ) -> ndarray:
        """Those rows of rhs + shifts * a, less their projections at the groups (a, state)."""
        out = np.empty((len(rows), self._size))
        arrays = address(a), address(state), 0, address(out), address(rhs), address(shifts)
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
            arrays = map(address, (a, state, steps, squares, rhs, order))
            self._relax(self._at, 0, len(order), time, rate, *arrays)
            return squares

        return sweep
