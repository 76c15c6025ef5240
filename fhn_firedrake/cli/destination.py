"""Where a command on a case writes: checked before the set-up, and touched only after it."""

import argparse
import shlex
from dataclasses import dataclass
from pathlib import Path

from ..aliases import Table
from ..cases.case import Case
from ..errors import InputError
from ..problem.settings import Request
from ..runs import files
from ..runs.claims import Claim, claim, claim_numbered, latest_numbered
from ..runs.comparison import case_differences
from ..runs.folder import check_writable
from ..runs.ownership import holds_run, obstacle_among, saved_case, users_files


def resume_flags(folder: Path) -> str:
    """With the folder, since the default is the one with the highest number."""
    return f"--resume --out {shlex.quote(str(folder))}"


def _writer_of(folder: Path) -> str | None:
    """The command whose run the folder holds, if that can be told."""
    if history := files.read_history(folder):
        return "mpc" if "start_time" in history[0] else "solve"
    if (folder / files.SOLUTION).exists():
        return "simulate"
    return "gradients" if (folder / files.GRADIENTS).exists() else None


def _obstacle(held: Path, command: str, case: Case) -> str | None:
    """Why this command cannot go on with that run."""
    if (writer := _writer_of(held)) not in (None, command):
        return f"it holds a run of fhn {writer}"
    try:
        if (saved := saved_case(held)) is None:
            return f"it has no {files.CASE}"
        differences = case_differences(held, saved, case)
    except InputError as error:
        return str(error)
    return f"it has another case: {'; '.join(differences)}" if differences else None


def _check_room(folder: Path, command: str, case: Case) -> None:
    needed = [files.DOSES] if case.data.get("actuators") else []
    needed = [files.REPORT] if command == "gradients" else needed
    if obstacle := obstacle_among(users_files(folder), needed):
        raise InputError(f"cannot save in {str(folder)!r}: {obstacle}")


@dataclass(frozen=True)
class Destination:
    """Not collective. `resumed` is the place of the run to go on with."""

    path: Path
    case: Case
    needs_number: bool
    may_replace: bool
    resumed: Path | None

    @classmethod
    def checked(cls, options: argparse.Namespace, case: Case) -> "Destination":
        path = options.out or Path("results") / (case.name.strip(".") or "case")
        if options.resume and not options.out:
            path = latest_numbered(path)
        check_writable(path)
        needs_number = not (options.out or options.force or options.resume)
        if not needs_number:
            _check_room(path, options.command, case)
        if needs_number or options.force or not holds_run(path):
            return cls(path, case, needs_number, options.force, None)
        held = files.current(path)
        places = [held / files.NEXT] * (held / files.NEXT).is_dir() + [held]
        obstacles = [_obstacle(place, options.command, case) for place in places]
        if not options.resume:
            go_on = "go on with --resume, or " if None in obstacles else ""
            raise InputError(f"--out {str(path)!r} holds a run; {go_on}replace it with --force")
        if None not in obstacles:
            raise InputError(f"cannot resume {str(path)!r}: {obstacles[0]}")
        return cls(path, case, False, True, places[obstacles.index(None)])

    def _summary(self) -> Table:
        """That of the run to go on with, if it has its fields."""
        needed = (files.SUMMARY, files.SOLUTION)
        if not (self.resumed and all((self.resumed / name).exists() for name in needed)):
            return {}
        return files.read_json(self.resumed / files.SUMMARY)

    def holds_a_result(self) -> bool:
        return bool(self._summary())

    def saved_accuracy(self) -> float | None:
        saved = self._summary()
        if self.resumed and (self.resumed / files.ITERATE).exists():
            saved = files.read_iterate(self.resumed / files.ITERATE)[0]
        return files.asked_accuracy(saved)

    def is_converged(self, request: Request) -> bool:
        summary = self._summary()
        reached = summary.get("accuracy", {}).get("cost_error")
        is_covered = (
            files.asked_accuracy(summary) and reached is not None and reached <= request.accuracy
        )
        is_accurate = bool(is_covered) or not request.is_asked
        return summary.get("status") == "converged" and is_accurate

    def claim(self) -> Claim:
        if self.needs_number:
            return claim_numbered(self.path)
        found = claim(self.path)
        if holds_run(self.path) and not self.may_replace:
            found.release()
            raise InputError(f"another process has just saved a run in {str(self.path)!r}")
        return found
