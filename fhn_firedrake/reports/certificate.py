"""Says in plain words what a certificate shows, and what it does not."""

import textwrap

from ..aliases import Table
from ..analyses.discretization_error import GOAL
from ..analyses.eigenvalues import CHANCE

_ASYMPTOTIC = 0.2  # a larger relative error is outside the range where the orders hold
_OTHER_PROBLEM = (
    "In the problem as it stands, and clipped to its bounds, the control costs {cost:.6e}, which is"
    " NOT the run's cost. The run had a plant or a control outside the bounds, or the problem has"
    " changed since. The figures here are those of the problem as it stands."
)


def _eigenvalue(where: str, nodes: int, found: Table | None) -> str:
    if found is None:
        return f"delta on {where}: there are none"
    state = "" if found["converged"] else ", NOT converged, so only an upper limit"
    if found["converged"] and found["value"] > 0:
        state = f", and none below {found['lower_limit']:.2e}"
    return (
        f"delta on {where} ({nodes}): {found['value']:.4e}, residual {found['residual']:.1e}"
        f" after {found['hessian_actions']} Hessian actions{state}"
    )


def _bound(figures: Table) -> str:
    match figures["verdict"]:
        case "not_positive":
            return (
                "No bound holds: the curvature on the free nodes is not positive, so this"
                " control is not shown to be near a strict local minimum."
            )
        case "eigensolver_not_converged":
            return (
                "No bound holds: the eigensolver has not converged on the free nodes, and its"
                " value may be well above delta. More Hessian actions may help."
            )
        case "no_free_nodes":
            claim = (
                "No node is free: the gradient holds each at a bound or at 0. The control is"
                " stationary, with an error bound of 0, and needs no curvature."
            )
        case _:
            claim = (
                f"The distance to a local minimum is estimated to be at most (2/delta) ||zeta||"
                f" = {figures['error_bound']:.3e}, with delta on the free nodes. The control's own"
                f" norm is {figures['control_norm']:.3e}."
            )
            if figures["error_bound"] > figures["control_norm"]:
                claim += " A bound larger than the control says little."
    return claim + (
        " This is an estimate and no proof: it assumes that the control is near that minimum,"
        " that the held nodes stay held there, and that the eigensolver missed no lower value,"
        f" as it may for one random start in {1 / CHANCE:,.0f}."
    )


def _scope(figures: Table) -> str:
    scope = (
        f"zeta and delta were computed on the mesh refined {figures['refine']} time(s), so they"
        " speak of the discretisation error in space, as far as that mesh resolves it."
        if figures["refine"]
        else "On the control's own mesh, zeta measures only how well the optimiser did."
        " Refine the mesh (--refine 1) to include the discretisation error."
    )
    if figures["delta_all"] is not None and figures["delta_all"] <= 0:
        scope += " On all nodes the curvature is not positive, so other minima may exist."
    return scope


def _discretization(errors: Table) -> str:
    time, space = errors["time"], errors["space"]
    known = {name: each for name, each in (("the time step", time), ("the mesh", space)) if each}

    def listed(measure: str) -> str:
        return " and ".join(f"{each[measure]:.2%} from {name}" for name, each in known.items())

    text = f"There is no estimate of the error {errors['failure']}. " if "failure" in errors else ""
    if not known:
        return text
    text += f"Estimated error of the final state y: {listed('final_state_relative')}"
    text += f", so {errors['dominant']} dominates." if errors["dominant"] else "."
    text += f" Of the cost: {listed('cost_relative')}."
    if time and time["final_state_relative"] > GOAL:
        options = (
            f"{name} with step = {step:.3g}" for name, step in errors["advised_steps"].items()
        )
        text += f" For a time error near {GOAL:.0%}, try {', or '.join(options)}."
    elif time:
        text += f" The step seems small enough for {GOAL:.0%}."
    if space and space["final_state_relative"] > GOAL:
        factor = (space["final_state_relative"] / GOAL) ** 0.5
        text += f" For a space error near {GOAL:.0%}, divide h by {factor:.2g}."
    if max(each["final_state_relative"] for each in known.values()) > _ASYMPTOTIC:
        text += " An error this large is estimated only roughly, and usually too low."
    return text


def statement(figures: Table) -> str:
    lines = [
        f"||zeta||: {figures['zeta_norm']:.4e}",
        _eigenvalue("the free nodes", figures["free_nodes"], figures["eigensolver"]["free"]),
        _eigenvalue("all nodes", figures["all_nodes"], figures["eigensolver"]["all"]),
    ]
    if "delta_bfgs" in figures:
        lines.append(
            f"the paper's BFGS estimate of delta, for comparison: {figures['delta_bfgs']:.4e}"
        )
    paragraphs = (
        *([] if figures["matches_run"] else [_OTHER_PROBLEM.format(**figures)]),
        _bound(figures),
        _scope(figures),
        _discretization(figures["discretization_error"]),
    )
    return "\n\n".join(["\n".join(lines), *(textwrap.fill(text, 96) for text in paragraphs)])
