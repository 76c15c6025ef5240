"""Restricted additive Schwarz, with a subdomain to a rank, and LU on each."""

import numpy as np

from .ksp import FLEXIBLE_GMRES, LU, Corrector, make_ksp, prefixed
from .matrices import Matrix


class Schwarz(Corrector):
    """Inside GMRES, unless a step by itself removes most of an error."""

    overlap: int = 12  # layers of cells: so many that one step mostly serves, with no GMRES
    contraction: float = 0.1  # of an error in a step, which is as good as the caller's sweeps
    trial_steps: int = 3  # the first flatters, as it removes all that is far from the seams

    def __init__(self, matrix: Matrix) -> None:
        options = {**FLEXIBLE_GMRES, **prefixed("sub_", LU), "pc_asm_overlap": self.overlap}
        ksp, _ = make_ksp(matrix.petsc, options | {"pc_type": "asm", "ksp_type": "preonly"})
        super().__init__(matrix, ksp, "schwarz")
        error = probe = matrix.layout.probe()
        for _ in range(self.trial_steps):
            error = self.improved(np.zeros_like(probe), error)
        left = matrix.layout.length(error) / matrix.layout.length(probe)
        self.is_strong = left < self.contraction**self.trial_steps
        if not self.is_strong:
            ksp.setType("fgmres")
            ksp.setNormType(ksp.NormType.UNPRECONDITIONED)
        self.solves = self.iterations = 0
