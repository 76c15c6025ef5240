"""Quadrature rules."""

from dataclasses import dataclass

import ufl
from firedrake import Function
from firedrake.mesh import MeshGeometry
from ufl.classes import Expr

# Exact for the cubic times a test function, and for transport in a quadratic flow.
DEGREE = 4
DATA_DEGREE = 6  # higher, since users' data are no polynomials


def cell_degree(mesh: MeshGeometry, wanted: int = DEGREE) -> int:
    # Which corner of a cell comes first depends on the number of ranks, so the rule must be
    # symmetric. Of Firedrake's on tetrahedra, only that of degree 5 is.
    return 5 if mesh.topological_dimension == 3 else wanted


def dx(mesh: MeshGeometry, degree: int = DEGREE) -> ufl.Measure:
    return ufl.dx(domain=mesh, degree=cell_degree(mesh, degree))


def dS(mesh: MeshGeometry) -> ufl.Measure:
    return ufl.dS(domain=mesh, degree=DEGREE)


def ds(mesh: MeshGeometry) -> ufl.Measure:
    return ufl.ds(domain=mesh, degree=DEGREE)


@dataclass(frozen=True, eq=False)
class Facets:
    """A set of facets: those on which the Function `marks` is 1, and not 0.

    Firedrake's own markers would count a facet twice where two groups share it.
    """

    marks: Function
    has_interior: bool

    def integral(self, integrand: Expr) -> ufl.Form:
        """A facet inside the domain counts for each of its two cells."""
        mesh = self.marks.function_space().mesh()
        form = self.marks * integrand * ds(mesh)
        if self.has_interior:
            form += self.marks("+") * (integrand("+") + integrand("-")) * dS(mesh)
        return form

    def only(self, value: Expr) -> Expr:
        """`value` on these facets and 0 on the others, where it need not be finite."""
        return ufl.conditional(self.marks > 0.5, value, 0)


def dx_vertices(mesh: MeshGeometry) -> ufl.Measure:
    """For every integral that contains the control field. It makes the prox exact node by node."""
    return ufl.dx(domain=mesh, scheme="KMV", degree=1)
