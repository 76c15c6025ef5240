"""Quadrature rules."""

from typing import Any

import ufl

# Exact for the cubic times a test function, and for transport in a quadratic flow.
DEGREE = 4
DATA_DEGREE = 6


def dx(mesh: Any, degree: int = DEGREE) -> ufl.Measure:
    return ufl.dx(domain=mesh, degree=degree)


def dS(mesh: Any) -> ufl.Measure:
    return ufl.dS(domain=mesh, degree=DEGREE)


def ds(mesh: Any, sides: int | tuple[int, ...] | str = "everywhere") -> ufl.Measure:
    return ufl.ds(sides, domain=mesh, degree=DEGREE)


def dx_vertices(mesh: Any) -> ufl.Measure:
    """For every integral that contains the control. It makes the prox exact node by node."""
    return ufl.dx(domain=mesh, scheme="KMV", degree=1)
