"""What a Firedrake user passes is honoured, or refused with a ValueError."""

import math
from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from helpers import as_discrete, excited, read_json, tuned

import fhn_firedrake as fhn


def cost(**model):
    return fhn.simulate(excited(**model)).cost


def on_mesh(mesh, **model):
    problem = excited(**model)
    return replace(problem, model=replace(problem.model, mesh=mesh))


def swallowing(t):
    try:
        return math.sin(t)
    except Exception:
        return 0


@pytest.mark.parametrize(
    "function",
    [
        lambda t: math.sin(2 * t),
        lambda t: np.sin(t),
        lambda t: fd.sin(t) * math.cos(t),
        lambda t: 1 if float(t) > 0.2 else 0,
        lambda t: 1 if t > 0.2 else 0,
        lambda t: 0 if t == 0 else 1,
        lambda t: min(t, 1),
        lambda t: t % 1,
        lambda t: fd.Constant(t),
        lambda t: t.values()[0],
        lambda t: np.interp(t, [0, 1], [0, 1]),
        lambda x, t: x,
        swallowing,
    ],
)
def test_a_function_of_t_that_does_not_use_ufl(function):
    with pytest.raises(ValueError, match="use UFL's sin"):
        cost(dirichlet={1: {"y": function}})
    with pytest.raises(ValueError, match="use UFL's sin"):
        fhn.simulate(excited(), function)


def test_a_function_of_t_that_does():
    found = cost(source={"y": lambda t: fd.conditional(t > 0.2, t * t + np.float64(2) * t, 0)})
    assert found == pytest.approx(cost(source={"y": "where(t > 0.2, t^2 + 2*t, 0)"}), rel=1e-12)
    assert cost(source={"y": lambda t: np.float32(0.5)}) == pytest.approx(cost(source={"y": 0.5}))


@pytest.mark.parametrize("snapshots", [None, 2])
def test_constants_count_as_they_were_at_the_call(snapshots):
    size = fd.Constant(1.0)
    data = {"source": {"y": lambda t: size * t}, "dirichlet": {1: {"y": size}}}
    problem = excited(snapshots=snapshots, velocity=[size, 0], **data)
    before, reduced = fhn.simulate(problem).cost, fhn.reduced_functional(problem)
    size.assign(2)
    assert reduced([each.control for each in reduced.controls]) == pytest.approx(before, rel=1e-9)
    data = {"source": {"y": "2 * t"}, "dirichlet": {1: {"y": 2}}}
    assert fhn.simulate(problem).cost == pytest.approx(cost(velocity=[2, 0], **data), rel=1e-9)


@pytest.mark.two_ranks
@pytest.mark.parametrize("variant", ["spectral", "equispaced"])
def test_discontinuous_coordinates(variant, shared_path):
    plain = fd.RectangleMesh(6, 2, 6, 2)
    space = fd.VectorFunctionSpace(plain, "DG", 1, variant=variant)
    other = fd.Mesh(fd.Function(space).interpolate(fd.SpatialCoordinate(plain)))
    problems = [on_mesh(mesh, initial={"y": fhn.Strip(1.2, 1.4)}) for mesh in (plain, other)]
    results = [fhn.simulate(problem, "x1 * x2 / 9") for problem in problems]
    assert results[1].cost == pytest.approx(results[0].cost, rel=1e-9)
    again = fhn.simulate(problems[0], results[1].save(shared_path / "run", plots=False))
    assert again.cost == pytest.approx(results[0].cost, rel=1e-9)


@pytest.mark.two_ranks
def test_a_folded_mesh_is_refused():
    mesh = fd.RectangleMesh(6, 2, 6, 2)
    mesh.coordinates.dat.data[:, 0] = abs(mesh.coordinates.dat.data_ro[:, 0] - 2)
    with pytest.raises(ValueError, match="folded"):
        fhn.simulate(on_mesh(mesh))


@pytest.mark.two_ranks
def test_the_functional_refuses_another_space_and_a_moved_mesh():
    problem = excited(steps=2)
    reduced, mesh = fhn.reduced_functional(problem), problem.model.mesh
    own, before = [each.copy_data() for each in reduced.controls], float(reduced.functional)
    elsewhere = fd.FunctionSpace(fd.RectangleMesh(6, 2, 3, 1), own[0].ufl_element())
    for space in (fd.FunctionSpace(mesh, "DG", 1), fd.FunctionSpace(mesh, "CG", 1), elsewhere):
        for ask in (reduced.hessian, reduced.tlm, reduced):
            with pytest.raises(ValueError, match="own space"):
                ask([fd.Function(space)] * 2)
        assert reduced(own) == pytest.approx(before)
    mesh.coordinates.dat.data[:] *= 2
    with pytest.raises(ValueError, match="moved"):
        reduced(own)


