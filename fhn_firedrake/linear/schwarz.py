"""Restricted additive Schwarz, with a subdomain to a rank, and LU on each."""

from dataclasses import dataclass

import numpy as np

from .ksp import FLEXIBLE_GMRES, LU, Corrector, make_ksp, prefixed
from .matrices import Matrix


@dataclass(frozen=True)
class SchwarzSettings:
    overlap: int = 12  # layers of cells: so many that one step mostly serves, with no GMRES
    contraction: float = 0.1  # of an error in a step, which is as good as the caller's sweeps
    trial_steps: int = 3  # the first flatters, as it removes all that is far from the seams


SCHWARZ = SchwarzSettings()


def overlapping(matrix: Matrix) -> Corrector:
    """Inside GMRES, unless a step by itself removes most of an error."""
    options = {**FLEXIBLE_GMRES, **prefixed("sub_", LU), "pc_asm_overlap": SCHWARZ.overlap}
    ksp, _ = make_ksp(matrix.petsc, options | {"pc_type": "asm", "ksp_type": "preonly"})
    solver, probe, length = Corrector(matrix, ksp, "schwarz"), matrix.probe(), matrix.layout.length
    error = probe
    for _ in range(SCHWARZ.trial_steps):
        error = solver.improved(np.zeros_like(probe), error)
    solver.is_strong = length(error) < SCHWARZ.contraction**SCHWARZ.trial_steps * length(probe)
    if not solver.is_strong:
        ksp.setType("fgmres")
        ksp.setNormType(ksp.NormType.UNPRECONDITIONED)
    solver.solves = solver.iterations = 0
    return solver
