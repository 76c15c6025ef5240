"""A model's conditions at its sides: Dirichlet values, fluxes and uptakes."""

from collections.abc import Iterator, Sequence
from numbers import Real

import firedrake as fd
import numpy as np
from numpy import ndarray
from ufl.classes import Expr

from ..errors import InputError
from ..fem.coefficients import refuse_where
from ..fem.data import Data, assembled
from ..fem.space import Space
from ..fem.topology import Topology
from ..forms.fields import Translator, as_ufl, steady_ufl
from ..forms.measures import Facets
from ..forms.nodes import magnitude
from ..forms.transport import flux_load
from ..meshes.arrays import ROUNDING
from ..parallel import largest
from ..problem.model import Model, is_zero


def _agree(first: Data, second: Data, space: Space, times: list[float]) -> bool:
    gap = size = 0.0
    for time in times[:1] if first.is_steady and second.is_steady else times:
        gap = np.maximum(gap, np.abs(first(time) - second(time)).max(initial=0))
        size = np.maximum(size, np.abs(first(time)).max(initial=0))
    # A formula that should give 0 there may give the rounding of 1.
    of_one = ROUNDING.last_bits * space.mean_weight ** (-1 / space.dimension)
    allowed = max(ROUNDING.double * largest(space.comm, size), of_one)
    return largest(space.comm, np.nan_to_num(gap, nan=np.inf)) <= allowed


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


def _sides(model: Model, species: str, topology: Topology) -> Iterator[tuple[str, int, np.ndarray]]:
    """Those with a condition for this species. A facet can have one condition only."""
    taken = {
        f"dirichlet.{topology.name(side)}": topology.mask("dirichlet", [side])
        for side in model.dirichlet_sides(species)
    }
    for side, given in model.flux.items():
        key, mask = f"flux.{topology.name(side)}", topology.mask("flux", [side])
        if species not in given and f"uptake_{species}" not in given:
            continue
        if topology.exists(mask & ~topology.is_boundary):
            raise InputError(f"{key}: the side has facets inside the domain, where none is outward")
        for other, other_mask in taken.items():
            if topology.exists(mask & other_mask):
                raise InputError(
                    f"{key} and {other} both set a condition for {species} on one facet"
                )
        taken[key] = mask
        yield key, side, mask


def fluxes(
    model: Model, species: Sequence[str], translated: Translator, topology: Topology
) -> Iterator[tuple[str, int, int, Expr]]:
    """The key, the side, the species' row and the value of each that is not 0."""
    for row, name in enumerate(species):
        for key, side, _ in _sides(model, name, topology):
            if not is_zero(field := model.flux[side].get(name)):
                yield f"{key}.{name}", side, row, translated(f"{key}.{name}", field)


def uptakes(model: Model, species: str, topology: Topology) -> Iterator[tuple[Facets, Expr]]:
    comm, centres = topology.space.comm, topology.facet_corners.mean(axis=2)
    for key, side, mask in _sides(model, species, topology):
        if is_zero(field := model.flux[side].get(f"uptake_{species}")):
            continue
        key, facets = f"{key}.uptake_{species}", topology.facets(mask)
        rate = steady_ufl(key, field, model.mesh)
        integrals = (topology.integrals(facets, each) for each in (rate, magnitude(rate)))
        signed, size = map(topology.by_corner, integrals)
        refuse_where(comm, ~np.isfinite(signed), centres, f"{key} is not finite")
        slack = ROUNDING.formula * largest(comm, size.max(initial=0))
        refuse_where(comm, size - signed > slack, centres, f"{key} is negative")
        yield facets, rate
