"""Our figures beside the printed ones, and what can be said of the differences."""

import math
from dataclasses import dataclass, field

from ..aliases import Value
from .plan import PRINTED, Continuation, ErrorStudy, Part, Solve
from .store import Store

AGREEMENT = 0.05  # relative. It only words the verdict, beside each difference.
_PRINTED_COUNTS = ("iterations", "line_searches", "newton_steps")

Row = dict[str, Value]


@dataclass
class Table:
    """`shown` is what the numbers establish, and `supposed` what they do not."""

    rows: list[Row]
    differences: list[float]
    shown: list[str] = field(default_factory=list)
    supposed: list[str] = field(default_factory=list)

    @property
    def verdict(self) -> str:
        sizes = [abs(difference) for difference in self.differences]
        close = sum(size <= AGREEMENT for size in sizes)
        word = "Agrees" if close == len(sizes) else "Agrees in part" if close else "Does not agree"
        return (
            f"{word}: {close} of {len(sizes)} values are within {AGREEMENT:.0%} of the printed"
            f" ones, and the differences run from {min(sizes):.1%} to {max(sizes):.1%}."
        )


def _span(values: list[float], form: str) -> str:
    return f"{min(values):{form}} to {max(values):{form}}"


def _count_rows(name: str, part: Part, store: Store) -> list[Row]:
    printed, rows = PRINTED[name], []
    places = {s: printed[part.varied].index(getattr(s, part.varied)) for s in part.tasks_of(Solve)}
    for solve, index in sorted(places.items(), key=lambda item: item[1]):
        figures = store.figures(solve)
        is_met = solve.stopping == "paper" and figures["status"] == "converged"
        run = "paper's rule" if solve.stopping == "paper" else "our rule"
        row = {
            part.varied: getattr(solve, part.varied),
            "run": "strip 0.25" if solve.strip != "exact" else run,
            "J": figures["cost"],
            "printed J": printed["cost"][index],
            "difference": figures["cost"] / printed["cost"][index] - 1,
            "J(0)": figures["uncontrolled_cost"],
        }
        if "sparsity_cost" in printed:
            row["mu j"] = figures["cost_parts"]["sparsity"]
            row["printed mu j"] = float(printed["sparsity_cost"][index])
        row |= {
            "iterations": figures["iterations"],
            "line searches": figures["state_solves"] - 1,
            "Newton steps": round(figures["newton_steps"] / figures["steps"]),
            "printed counts": " / ".join(str(printed[key][index]) for key in _PRINTED_COUNTS),
            "status": "rule met" if is_met else figures["status"],
            "stationarity": figures["stationarity"],
        }
        rows.append(row)
    return rows


def _counts(name: str, part: Part, store: Store) -> Table:
    rows = _count_rows(name, part, store)
    ours, early, wide = (
        [r for r in rows if r["run"] == run] for run in ("our rule", "paper's rule", "strip 0.25")
    )
    table = Table(rows, [row["difference"] for row in ours])
    excess = [a["J"] / b["J"] - 1 for a, b in zip(early, ours, strict=True)]
    table.shown.append(
        f"With our optimiser, the paper's rule stops {_span(excess, '.2%')} above our optimum."
    )
    if above := [row for row in ours if row["printed J"] > row["J(0)"]]:
        values = ", ".join(str(row[part.varied]) for row in above)
        table.shown.append(
            f"For {part.varied} = {values} the printed cost is above our J(0), the cost of u = 0."
            " No minimiser of this problem has such a cost."
        )
    if part.varied == "mu":
        ratios = [(r["printed J"] - ours[0]["printed J"]) / r["printed mu j"] for r in ours[1:]]
        table.shown.append(
            f"The printed J rises with μ by {_span(ratios, '.0f')} times the printed μ j."
        )
        table.supposed.append(
            "The L1 term inside the printed J may be scaled differently from the printed μ j."
        )
    if name == "table1":
        table.supposed.append(
            "The rest may be early stopping too: the paper takes many more and so shorter steps,"
            " which a rule on the change in J ends further out. Or it may be the gradient: pairing"
            " u_n with p_n also ends a few percent above the optimum, as fhn gradients shows."
        )
    if wide:
        rises = [a["J"] / b["J"] - 1 for a, b in zip(wide, ours, strict=True)]
        table.shown.append(
            "Interpolated at h = 0.125, the initial strip is 0.25 wide and not 0.2. That raises the"
            f" optimum by {_span(rises, '.0%')},"
            " and leaves the differences in the rows “strip 0.25”."
        )
        table.supposed.append(
            "The printed 4.30e-2 breaks its column's trend, and is probably 4.30e-3, from which the"
            f" wider strip differs by {wide[1]['J'] / 4.30e-3 - 1:.0%}. Table 6 supports that"
            " width, and what remains may be early stopping."
        )
    return table


