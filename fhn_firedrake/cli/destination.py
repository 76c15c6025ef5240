"""Where a command on a case writes: checked before the set-up, and touched only after it."""

import argparse
from dataclasses import dataclass
from pathlib import Path

from ..cases.case import Case, read_case
from ..errors import InputError
from ..runs import files
from ..runs.folder import (
    check_same_case,
    check_writable,
    claim_numbered,
    clear_results,
    holds_run,
    latest_numbered,
    write_case,
)


def _writer_of(folder: Path) -> str | None:
    """The command whose run the folder holds, if that can be told."""
    if (folder / "gradients.json").exists():
        return "gradients"
    if history := files.read_history(folder):
        return "mpc" if "start_time" in history[0] else "solve"
    return "simulate" if (folder / files.SOLUTION).exists() else None


@dataclass(frozen=True)
class Destination:
    """Not collective."""

    path: Path
    case: Case
    needs_number: bool
    is_resumed: bool

    @classmethod
    def checked(cls, options: argparse.Namespace, case: Case) -> "Destination":
        path = options.out or Path("results") / (case.name.strip(".") or "case")
        if options.resume and not options.out:
            path = latest_numbered(path)
        check_writable(path)
        is_taken = holds_run(path)
        if is_taken and options.resume:
            if (writer := _writer_of(path)) not in (None, options.command):
                raise InputError(f"cannot resume {str(path)!r}: it holds a run of fhn {writer}")
            check_same_case(path, case)
        elif is_taken and options.out and not options.force:
            raise InputError(
                f"--out {str(path)!r} holds a run; go on with --resume, or replace it with --force"
            )
        needs_number = not (options.out or options.force or options.resume)
        return cls(path, case, needs_number, is_taken and options.resume)

    def is_converged(self) -> bool:
        summary = self.path / files.SUMMARY
        is_finished = self.is_resumed and summary.exists() and (self.path / files.SOLUTION).exists()
        return is_finished and files.read_json(summary).get("status") == "converged"

    def open(self) -> Path:
        folder = claim_numbered(self.path) if self.needs_number else self.path
        folder.mkdir(parents=True, exist_ok=True)
        if not self.is_resumed:
            write_case(folder, self.case)
            clear_results(folder)
        elif limit := self.case.data.get("optimizer", {}).get("max_iterations"):
            write_case(folder, read_case(folder / files.CASE, {"optimizer.max_iterations": limit}))
        return folder
