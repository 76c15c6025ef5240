"""Puts a run into its folder. A run that is there stays whole until the new one replaces it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..analyses.solution import Solution
from ..cases.origin import Origin
from ..errors import SolveError
from ..optimizers.minimize import Status
from ..parallel import deferred_interrupts, on_root
from ..runs import files
from ..runs.ownership import holds_run
from ..runs.saving import claimed, replacing, save_run, write_summary
from .console import Console, Exit, system_failure
from .destination import Destination


class Output:
    """A claimed folder. `in_place` says that it has no result to lose."""

    def __init__(self, folder: Path, origin: Origin, in_place: bool, console: Console) -> None:
        self.folder, self.in_place, self._origin, self._console = folder, in_place, origin, console

    def mark_failure(self, error: SolveError) -> None:
        """For a failure that leaves no fields to save."""
        summary = {
            "status": Status.SOLVE_FAILED,
            "message": str(error),
            "notes": self._console.notes,
        }
        with replacing(self._console.comm, self.folder, self._origin, keep_rest=True) as stage:
            on_root(self._console.comm, lambda: write_summary(stage, summary))

    def save(self, solution: Solution, *, draws: bool) -> Exit:
        console = self._console
        console.note(*solution.summary["notes"])
        console.show("saving")
        save_run(self.folder, solution, self._origin.of_level(solution))
        if (self.folder / files.CASE_AS_RUN).exists():
            console.say(f"{files.CASE} there is yours, and stays; the run's is {files.CASE_AS_RUN}")
        if draws:
            console.show("drawing")
            from ..plots.run import draw_run  # matplotlib is slow to import

            try:
                draw_run(solution, self.folder)
            except OSError as error:
                console.warn(f"the run is saved, but not its pictures: {system_failure(error)}")
                return Exit.CANNOT_WRITE
        return Exit.DONE


@contextmanager
def output_to(destination: Destination, origin: Origin, console: Console) -> Iterator[Output]:
    def has_nothing_to_lose() -> bool:
        is_unfinished = destination.resumed == folder and not (folder / files.SUMMARY).exists()
        return is_unfinished or not holds_run(folder)

    with claimed(console.comm, destination.claim) as folder, deferred_interrupts():
        output = Output(folder, origin, on_root(console.comm, has_nothing_to_lose), console)
        try:
            yield output
        except SolveError as error:
            if output.in_place:
                output.mark_failure(error)
            raise
