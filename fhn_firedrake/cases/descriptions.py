"""Words for what was given in Python, and no case file can state."""

import inspect
import textwrap
from contextlib import suppress
from numbers import Real

import firedrake as fd
import numpy as np
from firedrake.mesh import MeshGeometry
from ufl.classes import Expr
from ufl.corealg.traversal import unique_post_traversal

from ..parallel import largest

_MOST_CHARACTERS = 2000  # a description is read by people, and a field may be a whole table
_MOST_TERMS = 1000  # UFL prints a shared part each time it occurs, which can take for ever


def described_mesh(mesh: MeshGeometry) -> str:
    comm, points = mesh.comm, mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    low = [0.0 - largest(comm, -axis.min(initial=np.inf)) for axis in points.T]
    high = [largest(comm, axis.max(initial=-np.inf)) for axis in points.T]
    cells = comm.allreduce(fd.FunctionSpace(mesh, "DG", 0).dof_dset.size)
    return f"made or moved in Python: {cells} cells from {low} to {high}"


def _terminal(term: object) -> str | None:
    if isinstance(term, fd.Constant):
        return f"a Constant of {term.values().squeeze().tolist()}"
    if isinstance(term, fd.Function):
        return f"the Function {term.name()!r} in {term.ufl_element()}"
    return repr(term) if isinstance(term, Real) else None


def _with_values(text: str, terms: dict[str, object]) -> str:
    values = [f"{name} is {said}" for name, term in terms.items() if (said := _terminal(term))]
    return text[:_MOST_CHARACTERS] + (f", where {' and '.join(values)}" if values else "")


def _expression(expression: Expr) -> str:
    sizes: dict[Expr, int] = {}
    for part in unique_post_traversal(expression):
        sizes[part] = 1 + sum(sizes[operand] for operand in part.ufl_operands)
    text = str(expression) if sizes[expression] <= _MOST_TERMS else "too long to print"
    return _with_values(f"UFL: {text}", {str(p): p for p in sizes if not p.ufl_operands})


def described(given: object) -> str:
    """With the values that its Constants have now. Nothing of the user's is called."""
    if isinstance(given, Expr):
        return _terminal(given) or _expression(given)
    if inspect.isfunction(given):
        text, terms = given.__qualname__, {}
        with suppress(OSError, ValueError):  # a prompt keeps no source, and a cell may be empty
            outside = inspect.getclosurevars(given)
            terms = {**outside.globals, **outside.nonlocals}
            text = textwrap.dedent(inspect.getsource(given)).strip()
        return _with_values(f"a Python function: {text}", terms)
    return f"a Python object of the type {type(given).__qualname__}"
