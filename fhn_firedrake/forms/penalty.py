"""The SIPG penalty, per unit of diffusion.

It is the paper's sigma / h_E wherever that is provably coercive. With piecewise constant
gradients, coercivity holds if in each cell K the sum over its facets F of |F| / (2 eta_F |K|)
is below 1, for a penalty eta_F inside and 2 eta_F on the boundary. Where sigma / h_E leaves too
little margin, and in 3D, eta_F is raised to (dimension + 1) |F| / |K|, which makes the sum 1/2.
At a higher degree it grows as the constant of the trace inequality does.
"""

import ufl
from firedrake.mesh import MeshGeometry
from ufl.classes import Expr

SIGMA = 6.0  # the paper's penalty
_LARGEST_SUM = 0.9  # the paper's cells have 2/3


def _floor_per_area(mesh: MeshGeometry) -> Expr:
    volume = ufl.CellVolume(mesh)
    if mesh.topological_dimension == 1:  # a facet has the area 1, and h is the cell's length
        return SIGMA / volume
    floor = (mesh.topological_dimension + 1) / volume
    if mesh.topological_dimension == 3:
        return floor
    jacobian = ufl.Jacobian(mesh)
    a, b = jacobian[:, 0], jacobian[:, 1]
    squared_edges = ufl.dot(a, a) + ufl.dot(b, b) + ufl.dot(a - b, a - b)
    return ufl.conditional(squared_edges > _LARGEST_SUM * 2 * SIGMA * volume, floor, 0.0)


def _penalty(mesh: MeshGeometry, floor_per_area: Expr) -> Expr:
    if mesh.topological_dimension == 1:
        return floor_per_area
    area = ufl.FacetArea(mesh)
    size = area if mesh.topological_dimension == 2 else ufl.sqrt(area)
    return ufl.max_value(SIGMA / size, floor_per_area * area)


def interior_penalty(mesh: MeshGeometry) -> Expr:
    floor = _floor_per_area(mesh)
    return _penalty(mesh, ufl.max_value(floor("+"), floor("-")))


def boundary_penalty(mesh: MeshGeometry) -> Expr:
    return 2 * _penalty(mesh, _floor_per_area(mesh))


def growth(dimension: int, degree: int, is_uniform: bool) -> float:
    """That constant for the squared flux over d (Warburton and Hesthaven 2003). A diffusion that is
    not uniform has a degree less than the species, and adds half of that to the flux's."""
    flux = (degree - 1) * (1.0 if is_uniform else 1.5)
    return (flux + 1) * (flux + dimension) / dimension
