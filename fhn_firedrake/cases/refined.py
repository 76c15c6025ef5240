"""domain.refined: the mesh that a request for an accuracy has made of the case's own."""

from pathlib import Path

import numpy as np
from firedrake.mesh import MeshGeometry

from ..errors import InputError
from ..fem.gathering import arrays_of
from ..meshes.arrays import MeshArrays, corners_of
from ..meshes.packing import packed_arrays, unpacked_arrays
from ..meshes.plex import build_finer
from ..parallel import kept_on_root
from ..problem.memory import Footprint
from ..problem.time import TimeGrid

_REORDERED = 1e-9  # what a sum over millions of cells may change by in another order


def _signature(mesh: MeshArrays) -> list[float]:
    """Numbers that change with the cells, the sides or the regions, but not with their order."""
    groups = {0: mesh.cells} | mesh.sides | {-n: mesh.cells[own] for n, own in mesh.regions.items()}
    squares = {n: (corners_of(mesh, own) ** 2).sum() for n, own in groups.items()}
    return [float(x) for n in sorted(groups) for x in (n, len(groups[n]), squares[n])]


def refined_content(mesh: MeshGeometry, unrefined: MeshGeometry) -> bytes:
    """Empty but on rank 0."""
    fine, first = arrays_of(mesh), arrays_of(unrefined)
    return packed_arrays(fine, {"of": _signature(first)}) if fine and first else b""


def read_refined(path: Path, unrefined: MeshGeometry, time: TimeGrid) -> tuple[MeshGeometry, bytes]:
    """The mesh, and on rank 0 the file's content."""
    first = arrays_of(unrefined)

    def read() -> tuple[MeshArrays, bytes]:
        try:
            mesh, facts = unpacked_arrays(content := path.read_bytes())
        except OSError as error:
            raise InputError(f"domain.refined {str(path)!r}: {error.strerror}") from None
        except InputError as error:
            raise InputError(f"domain.refined {path.name!r} {error}") from None
        assert first is not None
        own, stated = _signature(first), facts.get("of", [])
        if len(own) != len(stated) or not np.allclose(own, stated, rtol=_REORDERED, atol=0):
            raise InputError(
                "domain.refined was made from another mesh, or one with other sides;"
                " remove that key, as --set domain.refined= does"
            )
        Footprint(len(mesh.cells), mesh.points.shape[1], time).check()
        return mesh, content

    mesh, content = kept_on_root(unrefined.comm, read) or (None, b"")
    return build_finer(mesh, unrefined), content
