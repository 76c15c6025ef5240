"""Refuses a transport so strong that rounding would swamp what a step keeps of the state."""

import numpy as np
from firedrake.petsc import PETSc

from ..errors import InputError
from ..fem.space import Space

_MOST_LOST = 1e-3  # of the species' mean, in one step


def check_rounding(species: str, matrix: PETSc.Mat, rate: float, space: Space) -> None:
    """Only the mass and the sides hold the mean, against the rounding of all other entries."""
    ones, product = matrix.createVecs()
    ones.set(1)
    matrix.mult(ones, product)
    held = rate * space.total(space.volumes.sum()) + max(product.sum(), 0)
    if (lost := np.finfo(float).eps * matrix.getDiagonal().sum() / held) > _MOST_LOST:
        raise InputError(
            f"model.d_{species} or the flow is so large for this mesh and step that rounding would"
            f" change {species} by {min(lost, 1):.0e} of its size in each step; check their units"
            " and domain.scale, or use a smaller time.step"
        )
