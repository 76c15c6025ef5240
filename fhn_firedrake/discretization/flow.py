"""The velocity of a model, and where it enters."""

from collections.abc import Iterable, Mapping

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from ..errors import InputError
from ..forms.balance import balance_forms
from ..forms.fields import has_components, steady_ufl
from ..forms.measures import ds
from ..forms.transport import inflow
from ..meshes.reading import read_flow, scaled_flow
from ..parallel import largest_size, on_root
from ..problem.fields import SampledFlow, Stokes
from ..problem.model import Model
from .sampling import sampled_velocity
from .space import Space
from .stokes import StokesFlow
from .topology import Topology


def velocity_of(model: Model, topology: Topology) -> Expr:
    mesh, given, key = model.mesh, model.velocity, "flow.velocity"
    dimension = mesh.geometric_dimension
    if isinstance(given, Stokes):
        if dimension == 1:
            raise InputError("flow.stokes needs walls; on an interval, give flow.velocity")
        return StokesFlow(topology, given).velocity
    if isinstance(given, Mapping):
        given = scaled_flow(on_root(mesh.comm, lambda: read_flow(model.velocity)), given)
    if isinstance(given, SampledFlow):
        return sampled_velocity(given, topology.space)
    if given is None:
        given = [0.0] * dimension
    if dimension == 1 and not has_components(given):
        given = [given]
    if not isinstance(given, list | tuple):
        return steady_ufl(key, given, mesh, shape=(dimension,))
    if len(given) != dimension:
        raise InputError(f"{key} has {len(given)} components, and the mesh needs {dimension}")
    return ufl.as_vector([steady_ufl(key, component, mesh) for component in given])


def balance(velocity: Expr, space: Space) -> dict[str, float]:
    """The fluxes through the boundary, and the root mean square of the divergence."""
    in_cells = fd.Function(fd.VectorFunctionSpace(space.mesh, "DG", 0)).interpolate(velocity)
    forms = balance_forms(space.mesh, velocity, in_cells)
    found = {name: float(fd.assemble(form)) for name, form in forms.items()}
    volume, size = space.total(space.volumes.sum()), np.ptp(space.bounds, axis=0).max()
    rate = largest_size(space.comm, in_cells.dat.data_ro) / size

    def above_rounding(value: float, scale: float) -> float:
        return float(value) if value > 1e-10 * scale else 0.0

    divergence, gradient = (
        above_rounding(np.sqrt(found.pop(f"{name}_squared") / volume), rate)
        for name in ("divergence", "gradient")
    )
    fluxes = {name: above_rounding(flux, rate * volume) for name, flux in found.items()}
    return fluxes | {"divergence": divergence, "relative_divergence": divergence / (gradient or 1)}


def open_inflows(
    model: Model, species: Iterable[str], topology: Topology, *velocities: Expr
) -> list[tuple[int | None, list[str]]]:
    """The sides where flow enters, with the species that lack a Dirichlet value there.

    A facet counts for the smallest side that it is in. The side None stands for no marker.
    """
    mesh, total = model.mesh, topology.space.total
    test = fd.TestFunction(topology.traces)
    entering, speeds = np.zeros((2, len(topology.is_boundary)))
    for velocity in velocities:
        entering += fd.assemble(
            inflow(velocity, ufl.FacetNormal(mesh)) * test * ds(mesh)
        ).dat.data_ro
        speeds += fd.assemble(ufl.sqrt(velocity**2) * test * ds(mesh)).dat.data_ro
    # Along a slanted wall, rounding alone seems to enter.
    least = max(1e-6 * total(entering.sum()), 1e-10 * total(speeds.sum()))
    is_open = {name: ~topology.mask("dirichlet", model.dirichlet_sides(name)) for name in species}
    masks = {side: topology.mask("", [side]) for side in topology.markers}
    left, found = np.ones(len(entering), dtype=bool), []
    for side in [*sorted(masks, key=lambda side: total(int(masks[side].sum()))), None]:
        own = left if side is None else left & masks[side]
        if lacking := [s for s in is_open if total(entering[own & is_open[s]].sum()) > least]:
            found.append((side, lacking))
        left = left & ~own
    return found
