"""Where a flow crosses the boundary, and how much."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TypeVar

import firedrake as fd
import numpy as np
from numpy import ndarray
from ufl.classes import Expr

from ..fem.topology import Topology
from ..forms.transport import crossing_form, squared_slopes
from ..parallel import largest_size

Carried = TypeVar("Carried")

_ROUNDING = 1e-10  # of the speed: along a slanted wall, that much seems to cross
_NEGLIGIBLE = 1e-6  # of a flux: a flow in single precision has no more digits


@dataclass(frozen=True, eq=False)
class Crossings:
    """Integrals over each facet that this rank owns, which are 0 inside the domain."""

    entering: ndarray
    leaving: ndarray
    speed: ndarray

    @classmethod
    def of(cls, velocity: Expr, topology: Topology) -> "Crossings":
        space = topology.space
        triples = fd.VectorFunctionSpace(space.mesh, topology.traces.ufl_element(), dim=3)
        form = crossing_form(space.mesh, velocity, fd.TestFunction(triples))
        *fluxes, speed = fd.assemble(form).dat.data_ro.reshape(-1, 3).T
        rounding = _ROUNDING * largest_size(space.comm, speed)
        entering, leaving = (np.where(flux > rounding, flux, 0) for flux in fluxes)
        return cls(entering, leaving, speed.copy())

    def scaled(self, pulse: float) -> "Crossings":
        fluxes = (self.leaving, self.entering) if pulse < 0 else (self.entering, self.leaving)
        return Crossings(*(abs(pulse) * each for each in (*fluxes, self.speed)))


def balance(
    velocity: Expr, top_speed: float, crossings: Crossings, topology: Topology
) -> dict[str, float]:
    """The facets' net fluxes, what crosses a facet both ways, and the divergence's size."""
    space, net = topology.space, crossings.entering - crossings.leaving
    volume, rate = space.total(space.volumes.sum()), top_speed / np.ptp(space.bounds, axis=0).max()

    def above_rounding(value: float, scale: float) -> float:
        return float(value) if value > _ROUNDING * scale else 0.0

    by_facet = {
        "inflow": np.maximum(net, 0),
        "outflow": np.maximum(-net, 0),
        "wall_flux": 2 * np.minimum(crossings.entering, crossings.leaving),
    }
    divergence, gradient = (
        above_rounding(np.sqrt(fd.assemble(form) / volume), rate)
        for form in squared_slopes(space.mesh, velocity)
    )
    return {
        "top_speed": top_speed,
        **{key: above_rounding(space.total(x.sum()), rate * volume) for key, x in by_facet.items()},
        "divergence": divergence,
        "relative_divergence": divergence / (gradient or 1),
    }


def _through_openings(crossings: Crossings, topology: Topology) -> ndarray:
    """By cell and facet: what enters beside a vertex around which nothing leaves.

    A flow along a curved wall crosses the flat facets too, but both ways around each vertex.
    """
    fluxes = np.stack([topology.by_corner(x) for x in (crossings.entering, crossings.leaving)], -1)
    entering, leaving = np.moveaxis(topology.around_corners(fluxes), -1, 0)
    is_inlet = leaving < _NEGLIGIBLE * entering
    return fluxes[..., 0] * (is_inlet.sum(axis=1, keepdims=True) > is_inlet)


def open_inflows(
    flows: Iterable[Crossings], is_given: Mapping[Carried, ndarray], topology: Topology
) -> list[tuple[int | None, list[Carried]]]:
    """The sides where one of the flows enters, with what has no value given there.

    A facet counts for the smallest side that it is in. The side None stands for no marker.
    """
    total = topology.space.total
    entering = np.sum([_through_openings(each, topology) for each in flows], axis=0)
    least = _NEGLIGIBLE * total(entering.sum())

    def enters(mask: ndarray) -> bool:
        return total((entering * topology.by_corner(mask)).sum()) > least

    masks = {side: topology.mask("", [side]) for side in topology.markers}
    left, found = topology.is_boundary, []
    for side in [*sorted(masks, key=lambda side: total(int(masks[side].sum()))), None]:
        own = left if side is None else left & masks[side]
        if lacking := [species for species, mask in is_given.items() if enters(own & ~mask)]:
            found.append((side, lacking))
        left = left & ~own
    return found
