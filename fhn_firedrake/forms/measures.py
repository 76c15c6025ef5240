"""Quadrature rules."""

from collections.abc import Callable
from dataclasses import dataclass

import ufl
from firedrake import Function
from firedrake.mesh import MeshGeometry
from ufl.classes import Expr, FormArgument
from ufl.corealg.traversal import traverse_unique_terminals

from .tetrahedra import cell_rule

_LINEAR = ufl.as_ufl(1)


def degree_of(field: Expr) -> int:
    """Of the finite elements in a test function or a state."""
    parts = (part for part in traverse_unique_terminals(field) if isinstance(part, FormArgument))
    return max([1, *(part.ufl_element().embedded_superdegree for part in parts)])


def for_products(degree: int) -> int:
    """The mass is exact. At degree 1 so is the cubic times a test function."""
    return max(2 * degree, 4)


def for_transport(degree: int) -> int:
    """Exact in a quadratic flow, and on facets at one degree more."""
    return max(2 * degree + 1, 4)


def for_facets(degree: int) -> int:
    return 2 * degree + 2


def for_data(degree: int) -> int:
    """Higher, since users' data are no polynomials."""
    return 2 * degree + 4


def dx(mesh: MeshGeometry, field: Expr = _LINEAR, exact: Callable = for_products) -> ufl.Measure:
    """For integrals against this `field`."""
    degree = degree_of(field)
    order, scheme = cell_rule(mesh.topological_dimension, degree, exact(degree))
    return ufl.dx(domain=mesh, degree=order, scheme=scheme)


def dS(mesh: MeshGeometry, field: Expr = _LINEAR) -> ufl.Measure:
    return ufl.dS(domain=mesh, degree=for_facets(degree_of(field)))


def ds(mesh: MeshGeometry, field: Expr = _LINEAR) -> ufl.Measure:
    return ufl.ds(domain=mesh, degree=for_facets(degree_of(field)))


@dataclass(frozen=True, eq=False)
class Facets:
    """A set of facets: those on which the Function `marks` is 1, and not 0.

    Firedrake's own markers would count a facet twice where two groups share it.
    """

    marks: Function
    has_interior: bool

    def integral(self, integrand: Expr, w: Expr) -> ufl.Form:
        """Against `w`. A facet inside the domain counts for each of its two cells."""
        mesh = self.marks.function_space().mesh()
        form = self.marks * integrand * ds(mesh, w)
        if self.has_interior:
            form += self.marks("+") * (integrand("+") + integrand("-")) * dS(mesh, w)
        return form

    def only(self, value: Expr) -> Expr:
        """`value` on these facets and 0 on the others, where it need not be finite."""
        return ufl.conditional(self.marks > 0.5, value, 0)


def dx_vertices(mesh: MeshGeometry) -> ufl.Measure:
    """For the norms of the control field. It makes the prox exact node by node."""
    return ufl.dx(domain=mesh, scheme="KMV", degree=1)
