"""A model's Dirichlet values, each on facets of its own."""

from collections.abc import Iterator
from numbers import Real

import firedrake as fd
import numpy as np
from numpy import ndarray
from ufl.classes import Expr

from ..errors import InputError
from ..fem.data import Data, assembled
from ..fem.space import Space
from ..fem.topology import Topology
from ..forms.fields import as_ufl
from ..forms.measures import Facets
from ..forms.transport import flux_load
from ..parallel import largest
from ..problem.model import Model


def _agree(first: Data, second: Data, space: Space, times: list[float]) -> bool:
    gap = size = 0.0
    for time in times[:1] if first.is_steady and second.is_steady else times:
        gap = np.maximum(gap, np.abs(first(time) - second(time)).max(initial=0))
        size = np.maximum(size, np.abs(first(time)).max(initial=0))
    # A formula that should give 0 there may give the rounding of 1.
    scale = max(largest(space.comm, size), space.mean_weight ** (-1 / space.dimension) / 1e3)
    return largest(space.comm, np.nan_to_num(gap, nan=np.inf)) <= 1e-10 * scale


def dirichlet_values(
    model: Model, name: str, topology: Topology, clock: fd.Constant, times: list[float]
) -> Iterator[tuple[str, Facets, Expr]]:
    """The key, the facets and the value of each of a species' that is not 0. Where sides overlap
    they must agree, and the first has the facets."""
    space, earlier = topology.space, dict[str, tuple[Expr, ndarray]]()
    test = fd.TestFunction(space.functions)
    for side in model.dirichlet_sides(name):
        key, field = f"dirichlet.{topology.name(side)}.{name}", model.dirichlet[side][name]
        value, mask = as_ufl(key, field, space.mesh, clock), topology.mask("dirichlet", [side])
        for other, (other_value, other_mask) in earlier.items():
            if topology.exists(mask & other_mask):
                shared = topology.facets(mask & other_mask)
                forms = (flux_load(shared, each, test) for each in (other_value, value))
                first, second = (assembled(space, form, clock) for form in forms)
                if not _agree(first, second, space, times):
                    raise InputError(
                        f"{other} and {key} give different values to facets that are in both sides;"
                        " use groups that do not overlap"
                    )
                mask &= ~other_mask
        earlier[key] = value, mask
        if not (isinstance(field, Real) and field == 0):
            yield key, topology.facets(mask), value
