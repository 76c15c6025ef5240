"""Any number of ranks gives one rank's results, and shares one rank's errors."""

import time
from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from helpers import as_discrete, excited, functional, tuned, wavy
from mesh_files import channel

import fhn_firedrake as fhn
from fhn_firedrake.meshes.arrays import MeshArrays
from fhn_firedrake.meshes.plex import build_mesh
from fhn_firedrake.parallel import kept_on_root, on_all

pytestmark = pytest.mark.two_ranks
WORLD, COMMS = fd.COMM_WORLD, (fd.COMM_SELF, fd.COMM_WORLD)
LONG = {"domain.h": 1, "domain.height": 2, "domain.length": 120, "time.end": 0.5}


def figures(problem):
    found = []
    for name in ("od", "do"):
        ours, space = functional(problem, name)
        control = wavy(ours.horizon.discrete, 0)
        found += [ours.value(control), space.norm(ours.gradient())]
    return [*found, space.norm(ours.hessian_action(control))]


def assert_same_on_any_ranks(case, settings):
    alone, together = (figures(as_discrete(case, settings, comm=comm)) for comm in COMMS)
    assert together == pytest.approx(alone, rel=2e-9)


@pytest.mark.parametrize("v_max", [64, -64])
@pytest.mark.parametrize("d", [0, 1e-3, 1e3])
def test_a_channel_much_longer_than_the_overlap(v_max, d):
    settings = {"flow.v_max": v_max, "model.d_y": d, "model.d_z": d, "dirichlet.outlet.y": 0.1}
    assert_same_on_any_ranks("spacetime", LONG | settings)


def test_steps_with_several_solutions():
    stiff = {"model.c1": 60, "time.step": 0.25, "initial.y": "0.3 + 0.2 * sin(x1)", "flow.v_max": 1}
    assert_same_on_any_ranks("spacetime", LONG | stiff)


def test_a_rank_with_no_cells(shared_path):
    def solved(comm):
        problem = excited(steps=2)
        triangle = MeshArrays(np.array([[0.0, 0], [1, 0], [0, 1]]), np.array([[0, 1, 2]]), {}, {})
        mesh = build_mesh(triangle if comm.rank == 0 else None, comm)
        model = replace(problem.model, mesh=mesh, velocity=[1, 0], dirichlet={})
        return fhn.optimize(replace(problem, model=model, bounds=fhn.Bounds(-1, "x1", "x1 < 2")))

    alone, together = map(solved, COMMS)
    assert together.cost == pytest.approx(alone.cost, rel=1e-7)
    assert fhn.certify(together).delta_all == pytest.approx(fhn.certify(alone).delta_all, rel=1e-3)
    folder = together.save(shared_path / "run")
    together.plot(folder, paraview=True)
    for comm in COMMS:
        loaded = fhn.load_result(folder, comm=comm)
        assert fd.norm(loaded.y[-1]) == pytest.approx(fd.norm(together.y[-1]))


def test_actuators_are_counted_once_also_by_a_rank_that_has_none_of_them(shared_path):
    actuators = {"drip": {"side": "inlet"}, "patch": {"shape": {"strip": [1.5, 3]}}}
    settings = LONG | {"actuators": actuators, "control.sparse_in": "space"}
    settings |= {"control.sparsity": 1e-3, "control.tikhonov": 0.1, "optimizer.tolerance": 1e-7}
    alone, together = (
        fhn.optimize(as_discrete("spacetime", settings, comm=comm)) for comm in COMMS
    )
    assert together.summary["cost_parts"] == pytest.approx(alone.summary["cost_parts"], rel=1e-5)
    folder = together.save(shared_path / "run")
    for control in (folder, folder / "actuators.csv"):
        assert fhn.simulate(together.problem, control).cost == pytest.approx(alone.cost, rel=1e-8)


def test_stokes_flow_when_each_opening_is_on_another_rank(shared_path):
    kept_on_root(WORLD, lambda: channel(shared_path / "m.msh", (12, 2), (12, 1)))
    settings = {"domain.mesh": shared_path / "m.msh", "time.end": 0.2, "control.region": None}
    assert_same_on_any_ranks("stenosis", settings | {"flow.stokes.outlet": ["upper", "lower"]})


