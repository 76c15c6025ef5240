import gc
import tracemalloc

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from helpers import SCHEMES, excited, functional, rows, wavy

import fhn_firedrake as fhn
from fhn_firedrake.errors import SolveError
from fhn_firedrake.functionals.stock import record_stock_tape, stock_functional
from fhn_firedrake.stepping.discrete import Discrete


def functions(discrete, seed, size=0.3):
    return [discrete.space.function(row) for row in wavy(discrete, seed, size)]


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("tape", [pytest.param("stock", marks=pytest.mark.slow), "fast"])
def test_taylor_orders(scheme, tape):
    problem = excited(scheme, steps=3)
    discrete = Discrete(problem)
    if tape == "stock":
        reduced = record_stock_tape(discrete, discrete.zero_control())
    else:
        reduced = fhn.reduced_functional(problem)
    found = pyadjoint.taylor_to_dict(reduced, functions(discrete, 0), functions(discrete, 1, 10))
    for order in range(3):
        assert found[f"R{order}"]["Rate"][-1] == pytest.approx(order + 1, abs=0.1)


@pytest.mark.two_ranks
@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_tapes_agree_when_replayed_at_a_new_control(scheme):
    fast, space = functional(excited(scheme, steps=3), "do")
    discrete = fast.horizon.discrete
    first, second, direction = (wavy(discrete, seed) for seed in range(3))
    stock = stock_functional(discrete, first)
    fast.value(first)
    fresh = fhn.simulate(discrete.problem, [discrete.space.function(row) for row in second]).cost
    assert [stock.value(second), fast.value(second)] == pytest.approx([fresh, fresh], rel=1e-9)
    for ask in (lambda f: f.gradient(), lambda f: f.hessian_action(direction)):
        expected = ask(stock)
        assert space.norm(ask(fast) - expected) < 1e-8 * space.norm(expected)
    mirrored = space.inner(fast.hessian_action(first), direction)
    assert mirrored == pytest.approx(space.inner(expected, first), rel=1e-7)


def test_the_tapes_agree_on_natural_targets():
    objective = fhn.Objective(fhn.Misfit(natural_until=0.2), fhn.Misfit(natural_at=0.1), 0.01)
    fast, _ = functional(excited(objective=objective), "do")
    control = wavy(fast.horizon.discrete, 0)
    stock = record_stock_tape(fast.horizon.discrete, control)
    assert fast.value(control) == pytest.approx(float(stock.functional), rel=1e-9)


def test_checks_leave_later_derivatives_unchanged():
    problem = excited()
    control, direction = (functions(Discrete(problem), seed) for seed in (0, 1))
    reduced = fhn.reduced_functional(problem, control)
    before = rows(reduced.derivative()), rows(reduced.hessian(direction))
    assert reduced.tlm(direction) == pytest.approx(np.vdot(before[0], rows(direction)), rel=1e-8)
    saved = reduced.tape.checkpoint_block_vars(reduced.controls)
    assert pyadjoint.taylor_test(reduced, control, direction) > 1.9
    reduced.tape.restore_block_vars(saved)  # without a replay
    assert rows(reduced.derivative()) == pytest.approx(before[0], abs=1e-10)
    assert rows(reduced.hessian(direction)) == pytest.approx(before[1], abs=1e-10)


def test_pyadjoints_optimiser_finds_our_optimum():
    problem = excited(steps=2, cells=(3, 1))
    reduced = fhn.reduced_functional(problem)
    optimum = pyadjoint.minimize(reduced, options={"ftol": 1e-12, "gtol": 1e-9})
    assert reduced(optimum) == pytest.approx(fhn.optimize(problem).cost, rel=1e-5)


def test_the_users_tape_is_untouched(tmp_path):
    problem, failing = excited(), excited(source={"y": 1e200})
    velocity = fd.Function(fd.VectorFunctionSpace(failing.model.mesh, "CG", 1))
    with pyadjoint.stop_annotating(), pyadjoint.set_working_tape() as tape:
        pyadjoint.continue_annotation()
        fhn.optimize(problem).save(tmp_path, plots=False)
        fhn.reduced_functional(problem).derivative()
        with pyadjoint.stop_annotating():
            discrete = Discrete(failing)
        for fail in (
            fhn.reduced_functional,
            lambda _: record_stock_tape(discrete, discrete.zero_control()),
        ):
            with pytest.raises(SolveError, match="at step 1"):
                fail(failing)
        assert pyadjoint.get_working_tape() is tape and pyadjoint.annotate_tape()
        assert not tape.get_blocks()
        velocity.assign(velocity * 2)
        assert len(tape.get_blocks()) == 1


@pytest.mark.two_ranks
def test_the_fast_tape_keeps_no_memory_from_earlier_controls():
    """On several ranks PETSc holds a dropped Function's values until all of them clean up. That
    must do without Python's collector, whose sweep takes longer than a small problem's gradient."""
    do, _ = functional(excited("sdirk2", cells=(48, 12)), "do")
    control, held = do.horizon.discrete.zero_control(), []
    do.value(control)
    gc.disable()
    sweeps = gc.get_stats()
    tracemalloc.start()
    try:
        for size in range(8):
            do.value(control + 0.01 * size)
            do.hessian_action(do.gradient())
            arrays = tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)
            traces = tracemalloc.take_snapshot().filter_traces([arrays]).traces
            held.append(sum(trace.size for trace in traces))
        assert gc.get_stats() == sweeps
    finally:
        tracemalloc.stop()
        gc.enable()
    assert held[-1] - held[2] < control.nbytes < held[2]
