"""The Stokes flow between a mesh's inlets and outlets."""

from collections.abc import Iterable
from contextlib import suppress

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from numpy import ndarray

from ..errors import InputError, SolveError
from ..fem.space import Space
from ..fem.topology import Topology
from ..forms import stokes as forms
from ..forms.measures import Facets
from ..forms.nodes import Number
from ..linear.ksp import MULTIGRID, make_ksp, prefixed, set_coarse_level
from ..linear.saddle import Kernel, Preconditioner, Saddle, solve_saddle
from ..parallel import largest
from ..problem.fields import Stokes
from ..problem.memory import flow_factors_fit, flow_is_factored
from ..problem.memory_limit import memory_limit

# From quadratic to linear fields. CG is for the permeability, which need only be roughly right.
_P_MULTIGRID = {
    **MULTIGRID,
    **prefixed("mg_coarse_", MULTIGRID),
    **prefixed("ksp_", {"type": "cg", "rtol": 1e-3, "max_it": 50}),
    **prefixed("pc_", {"type": "mg", "mg_galerkin": "both"}),
}
_SUM_OF_INVERSES = {"pc_composite_type": "additive", **prefixed("sub_1_", MULTIGRID)}


def _nodes_on(space: fd.FunctionSpace, sides: Iterable[int | str]) -> ndarray:
    """Those that this rank owns."""
    nodes = np.concatenate([space.boundary_nodes(side) for side in sides])
    return nodes[nodes < space.dof_dset.size]


def _matrix(form: ufl.Form) -> PETSc.Mat:
    return fd.assemble(form, mat_type="aij").petscmat


def _has_flat_cells(space: Space, aspect: float = 10, share: float = 0.01) -> bool:
    """As boundary layers have, and not the few slivers of any mesh."""
    sizes = np.linalg.svd(space.vertices - space.vertices.mean(1, keepdims=True), compute_uv=False)
    return space.total(int((sizes[:, 0] > aspect * sizes[:, -1]).sum())) > share * space.all_cells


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


