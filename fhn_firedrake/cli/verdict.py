"""The first and the last words of a run."""

from collections.abc import Collection
from pathlib import Path

from ..aliases import Table
from ..analyses.solution import Solution, species_roles
from ..optimizers.minimize import Status
from ..problem.settings import Request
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
    name, cells, grid = (
        discrete.problem._origin.case.name,
        discrete.case_space.all_cells,
        discrete.time,
    )
    scheme = ", within which auto refines" if grid.scheme == "auto" else f" of {grid.scheme}"
    console.say(f"{name}: {cells} cells, {grid.steps} steps{scheme}")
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


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.995 else f"{100 * share:.0f}%"


def _errors(found: Table) -> str:
    if found["cost_error"] is None:
        return "the error is not known"
    parts = [f"{_percent(found[key])} in {key}" for key in ("space", "time")]
    if (gain := found.get("control_error")) is not None:
        parts.append(f"{_percent(gain)} that a finer control would gain")
    scale = " of a cost that counts as 0" * (found["relative_to"] != "cost")
    return (
        f"the cost's error is estimated at {_percent(found['cost_error'])}{scale}"
        f" ({', '.join(parts)}), and the state's at {_percent(found['state_error'])}"
    )


def level_text(level: Table) -> str:
    size = "{state_cells} cells of degree {degree}, {state_steps} steps".format(**level)
    errors = (level[key] for key in ("cost_error", "state_error"))
    error = "not known" if level["cost_error"] is None else f"about {_percent(max(errors))}"
    text = f"{size}: cost {level['cost']:.6e}{' without control' * (not level['controlled'])}"
    if (gain := level.get("control_error")) is not None:
        return f"a finer control would gain about {_percent(gain)}"
    return f"{text}, error {error}"


def _accuracy(found: Table) -> str:
    if found["asked"] is not None:
        return f"{_errors(found)}; {_percent(found['asked'])} was asked"
    is_rough = max(found["cost_error"] or 0, found["state_error"] or 0) > Request.accuracy
    return _errors(found) + '; time.scheme = "auto" holds both to 1%' * is_rough


def simulation_verdict(solution: Solution, folder: Path, console: Console) -> int:
    accuracy = _accuracy(solution.summary["accuracy"])
    if solution.status == Status.ACCURACY_NOT_REACHED:
        text = f"accuracy NOT reached: {costs(solution)}; {accuracy}; saved in {folder}"
        return console.fail(Exit.NOT_CONVERGED, text)
    console.say(f"{costs(solution)}\n{accuracy}\nwrote {folder}")
    return Exit.DONE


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
    outcome += f"\n{_accuracy(solution.summary['accuracy'])}"
    console.say(f"converged{rule} {outcome}\nwrote {folder}")
    return Exit.DONE
