"""A model's sides with a given flux, or with an uptake."""

from collections.abc import Iterator, Sequence

import numpy as np
from ufl.classes import Expr

from ..errors import InputError
from ..fem.coefficients import refuse_where
from ..fem.topology import Topology
from ..forms.fields import Translator, steady_ufl
from ..forms.magnitude import magnitude
from ..forms.measures import Facets
from ..parallel import largest
from ..problem.model import Model, is_zero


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
        # A formula that should give 0 there may give the rounding of its largest value.
        slack = 1e-12 * largest(comm, size.max(initial=0))
        refuse_where(comm, size - signed > slack, centres, f"{key} is negative")
        yield facets, rate
