"""A resolution as bytes, so that a run can be certified or resumed at its own."""

from dataclasses import replace

from ..meshes.packing import packed_resolution, unpacked_resolution
from ..meshes.plex import build_finer
from ..parallel import kept_on_root
from ..problem.definition import ControlProblem
from ..problem.steps import Steps
from ..stepping.discrete import Discrete
from ..stepping.resolution import Resolution
from .levels import splittable


def packed(discrete: Discrete) -> bytes:
    """Empty but on rank 0, and for a named scheme."""
    if discrete.time.scheme != "auto":
        return b""
    steps, is_split = discrete.steps, discrete.space.linear is not discrete.case_space
    mesh = splittable(discrete.system.topology) if is_split else None
    facts = {"degree": discrete.space.degree, "edges": steps.edges, "parts": steps.parts}
    facts |= {"snapshots": steps.grid.snapshots, "cells": discrete.case_space.all_cells}
    facts |= {"sizes": discrete.resolution.sizes, "depths": discrete.resolution.depths}
    facts |= {"is_stiff": not discrete.dynamics.is_split}
    return packed_resolution(mesh, facts) if discrete.space.comm.rank == 0 else b""


def unpacked(content: bytes, problem: ControlProblem) -> Resolution | None:
    """From rank 0's bytes. None unless they are for this problem's cells and steps."""
    mesh, grid = problem.model.mesh, problem.time
    found = kept_on_root(mesh.comm, lambda: unpacked_resolution(content) if content else None)
    arrays, facts = found or (None, None)
    is_split, facts = mesh.comm.bcast((arrays is not None, facts))
    own = mesh.comm.allreduce(mesh.cell_set.size), grid.steps
    if not facts or grid.scheme != "auto" or (facts["cells"], facts["edges"][-1]) != own:
        return None
    grid = replace(grid, snapshots=grid.snapshots or facts["snapshots"])
    steps = Steps(grid, tuple(facts["edges"]), tuple(facts["parts"]))
    return Resolution(
        build_finer(arrays, mesh) if is_split else mesh,
        facts["degree"],
        steps,
        is_stiff=facts["is_stiff"],
        sizes=facts["sizes"],
        depths=facts["depths"],
    )
