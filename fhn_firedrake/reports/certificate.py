"""Says in plain words what a certificate shows, and what it does not."""

import textwrap
from typing import Any

from ..analyses.discretization_error import GOAL

_ASYMPTOTIC = 0.2  # a larger relative error is outside the range where the orders hold


def _eigenvalue(where: str, nodes: int, found: dict[str, Any] | None) -> str:
    if found is None:
        return f"delta on {where}: there are none"
    state = "" if found["converged"] else ", NOT converged, so only an upper limit"
    return (
        f"delta on {where} ({nodes}): {found['value']:.4e}, residual {found['residual']:.1e}"
        f" after {found['hessian_actions']} Hessian actions{state}"
    )


def _bound(figures: dict[str, Any]) -> str:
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
        " that the held nodes stay held there, and that the eigensolver missed no lower value."
    )


def _scope(figures: dict[str, Any]) -> str:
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


def _discretization(errors: dict[str, Any]) -> str:
    if "failure" in errors:
        return f"The time and space errors could not be estimated: {errors['failure']}."
    time, space = errors["time"], errors["space"]
    text = (
        f"Estimated error of the final state y: {time['final_state_relative']:.2%} from the time"
        f" step and {space['final_state_relative']:.2%} from the mesh, so {errors['dominant']}"
        f" dominates. Of the cost: {time['cost_relative']:.2%} and {space['cost_relative']:.2%}."
    )
    if time["final_state_relative"] > GOAL:
        options = (
            f"{name} with step = {step:.3g}" for name, step in errors["advised_steps"].items()
        )
        text += f" For a time error near {GOAL:.0%}, try {', or '.join(options)}."
    else:
        text += f" The step is small enough for {GOAL:.0%}."
    if space["final_state_relative"] > GOAL:
        factor = (space["final_state_relative"] / GOAL) ** 0.5
        text += f" For the same in space, divide h by {factor:.2g}."
    if max(time["final_state_relative"], space["final_state_relative"]) > _ASYMPTOTIC:
        text += " An error this large is estimated only roughly, and usually too low."
    return text


def statement(figures: dict[str, Any]) -> str:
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
        _bound(figures),
        _scope(figures),
        _discretization(figures["discretization_error"]),
    )
    return "\n\n".join(["\n".join(lines), *(textwrap.fill(text, 96) for text in paragraphs)])
