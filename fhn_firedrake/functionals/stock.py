"""The same forms through Firedrake's own solver and annotation: the independent witness.

It shares only the projected data with the time stepper, and computes natural targets itself.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice

import firedrake as fd
import numpy as np
import pyadjoint
from numpy import ndarray
from ufl.classes import Expr

from ..errors import SolveError
from ..forms.measures import dx
from ..forms.nodes import Number
from ..linear.ksp import MUMPS
from ..objective.protocol import Term
from ..stepping.discrete import Discrete
from .do import TapedFunctional
from .tapes import private_tape

_NEWTON = MUMPS | {"snes_rtol": 1e-12, "snes_stol": 1e-12, "snes_linesearch_type": "bt"}
# Is told how many steps of a sweep, forward or back, are done, and of how many.
OnSweep = Callable[[int, int], object]


def _steps(
    discrete: Discrete,
    controls: Sequence[list[fd.Function]],
    on_adjoint: Callable[[int, fd.Function], object] | None = None,
) -> Iterator[list[fd.Function]]:
    """The initial state as a step's stages, and then those of each step. On a tape, `on_adjoint`
    gets each step's number and adjoint."""
    system, unknowns = discrete.system, discrete.unknowns
    space, time = discrete.space, discrete.time
    # Not a mixed space, which would be split, with kernels to compile for each block.
    species = len(system.species)
    functions = fd.VectorFunctionSpace(space.mesh, space.functions.ufl_element(), dim=species)
    state, nothing = fd.Function(functions), fd.Function(functions)
    tests = fd.TestFunction(functions)
    state.dat.data_wo[:] = system.initial[:species].T.reshape(state.dat.data_ro.shape)
    rate = Number(1 / (time.tableau.diagonal * time.step))
    yield [state] * time.tableau.stages
    for n, control in enumerate(controls, start=1):
        known = [state]
        for now, weights in zip(time.stage_times(n), time.tableau.bases, strict=True):
            # Of one shape in every stage, so that one form is compiled for all.
            padding = [(0.0, nothing)] * (time.tableau.stages - len(known))
            terms = [*zip(weights, known, strict=True), *padding]
            base = sum(Number(weight) * each for weight, each in terms)
            state = fd.Function(functions).assign(state)
            variables = [*state, *(unknowns.input(control) for _ in system.inputs)]
            residual = rate * fd.dot(state - base, tests) * dx(space.mesh)
            residual += sum(system.forms(now, variables, tests))
            residual -= sum(unknowns.loads(control, tests, now))
            hooks = {"adj_cb": partial(on_adjoint, n)} if on_adjoint and len(known) == 1 else {}
            try:
                fd.solve(residual == 0, state, solver_parameters=_NEWTON, **hooks)
            except fd.ConvergenceError:
                raise SolveError(f"Firedrake's own solver failed at step {n}") from None
            known.append(state)
        yield known[1:]


def record_stock_tape(
    discrete: Discrete, control: ndarray, on_step: OnSweep = lambda *_: None
) -> pyadjoint.ReducedFunctional:
    """A ReducedFunctional of each step's coefficients in turn, for the smooth cost."""
    unknowns, time, terms, given = discrete.unknowns, discrete.time, discrete.cost, discrete.natural
    without = max(given.steps, given.final_step or 0)
    natural, total = [], without + len(control)
    with pyadjoint.stop_annotating():
        for stages in _steps(discrete, [unknowns.coefficients(np.zeros(unknowns.size))] * without):
            natural.append(stages)
            if len(natural) > 1:
                on_step(len(natural) - 1, total)

    def target(n: int, stage: int) -> fd.Function | None:
        if n <= given.steps:
            return natural[n][stage]
        return natural[given.steps][-1] if given.is_held else None

    def assembled(some: list[Term], now: float, state: Expr, aim: Expr | None) -> float:
        forms = [form for term in some for form in term.forms(now, state, aim)]
        return fd.assemble(sum(forms)) if forms else 0.0

    coefficients = [unknowns.coefficients(row.copy()) for row in control]
    omega = Number(terms.omega)
    with private_tape() as tape:
        controls = [pyadjoint.Control(function) for step in coefficients for function in step]
        cost = 0.0
        sweep = _steps(discrete, coefficients, lambda n, _: on_step(time.steps + 1 - n, time.steps))
        for n, stages in islice(enumerate(sweep), 1, None):
            cost += time.step * fd.assemble(unknowns.tikhonov(omega, coefficients[n - 1]))
            for stage, share in enumerate(time.tableau.b):
                now, aim = time.stage_time(n, stage), target(n, stage)
                cost += time.step * share * assembled(terms.running, now, stages[stage], aim)
            on_step(without + n, total)
        aim = None if given.final_step is None else natural[given.final_step][-1]
        cost += assembled(terms.final, time.end, stages[-1], aim)
        return pyadjoint.ReducedFunctional(cost, controls, tape=tape)


def stock_functional(
    discrete: Discrete, control: ndarray, on_step: OnSweep = lambda *_: None
) -> TapedFunctional:
    unknowns, reduced = discrete.unknowns, record_stock_tape(discrete, control, on_step)
    return TapedFunctional(reduced, unknowns.coefficients, discrete.time.step * unknowns.weights)
