"""Says in plain words what a certificate shows, and what it does not."""

import textwrap

from ..aliases import Table
from ..analyses.discretization_error import GOAL
from ..analyses.eigenvalues import LANCZOS

_ASYMPTOTIC = 0.2  # a larger relative error is outside the range where the orders hold
_OTHER_PROBLEM = (
    "In the problem as it stands, and clipped to its bounds, the control costs {cost:.6e}, which is"
    " NOT the run's cost. The run had a plant or a control outside the bounds, or the problem has"
    " changed since. The figures here are those of the problem as it stands."
)
_SWITCHES = (
    "The kinetics have a jump or a kink. The Hessian sees only the branch that each point is on, so"
    " every figure here is an estimate, and holds only while no point changes its branch."
)
_TESTS = {
    "curvature": "the curvature test",
    "compact_part": "Lanczos on the compact part",
    "lanczos": "Lanczos on the whole Hessian",
}
_KINDS = {"bound": "a bound", "probable_bound": "a probable bound", "estimate": "an estimate"}


def _eigenvalue(figures: Table, name: str) -> str:
    where, found = "the free nodes" if name == "free" else "all nodes", figures["eigensolver"][name]
    if found is None:
        return f"delta on {where}: there are none"
    kind = _KINDS[figures["kinds"][f"eigensolver.{name}.lower_limit"]]
    value = f"{found['value']:.4e} (an estimate from above)"
    if found["test"] != "lanczos" and found["value"] > 0:
        value = f"between {found['lower_limit']:.4e} ({kind}) and {value}"
    else:
        value += f", residual {found['residual']:.1e}"
        if not found["converged"]:
            value += ", NOT converged, so only an upper limit"
        elif found["value"] > 0:
            value += f", and none below {found['lower_limit']:.2e} ({kind})"
    work = f"{found['hessian_actions']} Hessian actions"
    if found["compact_actions"]:
        work += f" and {found['compact_actions']} of the compact part"
    nodes = figures[f"{name}_nodes"]
    return f"delta on {where} ({nodes}), by {_TESTS[found['test']]}, after {work}:\n  {value}"


def _curvature(figures: Table) -> str:
    least, free = figures["least_curvature"], figures["eigensolver"]["free"]
    if least is None or free is None:
        return ""
    text = f"The weight c of the state's change in the Hessian has the least value {least:.3g}"
    if free["test"] == "curvature":
        text += ". It is nowhere negative, so delta is at least the Tikhonov weight."
    elif free["test"] == "lanczos":
        return f"{text}, and the curvature test decided nothing on the free nodes."
    elif free["value"] <= 0:
        return f"{text}, and its negative part led to a direction in which the cost bends down."
    else:
        text += ". Its negative part is too weak to outweigh the Tikhonov weight on the free nodes."
    if not free["converged"]:
        text += " For delta itself, which may give a smaller distance below, use --sharp."
    return text


def _bound(figures: Table) -> str:
    free = figures["eigensolver"]["free"]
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
            delta = "delta" if free["test"] == "lanczos" else "the lower limit of delta"
            claim = (
                f"The distance to a local minimum is estimated to be at most (2/delta) ||zeta||"
                f" = {figures['error_bound']:.3e}, with {delta} on the free nodes. The control's"
                f" own norm is {figures['control_norm']:.3e}."
            )
            if figures["error_bound"] > figures["control_norm"]:
                claim += " A bound larger than the control says little."
    claim += (
        " This is an estimate and no proof: it assumes that the control is near that minimum,"
        " and that the held nodes stay held there."
    )
    if free and free["test"] != "curvature":
        claim += (
            " It also assumes that the eigensolver missed no lower value, as it may for one random"
            f" start in {1 / LANCZOS.risk:,.0f}."
        )
    return claim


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

    text = (
        f"There is no estimate of the error: {errors['failure']}. " if "failure" in errors else ""
    )
    if not known:
        return text
    text += f"Estimated error of the final state: {listed('final_state_relative')}"
    text += f", so {errors['dominant']} dominates." if errors["dominant"] else "."
    text += f" Of the cost: {listed('cost_relative')}."
    if errors["advised_steps"] and time["final_state_relative"] > GOAL:
        options = (
            f"{name} with step = {step:.3g}" for name, step in errors["advised_steps"].items()
        )
        text += f" For a time error near {GOAL:.0%}, try {', or '.join(options)}."
    elif time["final_state_relative"] <= GOAL:
        text += f" The step seems small enough for {GOAL:.0%} in the state."
    if space and space["final_state_relative"] > GOAL:
        factor = (space["final_state_relative"] / GOAL) ** 0.5
        text += f" For a space error near {GOAL:.0%}, divide h by {factor:.2g}."
    if max(each["final_state_relative"] for each in known.values()) > _ASYMPTOTIC:
        text += " An error this large is estimated only roughly, and usually too low."
    return text


def statement(figures: Table) -> str:
    lines = [
        f"||zeta||: {figures['zeta_norm']:.4e}",
        _eigenvalue(figures, "free"),
        _eigenvalue(figures, "all"),
    ]
    if "delta_bfgs" in figures:
        lines.append(
            f"the paper's BFGS estimate of delta, for comparison: {figures['delta_bfgs']:.4e}"
        )
    paragraphs = (
        "" if figures["matches_run"] else _OTHER_PROBLEM.format(**figures),
        "" if figures["smooth_kinetics"] else _SWITCHES,
        _curvature(figures),
        _bound(figures),
        _scope(figures),
        _discretization(figures["discretization_error"]),
    )
    filled = (textwrap.fill(text, 96, break_on_hyphens=False) for text in paragraphs if text)
    return "\n\n".join(["\n".join(lines), *filled])
