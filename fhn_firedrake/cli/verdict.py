"""The first and the last words of a run."""

from collections.abc import Collection
from pathlib import Path

from ..aliases import Table
from ..analyses.solution import Solution, species_roles
from ..optimizers.minimize import Status
from ..stepping.discrete import Discrete
from .console import Console, Exit
from .destination import resume_flags

_MOST_NAMES = 6  # in one list, so that many species still fit on a few lines
_ROLES = {"diffuses": "diffuse", "moves": "move", "counts": "count", "controlled": "controlled"}
_ADVICE = {
    Status.MAX_ITERATIONS: "it reached the iteration limit; {resume} goes on",
    Status.LINE_SEARCH_FAILED: "no step lowers the cost: too tight a tolerance, or a rate jumps",
    Status.INEXACT_GRADIENT: 'the gradient is inexact here; use optimizer.gradient = "do"',
    Status.SOLVE_FAILED: "a solve failed",
}


def _briefly(names: list[str], among: Collection[str] = ()) -> str:
    others = [name for name in among if name not in names]
    if among and not others:
        return "all"
    if len(names) <= _MOST_NAMES:
        return ", ".join(names) or "none"
    if 0 < len(others) <= _MOST_NAMES:
        return f"all but {', '.join(others)}"
    return f"{', '.join(names[:_MOST_NAMES])} and {len(names) - _MOST_NAMES} more"


def roles_text(species: Table) -> str:
    """`species` is as in a summary."""
    lists = (
        f"{word}: {_briefly([name for name in species if species[name][role]], species)}"
        for role, word in _ROLES.items()
    )
    return f"species {_briefly(list(species))}; {'; '.join(lists)}"


def announce(discrete: Discrete, console: Console) -> None:
    name, cells, grid = discrete.problem._origin.case.name, discrete.space.all_cells, discrete.time
    console.say(f"{name}: {cells} cells, {grid.steps} steps of {grid.scheme}")
    console.say(roles_text(species_roles(discrete)))


def name_actuators(solution: Solution, console: Console) -> None:
    if off := solution.summary.get("actuators_off"):
        on = [name for name in solution.actuators if name not in off]
        console.say(f"actuators on: {', '.join(on) or 'none'}\nactuators off: {', '.join(off)}")


def beside_the_old(status: Status, folder: Path, can_resume: bool, console: Console) -> int:
    """An unfinished run replaces none."""
    text = f"the run in {folder} stays as it was"
    text += f"; the new iterate is saved, and {resume_flags(folder)} goes on" * can_resume
    if status == Status.INTERRUPTED:
        return console.fail(Exit.INTERRUPTED, f"interrupted; {text}")
    return console.fail(Exit.NOT_CONVERGED, f"NOT converged; {text}")


def costs(solution: Solution) -> str:
    text, uncontrolled = f"cost {solution.cost:.6e}", solution.summary["uncontrolled_cost"]
    return f"{text} (uncontrolled {uncontrolled:.6e})" if uncontrolled else text


def _accuracy(found: Table) -> str:
    level = found["levels"][-1]
    where = f"on {level['cells']} cells and {level['steps']} steps"
    if found["cost_error"] is None:
        return f"{where}, the cost's error is not known"
    whole, space, time, asked = (
        f"{100 * found[key]:.3g}%" for key in ("cost_error", "space", "time", "asked")
    )
    scale = " of the uncontrolled cost" * (found["relative_to"] != "cost")
    caveat = "" if found["trusted"] else ", though the levels do not yet bear that out"
    return (
        f"{where}, the cost's error is estimated at {whole}{scale} ({space} in space and {time} in"
        f" time){caveat}; {asked} was asked"
    )


def verdict(solution: Solution, folder: Path, limit: int, seconds: float, console: Console) -> int:
    status, resume = Status(solution.status), resume_flags(folder)
    iterations = f"{solution.iterations} iteration{'s' * (solution.iterations != 1)}"
    outcome = f"after {iterations} and {seconds:.1f} s: {costs(solution)}"
    outcome += f", stationarity {solution.stationarity:.1e}"
    if (remaining := solution.summary.get("remaining_decrease")) is not None:
        outcome += f", about {remaining:.0e} left to gain"
    if status == Status.INTERRUPTED:
        return console.fail(Exit.INTERRUPTED, f"interrupted {outcome}; saved, and {resume} goes on")
    if status == Status.ACCURACY_NOT_REACHED:
        return console.fail(
            Exit.NOT_CONVERGED,
            f"accuracy NOT reached {outcome}; {_accuracy(solution.summary['accuracy'])};"
            f" saved in {folder}; with more time or memory, {resume} goes on",
        )
    if status != Status.CONVERGED:
        if limit == 0 or "windows" in solution.summary:
            resume += ", with a higher optimizer.max_iterations,"
        advice = _ADVICE[status].format(resume=resume)
        text = f"NOT converged {outcome}; saved in {folder}; {advice}"
        return console.fail(Exit.NOT_CONVERGED, text)
    rule = " by the paper's rule" if solution.summary["stopping"] == "paper" else ""
    if found := solution.summary.get("accuracy"):
        outcome += f"\n{_accuracy(found)}"
    console.say(f"converged{rule} {outcome}\nwrote {folder}")
    return Exit.DONE