class StokesFlow:
    """`velocity` has no divergence, and crosses no wall. `iterations` are of its two systems."""

    def __init__(self, topology: Topology, flow: Stokes) -> None:
        space, self._flow = topology.space, flow
        self._mesh, self._dimension = space.mesh, space.dimension
        self._is_factored = flow_is_factored(space.all_cells, space.dimension)
        limit = memory_limit(space.comm)
        self._can_be_factored = flow_factors_fit(space.all_cells, space.dimension, limit)
        self._inlet, self._outlet, self._is_closed = _openings(topology, flow)
        self._is_wall = 1 - self._inlet.marks - self._outlet.marks
        self.iterations: list[int] = []
        try:
            viscous = self._taylor_hood()
            PETSc.garbage_cleanup(space.comm)
            self.velocity = self._solenoidal(viscous, _has_flat_cells(space))
            PETSc.garbage_cleanup(space.comm)
        except (SolveError, PETSc.Error) as error:
            cause = error if isinstance(error, SolveError) else "PETSc failed"
            raise SolveError(
                f"the Stokes flow could not be solved: {cause}; look for very flat cells, or give"
                " flow.velocity"
            ) from None

    def _solved(self, system: Saddle, parts: Preconditioner | None) -> ndarray:
        components, iterations = solve_saddle(system, parts)
        self.iterations.append(iterations)
        return components

    def _preconditioner(
        self, a: PETSc.Mat, speeds: fd.FunctionSpace, pressures: fd.FunctionSpace
    ) -> Preconditioner:
        """The Schur complement is a mass matrix for short waves of pressure. For those along the
        vessel it is Darcy's operator, and without that the iterations grow with its length."""
        linear = fd.assemble(fd.interpolate(fd.TrialFunction(pressures), speeds)).petscmat
        of_a, _ = make_ksp(a, _P_MULTIGRID, lambda pc: set_coarse_level(pc, linear))
        permeability = fd.Function(speeds)
        force = fd.assemble(forms.unit_force(fd.TestFunction(speeds)))
        with force.dat.vec_ro as given, permeability.dat.vec_wo as found:
            of_a.solve(given, found)
        p, q = fd.TrialFunction(pressures), fd.TestFunction(pressures)
        mass = _matrix(forms.mass(self._mesh, p, q, Number(1.0)))
        darcy = _matrix(forms.darcy(p, q, permeability, self._is_wall, self._is_closed))

        def add_inverses(pc: PETSc.PC) -> None:
            pc.setType("composite")
            for number, (kind, matrix) in enumerate([("bjacobi", mass), ("gamg", darcy)]):
                pc.addCompositePCType(kind)
                pc.getCompositePC(number).setOperators(matrix)

        of_schur, _ = make_ksp(mass, _SUM_OF_INVERSES, add_inverses)
        return Preconditioner(of_a.getPC(), of_schur.getPC())

    def _taylor_hood(self) -> fd.Function:
        mesh, is_wall = self._mesh, self._is_wall
        speeds, pressures = (fd.FunctionSpace(mesh, "CG", degree) for degree in (2, 1))
        v, w, q = fd.TrialFunction(speeds), fd.TestFunction(speeds), fd.TestFunction(pressures)
        axes = [Number(unit) for unit in np.eye(self._dimension)]
        system = Saddle(
            _matrix(forms.viscosity(mesh, v, w, is_wall)),
            [_matrix(forms.continuity(mesh, v * axis, q, is_wall)) for axis in axes],
            _matrix(forms.mass(mesh, fd.TrialFunction(pressures), q, self._is_closed)),
            [fd.assemble(forms.drive(mesh, self._inlet, w * axis)).dat.data_ro for axis in axes],
        )
        parts = None if self._is_factored else self._preconditioner(system.a, speeds, pressures)
        try:
            components = self._solved(system, parts).T
        except SolveError:  # as on cells that are far longer than the vessel is wide
            if not (parts and self._can_be_factored):
                raise
            components = self._solved(system, None).T
        on_inlet = components[_nodes_on(speeds, map(int, self._flow._sides("inlet")))]
        fastest = largest(mesh.comm, np.linalg.norm(on_inlet, axis=1).max(initial=0))
        velocity = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2))
        velocity.dat.data_wo[:] = components * (self._flow.v_max / fastest)
        return velocity

    def _solenoidal(self, velocity: fd.Function, has_flat_cells: bool) -> fd.Function:
        """The nearest field with div V = 0 at every point, which the OD adjoint assumes."""
        mesh, degree = self._mesh, 2 if self._dimension == 2 else 1  # quadratic is too costly in 3D
        fluxes = fd.FunctionSpace(mesh, "BDM", degree)
        multipliers = fd.FunctionSpace(mesh, "DG", degree - 1)
        v, w, q = fd.TrialFunction(fluxes), fd.TestFunction(fluxes), fd.TestFunction(multipliers)
        mass = _matrix(forms.mass(mesh, v, w, Number(1.0)))
        divergence = _matrix(forms.continuity(mesh, v, q, 0))
        load = fd.assemble(forms.mass(mesh, velocity, w, Number(1.0))).dat.data_ro
        # Walls need carry no marker, so they are the boundary less the openings.
        is_free, diagonal = mass.createVecRight(), mass.getDiagonal()
        is_free.set(1)
        is_free.array[_nodes_on(fluxes, ["on_boundary"])] = 0
        openings = map(int, self._flow._sides("inlet") + self._flow._sides("outlet"))
        is_free.array[_nodes_on(fluxes, openings)] = 1
        mass.diagonalScale(is_free, is_free)
        mass.setDiagonal(diagonal)
        divergence.diagonalScale(None, is_free)
        closed = _matrix(forms.mass(mesh, fd.TrialFunction(multipliers), q, self._is_closed))
        system = Saddle(mass, [divergence], closed, [load * is_free.array_r])
        result = fd.Function(fluxes)
        if self._is_factored:
            result.dat.data_wo[:] = self._solved(system, None)[0]
            return result
        kernel, start = Kernel(system), None
        # On flat cells the iteration crawls. The interpolant is as accurate, if not the nearest.
        if not has_flat_cells:
            with suppress(SolveError):
                (start,) = self._solved(system, kernel.preconditioner())
        if start is None:
            start = result.interpolate(velocity).dat.data_ro * is_free.array_r
        result.dat.data_wo[:] = kernel.nearest(start)
        return result
