"""The velocity of a model, and where it enters."""

from collections.abc import Iterable

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from ..errors import InputError, SolveError
from ..forms.fields import has_components, steady_ufl
from ..forms.measures import Facets, ds
from ..forms.stokes import pressure_driven_flow, solenoidal_projection
from ..forms.transport import inflow
from ..linear.ksp import MUMPS
from ..parallel import largest
from ..problem.fields import Stokes
from ..problem.model import Model
from .topology import Topology

_DIRECT = MUMPS | {"mat_mumps_icntl_14": 200}  # room for the pivoting of a saddle point


def _nodes_on(space: fd.FunctionSpace, sides: Iterable[int]) -> np.ndarray:
    zero = fd.zero(space.value_shape)
    return np.concatenate([fd.DirichletBC(space, zero, int(side)).nodes for side in sides])


def _openings(topology: Topology, flow: Stokes) -> tuple[Facets, Facets, fd.Function]:
    """The inlet and the outlet, and the Function that is 1 in the pieces that have neither."""
    masks, names = [], []
    for end in ("inlet", "outlet"):
        masks.append(topology.mask(f"flow.stokes.{end}", flow._sides(end)))
        names.append(f"{end} {', '.join(repr(topology.name(side)) for side in flow._sides(end))}")
        if topology.exists(masks[-1] & ~topology.is_boundary):
            raise InputError(f"flow.stokes: the {names[-1]} has facets inside the domain")
    if topology.exists(masks[0] & masks[1]):
        raise InputError(f"flow.stokes: the {names[0]} and the {names[1]} share facets")
    (count, pieces), (fed, drained) = topology.pieces, map(topology.pieces_with, masks)
    if not fed & drained:
        raise InputError(
            f"flow.stokes: the {names[0]} and the {names[1]} are not connected, as the mesh is in"
            f" {count} pieces; join them in Gmsh, with Coherence or BooleanFragments"
        )
    space = topology.space
    is_closed = np.repeat(~np.isin(pieces, list(fed | drained)), space.corners).astype(float)
    return topology.facets(masks[0]), topology.facets(masks[1]), space.function(is_closed)


def _solved(
    forms: tuple[ufl.Form, ufl.Form], space: fd.FunctionSpace, walls: fd.DirichletBC | None = None
) -> fd.Function:
    """The velocity part of the solution."""
    solution = fd.Function(space)
    try:
        fd.solve(forms[0] == forms[1], solution, bcs=walls, solver_parameters=_DIRECT)
    except fd.ConvergenceError:
        raise SolveError("the Stokes flow could not be solved; give flow.velocity") from None
    return solution.subfunctions[0]


def _stokes_velocity(topology: Topology, flow: Stokes) -> fd.Function:
    mesh = topology.space.mesh
    inlet, outlet, is_closed = _openings(topology, flow)
    taylor_hood = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    velocity = _solved(pressure_driven_flow(taylor_hood, inlet, outlet, is_closed), taylor_hood)
    on_inlet = _nodes_on(velocity.function_space(), flow._sides("inlet"))
    speeds = np.linalg.norm(velocity.dat.data_ro_with_halos[on_inlet], axis=1)
    velocity *= flow.v_max / largest(mesh.comm, speeds.max(initial=0))

    degree = 2 if mesh.topological_dimension == 2 else 1  # quadratic is too costly in 3D
    mixed = fd.FunctionSpace(mesh, "BDM", degree) * fd.FunctionSpace(mesh, "DG", degree - 1)
    fluxes = mixed.sub(0)
    walls = fd.DirichletBC(fluxes, fd.zero(fluxes.value_shape), "on_boundary")
    # Walls need carry no marker, so they are the boundary less the openings.
    openings = _nodes_on(fluxes, flow._sides("inlet") + flow._sides("outlet"))
    walls.nodes = np.setdiff1d(walls.nodes, openings)
    solenoidal = _solved(solenoidal_projection(mixed, velocity, is_closed), mixed, walls)
    result = fd.Function(fd.FunctionSpace(mesh, "BDM", degree))
    result.dat.data_wo[:] = solenoidal.dat.data_ro
    return result


def velocity_of(model: Model, topology: Topology) -> Expr:
    mesh, given, key = model.mesh, model.velocity, "flow.velocity"
    dimension = mesh.geometric_dimension
    if isinstance(given, Stokes):
        if dimension == 1:
            raise InputError("flow.stokes needs walls; on an interval, give flow.velocity")
        return _stokes_velocity(topology, given)
    if given is None:
        given = [0.0] * dimension
    if dimension == 1 and not has_components(given):
        given = [given]
    if not isinstance(given, list | tuple):
        return steady_ufl(key, given, mesh, shape=(dimension,))
    if len(given) != dimension:
        raise InputError(f"{key} has {len(given)} components, and the mesh needs {dimension}")
    return ufl.as_vector([steady_ufl(key, component, mesh) for component in given])


def open_inflows(
    model: Model, species: Iterable[str], topology: Topology, velocity: Expr
) -> list[tuple[int | None, list[str]]]:
    """The sides where flow enters, with the species that lack a Dirichlet value there.

    A facet counts for the smallest side that it is in. The side None stands for no marker.
    """
    mesh, total = model.mesh, topology.space.total
    test = fd.TestFunction(topology.traces)
    entering, speeds = (
        fd.assemble(integrand * test * ds(mesh)).dat.data_ro
        for integrand in (inflow(velocity, ufl.FacetNormal(mesh)), ufl.sqrt(velocity**2))
    )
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
