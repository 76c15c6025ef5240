"""What the Python interface returns: results that can be saved and drawn."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyadjoint

from .analyses.solution import Solution
from .parallel import on_root
from .runs import files
from .runs.folder import claim_numbered, clear_results, holds_run, write_case
from .runs.storage import write_solution

Folder = str | os.PathLike


def _claim(folder: Folder, overwrite: bool, comm: Any) -> Path:
    def claim() -> Path:
        path = Path(folder).expanduser()
        if holds_run(path) and not overwrite:
            return claim_numbered(path if path.name not in ("", "..") else path.resolve())
        path.mkdir(parents=True, exist_ok=True)
        return path

    return on_root(comm, claim)


class Result(Solution):
    __doc__ = Solution.__doc__

    @pyadjoint.no_annotations
    def save(self, folder: Folder, *, plots: bool = True, overwrite: bool = False) -> Path:
        """Writes a run folder, and returns it: one that holds a run already gets a number."""
        comm, origin = self.mesh.comm, self.problem and self.problem._origin
        path = _claim(folder, overwrite, comm)
        if origin:
            on_root(comm, lambda: write_case(path, origin.case))
        else:
            on_root(comm, lambda: (path / files.CASE).unlink(missing_ok=True))
        write_solution(path, self)
        kept = [files.SUMMARY, files.SOLUTION, *[files.HISTORY] * bool(self.history)]
        on_root(comm, lambda: clear_results(path, kept))
        if plots:
            self.plot(path)
        return path

    @pyadjoint.no_annotations
    def plot(
        self,
        folder: Folder,
        *,
        times: Sequence[float] | None = None,
        animate: bool = False,
        paraview: bool = False,
    ) -> None:
        """Draws the fields at `times`, their profiles along x1, and the convergence."""
        from .plots.run import animate_run, draw_run  # matplotlib is slow to import
        from .runs.paraview import export

        draw_run(self, Path(folder), times)
        if paraview:
            export(self, Path(folder))
        if animate:
            animate_run(self, Path(folder))


@dataclass(frozen=True, repr=False)
class Certificate:
    """`figures` is as in certificate.json. As a string, it says what was shown."""

    figures: dict[str, Any]
    _comm: Any

    @property
    def zeta_norm(self) -> float:
        return self.figures["zeta_norm"]

    @property
    def delta_free(self) -> float | None:
        return self.figures["delta_free"]

    @property
    def delta_all(self) -> float | None:
        return self.figures["delta_all"]

    @property
    def error_bound(self) -> float | None:
        return self.figures["error_bound"]

    def __repr__(self) -> str:
        return self.figures["statement"]

    def save(self, folder: Folder) -> Path:
        """Adds certificate.json to a folder, and returns the file."""
        path = Path(folder) / files.CERTIFICATE
        on_root(self._comm, lambda: path.parent.mkdir(parents=True, exist_ok=True))
        on_root(self._comm, lambda: files.write_text(path, files.json_text(self.figures)))
        return path


@dataclass(frozen=True, repr=False)
class GradientReport:
    """`figures` is as in gradients.json. As a string, it is the report's opening answer."""

    figures: dict[str, Any]
    _name: str
    _fields: dict[str, Any]

    def __repr__(self) -> str:
        return self.figures["answer"]

    @pyadjoint.no_annotations
    def save(self, folder: Folder, *, overwrite: bool = False) -> Path:
        """Writes report.html and gradients.json, and returns the folder, as Result.save does."""
        from .reports.gradients import write_report

        path = _claim(folder, overwrite, self._fields["do"].comm)
        write_report(path, self._name, self.figures, self._fields)
        return path
