"""Integrals that show whether a velocity is that of an incompressible flow between walls."""

import ufl
from firedrake.mesh import MeshGeometry
from ufl import div, dot, grad, inner
from ufl.classes import Expr

from .measures import ds, dx
from .transport import inflow


def balance_forms(mesh: MeshGeometry, velocity: Expr, in_cells: Expr) -> dict[str, ufl.Form]:
    """Walls need no marker: they are where the flow in the cell runs within 30° of the facet."""
    n = ufl.FacetNormal(mesh)
    is_wall = ufl.conditional(4 * dot(in_cells, n) ** 2 <= dot(in_cells, in_cells), 1, 0)
    entering, leaving = inflow(velocity, n), inflow(velocity, -n)
    return {
        "inflow": (1 - is_wall) * entering * ds(mesh),
        "outflow": (1 - is_wall) * leaving * ds(mesh),
        "wall_flux": is_wall * (entering + leaving) * ds(mesh),
        "divergence_squared": div(velocity) ** 2 * dx(mesh),
        "gradient_squared": inner(grad(velocity), grad(velocity)) * dx(mesh),
    }
