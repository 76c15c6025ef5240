"""The same forms through Firedrake's own solver and annotation: the independent witness.

It shares only the projected data with the time stepper, and computes natural targets itself.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from itertools import islice
from operator import add

import firedrake as fd
import numpy as np
import pyadjoint
import ufl
from numpy import ndarray
from ufl.classes import Expr

from ..errors import SolveError
from ..forms.measures import dx
from ..forms.nodes import Number
from ..linear.ksp import MUMPS
from ..objective.protocol import Term
from ..stepping.discrete import Discrete
from ..stepping.horizon import Horizon
from .do import TapedFunctional
from .tapes import private_tape

_NEWTON = MUMPS | {"snes_rtol": 1e-12, "snes_stol": 1e-12, "snes_linesearch_type": "bt"}
# Is told how many steps of a sweep, forward or back, are done, and of how many.
OnSweep = Callable[[int, int], object]


def _steps(
    discrete: Discrete,
    controls: Sequence[list[fd.Function]],
    on_adjoint: Callable[[int, fd.Function], object] | None = None,
) -> Iterator[list[Expr]]:
    """The initial state as a record, and then that of each step. On a tape, `on_adjoint` gets each
    step's number and adjoint."""
    system, unknowns, steps = discrete.system, discrete.unknowns, discrete.steps
    space, tableau, is_split = discrete.space, steps.tableau, discrete.dynamics.is_split
    # Not a mixed space, which would be split, with kernels to compile for each block.
    species = len(system.species)
    functions = fd.VectorFunctionSpace(space.mesh, space.functions.ufl_element(), dim=species)
    state, tests = fd.Function(functions), fd.TestFunction(functions)
    state.dat.data_wo[:] = system.initial[:species].T.reshape(state.dat.data_ro.shape)
    measure = dx(space.mesh, tests)

    def solved(unknown: fd.Function, residual: ufl.Form, n: int, **hooks: Callable) -> fd.Function:
        try:
            fd.solve(residual == 0, unknown, solver_parameters=_NEWTON, **hooks)
        except fd.ConvergenceError:
            raise SolveError(f"Firedrake's own solver failed at step {n}") from None
        return unknown

    def slope_of(terms: list[ufl.Form], n: int) -> fd.Function:
        slope = fd.Function(functions)
        return solved(slope, sum(terms, fd.dot(slope, tests) * measure), n) if terms else slope

    def summed(weights: Sequence[float], known: Sequence[fd.Function]) -> fd.Function:
        terms = (weight * each for weight, each in zip(weights, known, strict=False) if weight)
        return fd.Function(functions).assign(reduce(add, terms))

    yield [state] * len(tableau.c)
    controls = list(map(unknowns.on_state_mesh, controls))
    for n in range(1, steps.before(len(controls)) + 1):
        control, length = controls[steps.intervals[n - 1]], steps.lengths[n - 1]
        start, record, implicit, explicit = state, [], list[fd.Function](), list[fd.Function]()
        for i, now in enumerate(steps.times[n - 1][: tableau.stages]):
            weights = [*tableau.a[i][:-1], *(tableau.explicit[i] if is_split else ())]
            base = summed([1.0, *(length * w for w in weights)], [start, *implicit, *explicit])
            state = fd.Function(functions).assign(state)
            variables = [*state, *(unknowns.input(control) for _ in system.inputs)]
            terms = [*system.transport_forms(now, variables, tests)]
            terms += [-load for load in unknowns.loads(control, tests, now)]
            reaction = list(system.reaction_forms(now, variables, tests))
            terms += [] if is_split else reaction
            if tableau.a[i][i]:
                rate, is_last = 1 / (tableau.diagonal * length), i + 1 == tableau.stages
                hooks = {"adj_cb": partial(on_adjoint, n)} if on_adjoint and is_last else {}
                change = Number(rate) * fd.dot(state - base, tests) * measure
                solved(state, sum(terms, change), n, **hooks)
                implicit += [] if is_last else [summed([rate, -rate], [state, base])]
            else:
                implicit.append(slope_of(terms, n))
            explicit += [slope_of(reaction, n)] if is_split else []
            record.append(state)
        if is_split:
            weights = length * (np.array(tableau.b) - [*tableau.explicit[-1], 0])
            state = summed([1.0, *weights.tolist()], [state, *explicit])
        yield [*record, summed(tableau.middle, record), state] if tableau.explicit else record


def record_stock_tape(
    discrete: Discrete, control: ndarray, on_step: OnSweep = lambda *_: None
) -> pyadjoint.ReducedFunctional:
    """A ReducedFunctional of each step's coefficients in turn, for the smooth cost."""
    if discrete.dynamics.is_split:  # to learn whether it stays so
        Horizon(discrete, is_reversed=False).solve(control)
    unknowns, time, terms, given = discrete.unknowns, discrete.time, discrete.cost, discrete.natural
    steps, intervals = discrete.steps, max(given.intervals, given.final_interval or 0)
    without, tracked = steps.before(intervals), steps.before(given.intervals)
    natural, total = [], without + steps.count
    with pyadjoint.stop_annotating():
        for stages in _steps(
            discrete, [unknowns.coefficients(np.zeros(unknowns.size))] * intervals
        ):
            natural.append(stages)
            if len(natural) > 1:
                on_step(len(natural) - 1, total)

    def target(n: int, stage: int) -> fd.Function | None:
        if n <= tracked:
            return natural[n][stage]
        return natural[tracked][-1] if given.is_held else None

    def assembled(some: list[Term], now: float, state: Expr, aim: Expr | None) -> float:
        forms = [form for term in some for form in term.forms(now, state, aim)]
        return fd.assemble(sum(forms)) if forms else 0.0

    coefficients = [unknowns.coefficients(row.copy()) for row in control]
    omega = Number(terms.omega)
    with private_tape() as tape:
        controls = [pyadjoint.Control(function) for step in coefficients for function in step]
        cost = 0.0
        for own in coefficients:
            cost += time.step * fd.assemble(unknowns.tikhonov(omega, own))
        sweep = _steps(
            discrete, coefficients, lambda n, _: on_step(steps.count + 1 - n, steps.count)
        )
        for n, stages in islice(enumerate(sweep), 1, None):
            for stage, (now, share) in enumerate(
                zip(steps.times[n - 1], steps.tableau.quadrature, strict=True)
            ):
                if weight := steps.lengths[n - 1] * share:
                    cost += weight * assembled(terms.running, now, stages[stage], target(n, stage))
            on_step(without + n, total)
        aim = (
            None
            if given.final_interval is None
            else natural[steps.before(given.final_interval)][-1]
        )
        cost += assembled(terms.final, time.end, stages[-1], aim)
        return pyadjoint.ReducedFunctional(cost, controls, tape=tape)


def stock_functional(
    discrete: Discrete, control: ndarray, on_step: OnSweep = lambda *_: None
) -> TapedFunctional:
    unknowns, reduced = discrete.unknowns, record_stock_tape(discrete, control, on_step)
    return TapedFunctional(reduced, unknowns.coefficients, discrete.time.step * unknowns.weights)
