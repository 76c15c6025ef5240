"""A model's Dirichlet values, each on facets of its own."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

import firedrake as fd
import numpy as np
from ufl.classes import Expr

from ..errors import InputError
from ..fem.data import assembled
from ..fem.space import Space
from ..fem.topology import Topology
from ..forms.fields import as_ufl
from ..forms.measures import Facets
from ..parallel import largest
from ..problem.model import Model


@dataclass(frozen=True, eq=False)
class DirichletValue:
    key: str
    row: int
    facets: Facets
    value: Expr


def _check_same(
    keys: list[str],
    values: list[Expr],
    shared: Facets,
    space: Space,
    clock: fd.Constant,
    times: list[float],
) -> None:
    test = fd.TestFunction(space.functions)
    first, second = (
        assembled(space, shared.integral(shared.only(value) * test), clock) for value in values
    )
    gap = size = 0.0
    for time in times[:1] if first.is_steady and second.is_steady else times:
        gap = np.maximum(gap, np.abs(first(time) - second(time)).max(initial=0))
        size = np.maximum(size, np.abs(first(time)).max(initial=0))
    # A formula that should give 0 there may give the rounding of 1.
    scale = max(largest(space.comm, size), space.mean_weight ** (-1 / space.dimension) / 1e3)
    if largest(space.comm, np.nan_to_num(gap, nan=np.inf)) > 1e-10 * scale:
        raise InputError(
            f"{keys[0]} and {keys[1]} give different values to facets that are in both sides;"
            " use groups that do not overlap"
        )


def dirichlet_values(
    model: Model,
    rows: Mapping[str, int],
    topology: Topology,
    clock: fd.Constant,
    times: list[float],
) -> list[DirichletValue]:
    """Those of these species that are not 0. Where sides overlap they must agree, and the first
    has the facets."""
    found, space = [], topology.space
    for name, row in rows.items():
        earlier: list[tuple[str, Expr, np.ndarray]] = []
        for side in model.dirichlet_sides(name):
            key, field = f"dirichlet.{topology.name(side)}.{name}", model.dirichlet[side][name]
            value, mask = as_ufl(key, field, space.mesh, clock), topology.mask("dirichlet", [side])
            for other_key, other_value, other_mask in earlier:
                if topology.exists(mask & other_mask):
                    shared = topology.facets(mask & other_mask)
                    _check_same([other_key, key], [other_value, value], shared, space, clock, times)
                    mask &= ~other_mask
            earlier.append((key, value, mask))
            if not (isinstance(field, Real) and field == 0):
                found.append(DirichletValue(key, row, topology.facets(mask), value))
    return found
