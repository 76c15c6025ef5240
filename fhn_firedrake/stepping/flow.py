"""The velocity of a model, and where it enters."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..errors import InputError
from ..forms.fields import as_ufl, depends_on
from ..forms.measures import ds
from ..forms.stokes import pressure_driven_flow, solenoidal_projection
from ..forms.transport import inflow
from ..problem.definition import SPECIES, Model
from ..problem.fields import Stokes
from .linear import MUMPS

_DIRECT = MUMPS | {"mat_mumps_icntl_14": 200}  # room for the pivoting of a saddle point


def mesh_sides(mesh: Any) -> list[int]:
    return sorted(int(side) for side in mesh.exterior_facets.unique_markers)


def check_side(key: str, side: object, mesh: Any) -> None:
    if side not in mesh_sides(mesh):
        raise InputError(f"{key}: the mesh has no side {side!r}; it has {mesh_sides(mesh)}")


def _boundary_nodes(space: Any, sides: int | str | tuple[int, ...]) -> np.ndarray:
    return fd.DirichletBC(space, fd.zero(space.value_shape), sides).nodes


def _stokes_velocity(mesh: Any, flow: Stokes) -> Any:
    check_side("flow.stokes.inlet", flow.inlet, mesh)
    check_side("flow.stokes.outlet", flow.outlet, mesh)
    taylor_hood = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    stokes = fd.Function(taylor_hood)
    lhs, rhs = pressure_driven_flow(taylor_hood, flow.inlet, flow.outlet)
    fd.solve(lhs == rhs, stokes, solver_parameters=_DIRECT)
    velocity = stokes.subfunctions[0]
    inlet = _boundary_nodes(velocity.function_space(), flow.inlet)
    speeds = np.linalg.norm(velocity.dat.data_ro_with_halos[inlet], axis=1)
    velocity *= flow.v_max / max(mesh.comm.allgather(speeds.max(initial=0)))

    degree = 2 if mesh.topological_dimension == 2 else 1  # quadratic is too costly in 3D
    mixed = fd.FunctionSpace(mesh, "BDM", degree) * fd.FunctionSpace(mesh, "DG", degree - 1)
    fluxes = mixed.sub(0)
    walls = fd.DirichletBC(fluxes, fd.zero(fluxes.value_shape), "on_boundary")
    # Walls need carry no marker, so they are the boundary less the two openings.
    walls.nodes = np.setdiff1d(walls.nodes, _boundary_nodes(fluxes, (flow.inlet, flow.outlet)))
    solenoidal = fd.Function(mixed)
    lhs, rhs = solenoidal_projection(mixed, velocity)
    fd.solve(lhs == rhs, solenoidal, bcs=walls, solver_parameters=_DIRECT)
    result = fd.Function(fd.FunctionSpace(mesh, "BDM", degree))
    result.dat.data_wo[:] = solenoidal.subfunctions[0].dat.data_ro
    return result


def velocity_of(model: Model) -> Any:
    mesh, given, key = model.mesh, model.velocity, "flow.velocity"
    dimension, clock = mesh.geometric_dimension, fd.Constant(0.0)
    if isinstance(given, Stokes):
        return _stokes_velocity(mesh, given)
    if given is None:
        given = [0.0] * dimension
    if not isinstance(given, list | tuple):
        velocity = as_ufl(key, given, mesh, clock, shape=(dimension,))
    elif len(given) == dimension:
        velocity = ufl.as_vector([as_ufl(key, component, mesh, clock) for component in given])
    else:
        raise InputError(f"{key} has {len(given)} components, and the mesh needs {dimension}")
    if depends_on(velocity, clock):
        raise InputError(f"{key} cannot depend on t")
    return velocity


def open_inflows(model: Model, velocity: Any) -> list[tuple[int | None, list[str]]]:
    """The sides where flow enters, with the species that lack a Dirichlet value there.

    The side None stands for the facets that have no marker.
    """
    mesh = model.mesh
    test = fd.TestFunction(fd.FunctionSpace(mesh, "HDiv Trace", 0))
    form = inflow(velocity, ufl.FacetNormal(mesh)) * test * ds(mesh)
    entering = fd.assemble(form).dat.data_ro
    is_unmarked = np.ones(len(entering), dtype=bool)
    amounts: dict[int | None, float] = {}
    for side in mesh_sides(mesh):
        facets = _boundary_nodes(test.function_space(), side)
        facets = facets[facets < len(entering)]
        is_unmarked[facets] = False
        amounts[side] = mesh.comm.allreduce(entering[facets].sum())
    amounts[None] = mesh.comm.allreduce(entering[is_unmarked].sum())
    return [
        (name, species)
        for name, amount in amounts.items()
        if amount > 1e-6 * sum(amounts.values())
        and (species := [s for s in SPECIES if name not in model.dirichlet_sides(s)])
    ]