def _misfits(name: str, part: Part, store: Store) -> Table:
    rows: list[Row] = []
    for task in part.tasks_of(Continuation):
        for solve, found in zip(task.solves, store.figures(task)["rows"], strict=True):
            figures, row = store.figures(solve), {"mu": solve.mu, "omega_u": solve.omega}
            for species, misfit in found["misfits"].items():
                printed = PRINTED[name][solve.mu][species][round(-math.log10(solve.omega))]
                row[f"{species} misfit"], row[f"printed {species}"] = misfit, printed
                row[f"{species} difference"] = misfit / printed - 1
            kept = {key: figures[key] for key in ("method", "status", "stationarity")}
            rows.append(row | kept | {"resolved": "yes" if found["resolved"] else "no"})
    table = Table(rows, [row[f"{species} difference"] for row in rows for species in "yz"])
    table.shown.append(f"Computed at h = {solve.h:g} and v_max = {solve.v_max:g}.")
    if name == "table3":
        table.shown.append(
            "The paper's text says v_max = 64, but its misfits at ω_u = 1e-5 give the cost that its"
            " Table 1 prints for 32, so we use 32. At ω_u = 1 it prints a smaller misfit with μ > 0"
            " than with μ = 0, where our L1 term weakens the control and raises the misfit."
        )
        table.supposed.append("The printed solves may have stopped before the optimum.")
        return table
    first = rows[0]
    table.shown.append(
        "At ω_u = 1 the control is weak, and the misfit of z is nearly proportional to the initial"
        f" mass. The printed one is {first['printed z'] / first['z misfit']:.2f} times ours, as for"
        f" a strip of width {0.2 * first['printed z'] / first['z misfit']:.2f}. The printed misfits"
        " at ω_u = 1e-3 alone make a cost of 1.56e-3, above the 1.42e-3 of the paper's Table 4 for"
        " the same problem, so the two printed tables disagree with each other."
    )
    table.supposed.append(
        "The paper probably interpolates the strip, which makes it 0.25 wide, and stops early,"
        " which leaves the misfit of y higher."
    )
    return table


def _errors(name: str, part: Part, store: Store) -> Table:
    (task,) = part.tasks_of(ErrorStudy)
    printed, rows = PRINTED[name], []
    for index, found in enumerate(store.figures(task)["rows"]):
        figures, eigensolver = store.figures(task.solves[index]), found["eigensolver"]["free"]
        rows.append(
            {
                "h": task.solves[index].h,
                "error": found["error"],
                "printed error": printed["error"][index],
                "difference": found["error"] / printed["error"][index] - 1,
                "zeta": found["zeta_norm"],
                "delta": found["delta_free"],
                "residual": eigensolver and eigensolver["residual"],
                "bound": found["error_bound"],
                "BFGS delta": found["delta_bfgs"],
                "BFGS bound": 2 * found["zeta_norm"] / found["delta_bfgs"],
                "printed bound": printed["bound"][index],
                "status": figures["status"],
                "stationarity": figures["stationarity"],
            }
        )
    table = Table(rows, [row["difference"] for row in rows])
    bounded = [row for row in rows if row["bound"] is not None]
    table.shown.append(
        f"The error, ζ and δ (on the free nodes) are computed at h = {task.solves[-1].h:g}. A bound"
        f" holds in {len(bounded)} of {len(rows)} rows, and is above the error in"
        f" {sum(row['bound'] >= row['error'] for row in bounded)}. The BFGS matrix is built on each"
        " row's own mesh, over all steps at once, from a run with the paper's rule; its bound is"
        f" above the error in {sum(row['BFGS bound'] >= row['error'] for row in rows)}. It sees"
        " only the directions that the optimiser took. The control's own norm is"
        f" {found['control_norm']:.2g}, and a bound above that says little."
    )
    table.supposed.append(
        "The printed errors do not fall with h, so they may measure the optimiser's error: the"
        " paper's run for this μ takes 4 iterations."
    )
    return table


TABLES = {"counts": _counts, "misfits": _misfits, "errors": _errors}
