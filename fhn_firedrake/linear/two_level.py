"""GMRES with two levels: continuous fields for the smooth error, and block ILU for the rest.

Its time and memory grow as the number of cells does.
"""

import numpy as np
import scipy.sparse as sparse
from firedrake.petsc import PETSc

from ..aliases import PetscOptions
from .ksp import (
    FLEXIBLE_GMRES,
    MULTIGRID,
    ONE_STEP,
    Corrector,
    make_ksp,
    prefixed,
    set_coarse_level,
)
from .layout import Continuous
from .matrices import Matrix, Rows, owned_rows, petsc_matrix, rectangular
from .ordering import downwind_subdomain

_OPTIONS: PetscOptions = {
    **FLEXIBLE_GMRES,
    "pc_mg_type": "kaskade",  # the coarse level first, and then the smoother
    **prefixed("mg_coarse_", MULTIGRID),
    **prefixed("mg_levels_", {**ONE_STEP, "pc_asm_overlap": 0, "sub_pc_type": "ilu"}),
}


def _upwinded(matrix: PETSc.Mat) -> PETSc.Mat:
    """Discrete upwinding: the diffusion that multigrid needs where the flow dominates is added."""
    rows, columns = owned_rows(matrix), owned_rows(matrix.transpose(PETSc.Mat()))
    skew = abs(rows - columns) / 2
    added = (skew + ((rows + columns) / 2).minimum(0)).maximum(0)
    first, last = matrix.getOwnershipRange()
    diagonal = sparse.diags_array(added.sum(axis=1), offsets=first, shape=rows.shape)
    return rectangular(matrix.comm, (rows - added + diagonal).tocsr(), last - first)


class TwoLevel(Corrector):
    per_sweep: float = 0.15  # the caller's sweeps gain little more on the reaction each time
    tight: float = 1e-7  # so that the ranks do not decide which of several roots is found
    max_iterations: int = 200  # beyond these, the caller's next sweep starts afresh
    overlap: int = 3  # layers of cells, which keep the iterations level with the ranks
    trial_tolerance: float = 1e-2
    slow_trial: int = 7  # iterations: well-shaped cells need fewer,
    more_fill: int = 2  # and flat ones, which are tightly linked in rings, these levels of ILU
    longest_trial: int = 50  # iterations, which bounds the work of the set-up

    def __init__(self, matrix: Matrix, rows: Rows, continuous: Continuous, is_tight: bool) -> None:
        """If it `is_tight`, each solve is so good that the ranks make no difference to it."""
        layout = matrix.layout
        prolongation = rectangular(layout.comm, continuous.spreading, continuous.size)
        restriction = rectangular(layout.comm, continuous.testing, continuous.size).transpose()
        coarse = _upwinded(restriction.matMult(petsc_matrix(layout, rows).matMult(prolongation)))
        subdomain = downwind_subdomain(layout, rows, continuous.integrals, self.overlap)
        PETSc.garbage_cleanup(layout.comm)  # frees the matrices on the way to these

        def equip(cycle: PETSc.PC) -> None:
            set_coarse_level(cycle, prolongation)
            cycle.setMGRestriction(1, restriction)
            cycle.getMGCoarseSolve().setOperators(coarse)
            schwarz = cycle.getMGSmoother(1).getPC()
            schwarz.setType("asm")
            schwarz.setASMLocalSubdomains(1, [subdomain])
            schwarz.setASMSortIndices(False)

        ksp, _ = make_ksp(matrix.petsc, _OPTIONS, equip)
        super().__init__(matrix, ksp, "two-level")
        cycle = ksp.getPC()
        smoother = cycle.getMGSmoother(1).getPC()
        if (with_coarse := self._trial(matrix, self.slow_trial + 1)) > self.slow_trial:
            smoother.getASMSubKSP()[0].getPC().setFactorLevels(self.more_fill)
            with_coarse = self._trial(matrix, self.longest_trial)
        # With little diffusion the smoother is nearly exact, and the coarse level only disturbs it.
        ksp.compose("cycle", cycle)  # freeing it would reset its smoother
        ksp.setPC(smoother)
        if self._trial(matrix, with_coarse + 1) > with_coarse:
            ksp.setPC(cycle)
        tolerance = self.tight if is_tight else self.per_sweep
        ksp.setTolerances(rtol=tolerance, max_it=self.max_iterations)
        self.solves = self.iterations = 0

    def _trial(self, matrix: Matrix, most: int) -> int:
        """The iterations that a solve takes, or `most` if it fails."""
        self._ksp.setTolerances(rtol=self.trial_tolerance, max_it=most)
        self.improved(probe := matrix.probe(), np.zeros_like(probe))
        return self._ksp.getIterationNumber() if self._ksp.getConvergedReason() > 0 else most
