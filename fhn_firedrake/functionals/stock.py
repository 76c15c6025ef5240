"""The same forms through Firedrake's own solver and annotation: the independent witness.

It shares only the projected data with the time stepper, and computes natural targets itself.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import firedrake as fd
import numpy as np
import pyadjoint
from numpy import ndarray

from ..errors import SolveError
from ..forms.cost import misfit
from ..forms.numbers import Number
from ..forms.state import data_load, implicit_step
from ..linear.ksp import MUMPS
from ..stepping.discrete import Discrete
from .do import TapedFunctional
from .tapes import private_tape

_NEWTON = MUMPS | {"snes_rtol": 1e-12, "snes_stol": 1e-12, "snes_linesearch_type": "bt"}
# Is told how many steps of a sweep, forward or back, are done, and of how many.
OnSweep = Callable[[int, int], object]


def _as_pair(discrete: Discrete, pair: ndarray) -> fd.Function:
    """In a vector space. A mixed one would be split, with kernels to compile for each block."""
    space = discrete.space
    function = fd.Function(fd.VectorFunctionSpace(space.mesh, space.functions.ufl_element(), dim=2))
    function.dat.data_wo[:] = pair.T
    return function


def _steps(
    discrete: Discrete,
    controls: Sequence[list[fd.Function]],
    on_adjoint: Callable[[int, fd.Function], object] | None = None,
) -> Iterator[list[fd.Function]]:
    """The stages of each step. On a tape, `on_adjoint` gets each step's number and adjoint."""
    dynamics, operators, mesh = discrete.dynamics, discrete.operators, discrete.space.mesh
    state = _as_pair(discrete, dynamics.initial)
    tests, rate = fd.TestFunction(state.function_space()), Number(discrete.solvers.rate)
    kinetics, nothing = operators.reaction.kinetics, fd.Function(state.function_space())
    for n, control in enumerate(controls, start=1):
        known = [state]
        for stage, weights in enumerate(discrete.scheme.bases):
            time = discrete.time.stage_time(n, stage)
            # Of one shape in every stage, so that one form is compiled for all.
            terms = [*zip(weights, known, strict=True), *[(0.0, nothing)] * (stage == 0)]
            base = sum(Number(weight) * pair for weight, pair in terms)
            state = fd.Function(state.function_space()).assign(state)
            reactions = kinetics.reaction(state[0], state[1], Number(time))
            transports = operators.transports_at(time)
            residual = implicit_step(reactions, transports, rate, state, base, tests)
            residual -= discrete.actuation.load(control, tests[0], time)
            if dynamics.model.source:
                source = _as_pair(discrete, dynamics.source(time))
                residual -= sum(data_load(mesh, source[i], tests[i]) for i in range(2))
            for load in dynamics.boundary.forms(time, tests):
                residual -= load
            hooks = {"adj_cb": partial(on_adjoint, n)} if on_adjoint and stage == 0 else {}
            try:
                fd.solve(residual == 0, state, solver_parameters=_NEWTON, **hooks)
            except fd.ConvergenceError:
                raise SolveError(f"Firedrake's own solver failed at step {n}") from None
            known.append(state)
        yield known[1:]


def record_stock_tape(
    discrete: Discrete, control: ndarray, on_step: OnSweep = lambda *_: None
) -> pyadjoint.ReducedFunctional:
    """A ReducedFunctional of each step's unknowns in turn, for the smooth cost."""
    actuation, time, mesh = discrete.actuation, discrete.time, discrete.space.mesh
    tracking, terminal = discrete.tracking, discrete.terminal
    final_index = round((terminal.natural_at or 0) / time.step)
    no_control = [actuation.unknowns(np.zeros(actuation.size))] * max(
        discrete.natural_steps, final_index
    )
    natural, total = (
        [[_as_pair(discrete, discrete.dynamics.initial)]],
        len(no_control) + len(control),
    )
    with pyadjoint.stop_annotating():
        for stages in _steps(discrete, no_control):
            natural.append(stages)
            on_step(len(natural) - 1, total)
    if terminal.natural_at is None:
        final_target = _as_pair(discrete, discrete.final_target)
    else:
        final_target = natural[final_index][-1]

    def target(n: int, stage: int) -> fd.Function:
        if n <= discrete.natural_steps:
            return natural[n][stage]
        if tracking.then == "hold":
            return natural[discrete.natural_steps][-1]
        return _as_pair(discrete, discrete.given_target(time.stage_time(n, stage)))

    unknowns = [actuation.unknowns(row.copy()) for row in control]
    omega = Number(discrete.objective.tikhonov)
    with private_tape() as tape:
        controls = [pyadjoint.Control(function) for step in unknowns for function in step]
        cost = 0.0
        sweep = _steps(discrete, unknowns, lambda n, _: on_step(time.steps + 1 - n, time.steps))
        for n, stages in enumerate(sweep, start=1):
            cost += time.step * fd.assemble(actuation.tikhonov(omega, unknowns[n - 1]))
            for stage, share in enumerate(discrete.scheme.weights):
                weights = discrete.tracking_weights.expressions(time.stage_time(n, stage))
                form = misfit(mesh, weights, stages[stage], target(n, stage))
                cost += time.step * share * fd.assemble(form)
            on_step(len(no_control) + n, total)
        weights = discrete.terminal_weights.expressions(time.end)
        cost += fd.assemble(misfit(mesh, weights, stages[-1], final_target))
        return pyadjoint.ReducedFunctional(cost, controls, tape=tape)


def stock_functional(
    discrete: Discrete, control: ndarray, on_step: OnSweep = lambda *_: None
) -> TapedFunctional:
    actuation, reduced = discrete.actuation, record_stock_tape(discrete, control, on_step)
    return TapedFunctional(reduced, actuation.unknowns, discrete.time.step * actuation.weights)
