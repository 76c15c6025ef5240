"""Scalar UFL in the values of P1 DG fields, compiled to a loop over the cells.

A kernel gives the L2 projection of its expression, under the forms' own quadrature rule. It is
called for every sweep of every step, where a form's assembler would cost more than the loop.
"""

import ctypes
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy import ndarray
from pyop2.compilation import load
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr

from ..forms.printing import Printer, is_affine
from .space import Space

Fields = Sequence[ndarray] | ndarray
# A NaN must stay one, to be reported.
_FLAGS = ("-fno-fast-math", "-fno-math-errno", "-fno-trapping-math", "-fopenmp-simd", "-w")
_FLOAT = np.dtype(float)
_HEAD = """
void kernel_{index}(long cells, const double *restrict numbers, const double *restrict fields,
                    double *restrict out, {arguments})
"""
# Written out point by point, so that the compiler takes several cells at once. It does that twice
# as well if their results lie side by side, so those of a batch are put in place afterwards.
_BY_CELL = """{{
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
_AT_POINT = "double r{q}; {{ const int q = {q}; {values} {statements} r{q} = {result}; }}"
# A linear function of the fields is its own projection.
_BY_NODE = """{{
  for (long i = 0; i < {corners} * cells; i++) {{ {values} {statements} out[i] = {result}; }}
}}
"""


def _weighted(terms: Iterable[str], weights: ndarray) -> str:
    return " + ".join(
        f"{w.hex()} * {term}" for term, w in zip(terms, weights.tolist(), strict=True)
    )


def _body(
    space: Space, count: int, statements: str, result: str, *, is_linear: bool, by_point: bool
) -> str:
    """The statements take the values of `count` fields from u0, u1 and so on."""
    corners, points = space.basis.shape
    if is_linear and not by_point:
        values = " ".join(f"const double u{k} = f{k}[i];" for k in range(count))
        return _BY_NODE.format(corners=corners, values=values, statements=statements, result=result)

    def at_point(q: int) -> str:
        nodes = ([f"f{k}[{corners} * c + {j}]" for j in range(corners)] for k in range(count))
        values = " ".join(
            f"const double u{k} = {_weighted(each, space.basis[:, q])};"
            for k, each in enumerate(nodes)
        )
        return _AT_POINT.format(q=q, values=values, statements=statements, result=result)

    results = [f"r{q}" for q in range(points)]
    if not by_point:
        results = [_weighted(results, weights) for weights in space.projection.T]
    return _BY_CELL.format(
        width=len(results),
        points="\n      ".join(map(at_point, range(points))),
        results="\n      ".join(f"batch[{j}][c - first] = {r};" for j, r in enumerate(results)),
    )


class Kernels:
    """A kernel for each expression. A call gives values for the `scalars` and then the `fields`.

    `at_points` evaluates the parts that vary in space alone, which is done once. With `by_point`,
    a kernel gives its values at each cell's quadrature points, and not their projection.
    """

    def __init__(
        self,
        space: Space,
        expressions: Sequence[Expr],
        scalars: Sequence[Expr],
        fields: Sequence[Expr],
        at_points: Callable[[Expr], ndarray],
        *,
        by_point: bool = False,
    ) -> None:
        self._cells = space.cells
        self._size = space.cells * len(space.point_weights) if by_point else space.size
        # Several times quicker than NumPy's `ctypes.data`, and it checks the size.
        self._pointer: Callable[..., ctypes.Array] = (ctypes.c_double * space.size).from_buffer
        symbols = {id(scalar): f"s{k}" for k, scalar in enumerate(scalars)}
        symbols |= {id(field): f"u{k}" for k, field in enumerate(fields)}
        arguments = [f"double s{k}" for k in range(len(scalars))]
        arguments += [f"const double *restrict f{k}" for k in range(len(fields))]
        at_point = f"fields[({{}} * {len(space.point_weights)} + q) * cells + c]"
        printer, code = Printer(symbols, "numbers[{}]", at_point), "#include <math.h>\n"
        for index, expression in enumerate(map(expand_derivatives, expressions)):
            statements, result = printer.statements(expression)
            code += _HEAD.format(index=index, arguments=", ".join(arguments))
            is_linear = is_affine(expression, fields)
            code += _body(
                space,
                len(fields),
                " ".join(statements),
                result,
                is_linear=is_linear,
                by_point=by_point,
            )
        self._data = (
            np.array(printer.numbers, dtype=float),
            np.ascontiguousarray([at_points(part).T for part in printer.fields], dtype=float),
        )
        self._addresses = [array.ctypes.data for array in self._data]
        library = load(code, "c", cppargs=_FLAGS, ldargs=("-lm",), comm=space.comm)
        self._functions = [library[f"kernel_{index}"] for index in range(len(expressions))]
        kinds = [ctypes.c_double] * len(scalars) + [ctypes.c_void_p] * len(fields)
        for function in self._functions:
            function.argtypes = [ctypes.c_long, *[ctypes.c_void_p] * 3, *kinds]
            function.restype = None

    def __call__(self, index: int, scalars: Sequence[float], fields: Fields) -> ndarray:
        out = np.empty(self._size)
        if self._size:
            pointer = self._pointer
            pointers = [
                pointer(each if each.flags.carray and each.dtype is _FLOAT else each.astype(float))
                for each in fields
            ]
            self._functions[index](self._cells, *self._addresses, pointer(out), *scalars, *pointers)
        return out
