"""The velocity of a model."""

from collections.abc import Mapping

import ufl
from ufl.classes import Expr

from ..errors import InputError
from ..fem.topology import Topology
from ..forms.fields import has_components, steady_ufl
from ..meshes.reading import read_flow, scaled_flow
from ..parallel import on_root
from ..problem.fields import SampledFlow, Stokes
from ..problem.model import Model
from .sampling import sampled_velocity
from .stokes import StokesFlow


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
