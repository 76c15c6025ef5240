"""A medium's coefficients on the mesh. A wrong one is refused by name and place."""

from dataclasses import dataclass
from numbers import Real

import firedrake as fd
import numpy as np
from numpy import ndarray
from ufl.classes import Expr

from ..aliases import Comm
from ..errors import InputError
from ..forms.fields import has_components, steady_ufl
from ..forms.nodes import Number
from ..meshes.arrays import ROUNDING
from ..problem.fields import Field
from .lagrange import basis_at
from .space import Space


def refuse_where(comm: Comm, is_wrong: ndarray, points: ndarray, message: str) -> None:
    """Names the first wrong point by its coordinates, which is the same on any number of ranks."""
    wrong = np.round(points[is_wrong], 10) + 0.0
    own = [tuple(wrong[np.lexsort(wrong.T[::-1])[0]])] if len(wrong) else []
    if found := [point for part in comm.allgather(own) for point in part]:
        place = ", ".join(f"x{i + 1} = {x:.4g}" for i, x in enumerate(min(found)))
        raise InputError(f"{message} at {place}")


def checked_values(key: str, field: Expr, space: Space, *, may_be_negative: bool) -> ndarray:
    """At the quadrature points."""
    values = space.at_points(field)
    refuse_where(space.comm, ~np.isfinite(values), space.points, f"{key} is not finite")
    if not may_be_negative:
        refuse_where(space.comm, values < 0, space.points, f"{key} is negative")
    return values


def _matrices(key: str, given: Field, space: Space) -> ndarray:
    size = space.dimension
    if not isinstance(given, list | tuple):
        matrix = steady_ufl(key, given, space.mesh, (size, size))
        entries = [matrix[i, j] for i in range(size) for j in range(size)]
    elif len(given) == size:
        entries = [steady_ufl(key, entry, space.mesh) for row in given for entry in row]
    else:
        raise InputError(f"{key} has {len(given)} rows, and the mesh needs {size}")
    columns = [checked_values(key, entry, space, may_be_negative=True) for entry in entries]
    values = np.stack(columns, axis=-1).reshape(*columns[0].shape, size, size)
    slack = ROUNDING.formula * np.abs(values).max(axis=(2, 3))
    skew = np.abs(values - values.swapaxes(2, 3)).max(axis=(2, 3))
    refuse_where(space.comm, skew > slack, space.points, f"{key} is not symmetric")
    is_indefinite = np.linalg.eigvalsh(values)[..., 0] < -slack
    refuse_where(space.comm, is_indefinite, space.points, f"{key} is not positive semidefinite")
    return (values + values.swapaxes(2, 3)) / 2


@dataclass(frozen=True, eq=False)
class Diffusion:
    """`mean` is over the domain and all directions, and `least` in each cell's weakest one."""

    coefficient: Expr
    mean: float
    least: ndarray | float


def _polynomial(values: ndarray, space: Space) -> Expr:
    """The projection of a scalar or a matrix at the points, to a degree less than the species'. It
    is scaled about each cell's mean where it would be indefinite."""
    rule, means = space.rule, np.einsum("q,cq...->c...", space.rule.weights, values)
    if space.degree == 1:
        return space.cellwise(means)
    lower = space.of_degree(space.degree - 1)
    basis = basis_at(lower.rule.nodes, lower.degree, np.vstack([rule.points, rule.nodes]))
    projection = lower.rule.mass_inverse @ (basis[:, : len(rule.weights)] * rule.weights)
    slopes = np.einsum("nq,cq...->cn...", projection, values) - means[:, None]
    samples = np.einsum("nq,cn...->cq...", basis, slopes)
    least, lowest = (
        np.linalg.eigvalsh(each)[..., 0] if values.ndim > 2 else each
        for each in (means[:, None], means[:, None] + samples)
    )
    least, lowest = np.maximum(least[:, 0], 0), lowest.min(axis=1)
    scales = np.divide(least, least - lowest, out=np.ones_like(least), where=lowest < 0)
    return lower.piecewise(means[:, None] + np.einsum("c,c...->c...", scales, slopes))


def diffusion_of(key: str, given: Field, space: Space) -> Diffusion:
    """Each cell has a polynomial, since a formula cannot tell the two sides of a facet apart."""
    if isinstance(given, Real):
        return Diffusion(Number(given), float(given), float(given))
    if has_components(given):
        values = _matrices(key, given, space)
        means = np.einsum("q,cqij->cij", space.rule.weights, values)
        sizes = np.trace(means, axis1=1, axis2=2) / space.dimension
        least = np.maximum(np.linalg.eigvalsh(means)[:, 0], 0)
    else:
        field = steady_ufl(key, given, space.mesh)
        if isinstance(field, fd.Constant) and float(field) >= 0:
            return Diffusion(field, float(field), float(field))
        values = checked_values(key, field, space, may_be_negative=False)
        sizes = least = values @ space.rule.weights
    return Diffusion(_polynomial(values, space), space.mean(sizes.repeat(space.block)), least)
