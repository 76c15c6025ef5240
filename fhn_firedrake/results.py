"""What the Python interface returns: results that can be saved and drawn."""

import os
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, fields, replace
from pathlib import Path

import pyadjoint
from firedrake import Function

from .aliases import Comm, Table
from .analyses.solution import Solution
from .cases.statement import after_a_move
from .parallel import on_root
from .runs import files
from .runs.claims import claim, claim_unused
from .runs.saving import claimed, replacing, save_run, saving

Folder = str | os.PathLike
_PATIENCE = 50  # seconds to wait for another process that is saving in the folder


def _claimed(folder: Folder, overwrite: bool, comm: Comm) -> AbstractContextManager[Path]:
    path = Path(folder).expanduser()
    return claimed(comm, lambda: claim(path, _PATIENCE) if overwrite else claim_unused(path))


class Result(Solution):
    __doc__ = Solution.__doc__

    @classmethod
    def of(cls, solution: Solution) -> "Result":
        return cls(**{each.name: getattr(solution, each.name) for each in fields(solution)})

    @pyadjoint.no_annotations
    def save(self, folder: Folder, *, plots: bool = True, overwrite: bool = False) -> Path:
        """Writes a run folder, and returns it: one that holds a run already gets a number."""
        comm, origin, saved = self.mesh.comm, self._origin, self
        if origin and not origin.has_mesh(origin.mesh):  # it has moved since
            saved = replace(self, summary=self.summary | after_a_move(origin))
            origin = None
        with _claimed(folder, overwrite, comm) as path:
            save_run(path, saved, origin)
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
        species: Sequence[str] | None = None,
    ) -> None:
        """Draws the fields at `times`, their profiles through the wave, and the convergence.
        `species` are drawn in place of those that count or are controlled; ParaView gets all."""
        from .plots.run import animate_run, draw_run  # matplotlib is slow to import
        from .runs.paraview import export

        path = Path(folder).expanduser()
        draw_run(self, path, times, species)
        if paraview:
            export(self, path)
        if animate:
            animate_run(self, path, species)


@dataclass(frozen=True, repr=False)
class Certificate:
    """`figures` is as in certificate.json. As a string, it says what was shown."""

    figures: Table
    _comm: Comm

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
        path = Path(folder).expanduser() / files.CERTIFICATE
        with saving(path.parent):
            on_root(self._comm, lambda: path.parent.mkdir(parents=True, exist_ok=True))
            on_root(self._comm, lambda: files.write_text(path, files.json_text(self.figures)))
        return path


@dataclass(frozen=True, repr=False)
class GradientReport:
    """`figures` is as in gradients.json. As a string, it is the report's opening answer."""

    figures: Table
    _name: str
    _fields: dict[str, Function]
    _units: Mapping[str, str]

    def __repr__(self) -> str:
        return self.figures["answer"]

    @pyadjoint.no_annotations
    def save(self, folder: Folder, *, overwrite: bool = False) -> Path:
        """Writes report.html and gradients.json, and returns the folder, as Result.save does."""
        comm = self._fields["do"].comm
        with (
            _claimed(folder, overwrite, comm) as path,
            replacing(comm, path, None, keep_rest=True) as stage,
        ):
            self._write(stage)
        return path

    def _write(self, stage: Path) -> None:
        from .reports.gradients import write_report

        write_report(stage, self._name, self.figures, self._fields, self._units)