def test_the_eigensolver_starts_from_one_vector_on_any_ranks():
    def delta(comm, sharp):
        problem = as_discrete("spacetime", {"domain.h": 2.5, "time.step": 0.5}, comm=comm)
        result = fhn.simulate(problem, -0.1)
        return fhn.certify(result, max_hessian_actions=3 if sharp else 72, sharp=sharp).delta_all

    for sharp in (True, False):
        assert delta(WORLD, sharp) == pytest.approx(delta(fd.COMM_SELF, sharp), rel=1e-7)


@pytest.mark.parametrize(
    "call",
    [
        fhn.optimize,
        lambda problem, callback: fhn.mpc(problem, horizon=2, callback=callback),
        lambda problem, callback: fhn.certify(fhn.simulate(problem), callback=callback),
        fhn.compare_gradients,
    ],
    ids=["optimize", "mpc", "certify", "compare_gradients"],
)
def test_what_a_callback_raises_is_raised_on_all_ranks(call):
    class Enough(BaseException):
        def __init__(self, *, unpicklable):
            super().__init__("enough")
            self.unpicklable = unpicklable

    def callback(_):
        raise Enough(unpicklable=lambda: None)

    with pytest.raises(Enough, match="enough"):
        call(excited(), callback=callback if WORLD.rank == 0 else None)


def test_an_error_on_the_last_rank_alone():
    def fail_on_last(t=0):
        return t / (WORLD.rank != WORLD.size - 1)

    with pytest.raises(ZeroDivisionError):
        on_all(WORLD, fail_on_last)
    with pytest.raises(ZeroDivisionError):
        fhn.simulate(excited(source={"y": lambda t: t + fail_on_last()}))


def test_an_option_that_only_some_ranks_use():
    options = {"pc_type": "telescope", "pc_telescope_reduction_factor": WORLD.size}
    options["telescope_pc_type"] = "lu"
    if WORLD.size > 1:
        found = fhn.simulate(tuned(excited(), petsc=options)).cost
        assert found == pytest.approx(fhn.simulate(excited()).cost, rel=1e-9)
    with pytest.raises(ValueError, match="no use for"):
        fhn.simulate(tuned(excited(), petsc=options | {"telescope_nonsense": 1}))


@pytest.fixture
def troubled_export(monkeypatch):
    """Lets the last rank do something just before it writes its part of the last time."""

    def arrange(trouble):
        write = fd.VTKFile._write_single_vtu

        def write_late(file, name, *fields):
            if WORLD.rank == WORLD.size - 1 and name.endswith("_2"):
                trouble()
            return write(file, name, *fields)

        monkeypatch.setattr(fd.VTKFile, "_write_single_vtu", write_late)
        return fhn.simulate(excited(steps=2))

    return arrange


def test_the_paraview_folder_is_renamed_only_when_all_have_written(troubled_export, shared_path):
    troubled_export(lambda: time.sleep(1)).plot(shared_path, paraview=True)
    assert len(list(shared_path.glob("paraview/solution/*.vtu"))) == 3 * WORLD.size


def test_a_failed_export_on_one_rank_fails_on_all(troubled_export, shared_path):
    with pytest.raises(IsADirectoryError):
        troubled_export(lambda: shared_path.write_text("")).plot(shared_path, paraview=True)
    WORLD.barrier()  # rank 0 tidies up
    assert not (shared_path / "paraview").exists()


@pytest.mark.skipif(WORLD.size == 1, reason="one rank needs no overlap")
def test_a_mesh_without_an_overlap_is_refused():
    none = {"overlap_type": (fd.DistributedMeshOverlapType.NONE, 0)}
    model = fhn.Model(fd.UnitSquareMesh(4, 4, distribution_parameters=none))
    with pytest.raises(ValueError, match="overlap"):
        fhn.simulate(replace(excited(), model=model))


def test_quadrature_on_tetrahedra_does_not_depend_on_the_order_of_their_corners():
    def found(comm):
        problem = excited(
            steps=1, velocity=["2 + sin(x1 * x2)", 0, 0], source={"y": "sin(x1 * x3)"}
        )
        model = replace(problem.model, mesh=fd.BoxMesh(2, 2, 2, 6, 2, 2, comm=comm))
        return fhn.simulate(replace(problem, model=model)).cost

    assert found(WORLD) == pytest.approx(found(fd.COMM_SELF), rel=1e-9)
