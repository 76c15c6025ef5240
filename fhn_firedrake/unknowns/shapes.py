"""What one actuator does at unit amplitude, and where."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np
import scipy.sparse as sparse
import ufl
from numpy import ndarray
from ufl.classes import Expr

from ..errors import InputError, TooCoarse
from ..fem.data import assembled, at_nodes, projected
from ..fem.space import Space
from ..fem.strips import strip_means
from ..fem.topology import Topology
from ..forms.fields import steady_ufl, with_constants
from ..forms.integrals import data_load
from ..forms.nodes import magnitude
from ..forms.transport import flux_load
from ..parallel import largest, largest_size
from ..problem.actuators import Actuator
from ..problem.fields import Field, Strip
from ..system.system import System

_ROUNDING = 1e-16  # of a shape's largest value: a Gaussian's far tail is not stored
_SITE = 0.5  # of a shape's largest mean: where its site ends


@dataclass(frozen=True, eq=False)
class Shape:
    """`source` is the load over the mass matrix, as one sparse row, or one for each anchor of the
    pulse. `load` makes its form, from a test function and the pulse. It acts on the rows of a
    state that `gains` has, each with its factor.

    `site` has the corners of this rank's cells, or facets, on which the shape is large.
    """

    gains: Mapping[int, float]
    source: sparse.csr_array
    load: Callable[[Expr, float], ufl.Form]
    site: ndarray
    is_on_side: bool


def _sparse(values: ndarray, space: Space, refusal: str) -> sparse.csr_array:
    if not (size := largest_size(space.comm, values)):
        raise TooCoarse(refusal)
    shape = np.atleast_2d(values).shape
    return sparse.csr_array(np.where(np.abs(values) > _ROUNDING * size, values, 0).reshape(shape))


def _is_large(sizes: ndarray, space: Space) -> ndarray:
    return sizes > _SITE * largest_size(space.comm, sizes)


def _limited(values: ndarray, sampled: ndarray, space: Space) -> ndarray:
    """To the shape's own range. The projection of a jump overshoots it, and in a rate a negative
    dose is no small error."""
    samples = np.append(sampled, space.by_cell(values) @ space.rule.integrals)
    lowest, highest = (s * largest(space.comm, (s * samples).max(initial=-np.inf)) for s in (-1, 1))
    return np.clip(space.limited(values, lowest, highest), lowest, highest)


def _in_domain(
    key: str, actuator: Actuator, gains: Mapping[int, float], system: System, region: ndarray | None
) -> Shape:
    space = system.space
    data = projected(f"{key}.shape", actuator.shape, space, [0.0])
    if not data.is_steady:
        raise InputError(f"{key}.shape cannot depend on t")
    values = data(0.0)
    if gains.keys() & system.inputs:
        sampled = at_nodes(f"{key}.shape", actuator.shape, space, [0.0])(0.0)
        values = _limited(values, sampled, space)
    values = values if region is None else values * region
    where = "the whole mesh" if region is None else "all of control.region"
    source = _sparse(
        values, space, f"{key}.shape is zero on {where}, or is too small for its cells to see"
    )

    def load(w: Expr, pulse: float) -> ufl.Form:
        return data_load(space.mesh, space.function(source.toarray()[0]), w)

    is_large = _is_large(np.abs(space.by_cell(values)).mean(axis=1), space)
    return Shape(gains, source, load, space.vertices[is_large], is_on_side=False)


def _on_facets(key: str, shape: Field, topology: Topology) -> Expr:
    """A strip gives each facet its mean there, so that its whole dose is exact."""
    space = topology.space
    if not isinstance(shape, Strip):
        return steady_ufl(key, shape, space.mesh)
    means = strip_means(shape, topology.facet_corners[..., 0].reshape(-1, space.dimension))
    function, facets = fd.Function(topology.traces), topology.cell_facets.ravel()
    is_owned = facets < len(topology.is_boundary)
    function.dat.data_wo[facets[is_owned]] = means[is_owned]
    return function


def _on_side(key: str, actuator: Actuator, side: int, row: int, system: System) -> Shape:
    space, topology, species = system.space, system.topology, system.species[row]
    operator = system.transports.of.get(row)
    mask = topology.mask(f"{key}.side", [side])
    given = topology.mask("dirichlet", system.model.dirichlet_sides(species))
    facets, shape = topology.facets(mask), _on_facets(f"{key}.shape", actuator.shape, topology)
    is_dirichlet = topology.exists(mask & given)
    if is_dirichlet and topology.exists(mask & ~given):
        raise InputError(
            f"{key}.side has a Dirichlet value of {species} on some of its facets only;"
            " give each part an actuator of its own"
        )
    refusal = f"{key} has no effect: neither diffusion nor flow carries that side's value in"
    if is_dirichlet and not operator:
        raise TooCoarse(refusal)
    # The two cells of a facet inside the domain share what it gives off.
    shares = topology.facets(mask & ~topology.is_boundary).marks

    def load(w: Expr, pulse: float) -> ufl.Form:
        if is_dirichlet and operator:
            return operator.load(facets, shape, w, pulse)
        return flux_load(facets, (1 - shares / 2) * shape, w)

    def source(pulse: float) -> ndarray:
        data = assembled(space, load(fd.TestFunction(space.functions), pulse), fd.Constant(0.0))
        return data.checked(f"{key}.shape", space, [0.0])(0.0)

    values = np.array(list(map(source, operator.pulses if is_dirichlet and operator else [1.0])))

    sizes = topology.integrals(facets, magnitude(shape) / fd.FacetArea(space.mesh))
    if not largest_size(space.comm, sizes):
        raise TooCoarse(f"{key}.shape is zero on all of side {topology.name(side)}")
    site = topology.facet_corners[topology.by_corner(_is_large(sizes, space)) > 0]
    return Shape({row: 1.0}, _sparse(values, space, refusal), load, site, is_on_side=True)


def shape_of(name: str, actuator: Actuator, system: System, region: ndarray | None) -> Shape:
    """A shape in the domain is cut to the nodes of `region`."""
    key, actuator = f"actuators.{name}", replace(actuator, shape=with_constants(actuator.shape))
    gains = {system.species.index(actuator.species): 1.0} if actuator.species else system.gains
    if actuator.side is None:
        return _in_domain(key, actuator, gains, system, region)
    return _on_side(key, actuator, actuator.side, min(gains), system)