def test_functions_in_other_spaces_and_on_other_meshes():
    problem = excited(steps=2)
    mesh, other = problem.model.mesh, fd.RectangleMesh(3, 5, 6, 2)

    def x1_in(space):
        return fd.Function(space).interpolate(fd.SpatialCoordinate(space.mesh())[0])

    ours = [fd.FunctionSpace(each, "DG", 1, variant="equispaced") for each in (mesh, other)]
    expected = fhn.simulate(problem, "x1").cost
    mixed = fd.Function(fd.FunctionSpace(mesh, "CG", 2) * ours[0])
    mixed.sub(0).assign(x1_in(fd.FunctionSpace(mesh, "CG", 2)))
    for control in (
        list(map(x1_in, ours)),
        [x1_in(fd.FunctionSpace(each, "DG", 1)) for each in (mesh, other)],
        [mixed.sub(0), fd.split(mixed)[0]],
    ):
        assert fhn.simulate(problem, control).cost == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    "field",
    [
        lambda space: fd.Function(space).assign(np.nan),
        lambda space: fd.Cofunction(space.dual()),
        lambda space: fd.TestFunction(space),
        lambda space: fd.Function(fd.FunctionSpace(fd.UnitCubeMesh(1, 1, 1), "CG", 1)),
        lambda space: fd.Function(fd.VectorFunctionSpace(space.mesh(), "CG", 1)),
        lambda space: np.zeros(space.dim()),
        lambda space: None,
    ],
)
def test_what_is_no_control(field):
    problem = excited(steps=2)
    space = fd.FunctionSpace(problem.model.mesh, "DG", 1, variant="equispaced")
    with pytest.raises(ValueError, match="the control"):
        fhn.simulate(problem, [field(space)] * 2)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: fhn.Bounds(region=2.0), "control.region"),
        (lambda: fhn.Bounds(region="2"), "control.region"),
        (lambda: fhn.Objective(tracking=1), "tracking"),
        (lambda: fhn.Model(None, dirichlet=[1]), "dirichlet"),
        (lambda: fhn.Model(None, c1=[1]), "model.c1"),
        (lambda: replace(excited(), time=(1, 0.1)), "time"),
        (lambda: fhn.optimize("spacetime"), "the problem"),
        (lambda: cost(dirichlet={"on_boundary": {"y": 0}}), "no side"),
        (
            lambda: fhn.simulate(replace(excited(), bounds=fhn.Bounds(region=lambda t: t))),
            "control.region",
        ),
        (lambda: fhn.simulate(on_mesh(fd.ExtrudedMesh(fd.UnitSquareMesh(1, 1), 1))), "extruded"),
    ],
)
def test_other_things_of_the_wrong_kind(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def test_numpy_scalars_give_what_pythons_do(tmp_path):
    def solved(real, whole):
        settings = {"domain.h": real(2.5), "time.step": real(0.25), "model.c1": whole(9)}
        settings |= {"flow.velocity": np.array([3, 0]), "optimizer.max_iterations": whole(3)}
        problem = as_discrete("spacetime", settings)
        fhn.mpc(problem, horizon=whole(2)).save(tmp_path / "mpc", plots=False)
        model = replace(problem.model, d_y=real(0.75), dirichlet={whole(1): {"y": real(0.5)}})
        time = fhn.TimeGrid(real(1), real(0.25), "sdirk2", whole(2))
        problem = fhn.ControlProblem(model, fhn.Objective(fhn.Misfit(), tikhonov=real(1)), time)
        result = fhn.optimize(tuned(problem, tolerance=real(2**-9)), start=real(0.5))
        certificate = fhn.certify(result, refine=whole(0), max_hessian_actions=whole(1))
        return read_json(certificate.save(result.save(tmp_path / "run", plots=False)))["cost"]

    assert solved(np.float32, np.int64) == solved(float, int)


def test_pyadjoints_optimisers_need_no_further_import(run):
    script = """
import fhn_firedrake as fhn, firedrake as fd, pyadjoint
model = fhn.Model(fd.UnitSquareMesh(1, 1), c1=0, epsilon=0)
objective = fhn.Objective(terminal=fhn.Misfit(y=1, weight_z=0), tikhonov=1)
def made():
    return fhn.reduced_functional(fhn.ControlProblem(model, objective, fhn.TimeGrid(1, 0.5)))
for method in ("Newton-CG", "L-BFGS-B", "CG", "TNC", "SLSQP"):
    print(float(made()(list(pyadjoint.minimize(made(), method=method, options={"disp": False})))))
for kind in ("nls", "lmvm"):
    solver = pyadjoint.TAOSolver(pyadjoint.MinimizationProblem(made()), {"tao_type": kind})
    print(float(made()(list(solver.solve()))))
"""
    # (u - 1)^2 / 2 + u^2 / 2 is least at u = 1/2.
    assert list(map(float, run("-c", script).stdout.split())) == pytest.approx([0.25] * 7, rel=1e-4)
