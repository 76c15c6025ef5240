"""What a mesh's file says beyond its cells: which sides are one, and where the fibres run."""

import firedrake as fd
import numpy as np
import pytest
from helpers import system_of
from library_writers import gmsh_session, in_space
from mesh_files import box
from mesh_formats import write_flow

import fhn_firedrake as fhn
from fhn_firedrake.analyses.discretization_error import refined
from fhn_firedrake.meshes.editing import with_checked_links
from fhn_firedrake.meshes.reading import read_mesh
from fhn_firedrake.meshes.survey import Survey
from fhn_firedrake.parallel import on_root

# One long step. The middle third does not conduct, so only a link lets y reach the last third.
LINKED = """
time = { end = 1e7, step = 1e7, scheme = "backward-euler" }
kinetics.y = 0
model.d_y = "where(1 < x1 - lean * x2 < 2, 0, 1)"
initial.y = "x1 - lean * x2 < 1"
terminal.y = 0
parameters.lean = 0
"""


def strip(path, lean=0.0, size=0.4, is_named=True, is_turned=False, **options):
    """Three parallelograms in a row, whose far end is a copy of the near one."""
    with gmsh_session(**options) as gmsh:
        geo = gmsh.model.geo
        low, high = ([geo.addPoint(x + lean * y, y, 0, size) for x in range(4)] for y in (0, 1))
        rungs = list(map(geo.addLine, low, high))
        for i in range(3):
            rails = geo.addLine(low[i], low[i + 1]), geo.addLine(high[i], high[i + 1])
            geo.addPlaneSurface([geo.addCurveLoop([rails[0], rungs[i + 1], -rails[1], -rungs[i]])])
        geo.synchronize()
        gmsh.model.addPhysicalGroup(2, [1, 2, 3])
        if is_named:
            gmsh.model.addPhysicalGroup(1, [rungs[0]], 5, "inlet")
            gmsh.model.addPhysicalGroup(1, [rungs[3]], 6, "outlet")
        move = [[-1, 0, 0, 3], [0, -1, 0, 1]] if is_turned else [[1, 0, 0, 3], [0, 1, 0, 0]]
        gmsh.model.mesh.setPeriodic(
            1, rungs[3:], rungs[:1], np.vstack([move, np.eye(4)[2:]]).ravel()
        )
        gmsh.model.mesh.generate(2)
        gmsh.write(str(path))
    path.with_suffix(".toml").write_text(f"domain.mesh = '{path.name}'\n{LINKED}")
    return path.with_suffix(".toml")


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    "options",
    [
        {"Mesh_MshFileVersion": 2.2, "Mesh_RecombineAll": 1},
        {"Mesh_MshFileVersion": 4.1, "is_named": False, "Mesh_Binary": 1, "lean": 0.6},
    ],
)
def test_periodic_links_join_the_ends_unless_the_case_declines(options, shared_path):
    case = on_root(fd.COMM_WORLD, lambda: strip(shared_path / "m.msh", **options))
    settings = {"parameters.lean": options.get("lean", 0)}
    joined = fhn.simulate(fhn.load(case, settings))
    apart = fhn.simulate(fhn.load(case, settings | {"domain.periodic": []}))
    assert [joined.cost, apart.cost] == pytest.approx([2 * 0.5**2 / 2, 1 / 2], rel=1e-5)
    stored = fhn.load_result(joined.save(shared_path / "run", plots=False))
    assert fhn.simulate(stored.problem, stored).cost == pytest.approx(joined.cost)


def test_a_flow_on_a_seam_takes_the_value_of_its_first_side(tmp_path):
    flow = write_flow(tmp_path / "f.vtu", *box((2, 1), (3, 1)), lambda x1, _: (1 + x1, 0))
    problem = fhn.load(strip(tmp_path / "m.msh"), {"flow.velocity.file": flow})
    speeds = system_of(problem.model).transports.velocity.dat.data_ro[:, 0]
    assert speeds.min() == pytest.approx(1) and 3.5 < speeds.max() < 3.99


def test_links_that_cannot_serve_are_refused(tmp_path):
    case = strip(tmp_path / "m.msh")
    assert "periodic" in str(Survey(with_checked_links(read_mesh(tmp_path / "m.msh"))))
    assert fhn.simulate(refined(fhn.load(case), 1)).cost == pytest.approx(0.25, rel=1e-5)
    for settings, cause in [
        ({"dirichlet.inlet.y": 1}, r"'inlet' is joined to another .* domain.periodic = \[\]"),
        ({"sides.end": "x1 >= 3"}, "no facet .* joins periodic sides"),
        ({"domain.periodic": "x1"}, "has its own links"),
    ]:
        with pytest.raises(ValueError, match=cause):
            fhn.load(case, settings)
    with pytest.raises(ValueError, match="turn or mirror"):
        fhn.load(strip(tmp_path / "turned.msh", is_turned=True))


def slab(folder):
    """Its fibres turn with x1, from column to column of cells."""
    points, cells = box((4, 2), (4, 1), jitter=0.2)
    angles = np.floor(points[cells, 0].mean(axis=1)) / 2
    fibres = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles, np.ones((len(cells), 3))])
    np.savetxt(folder / "m.pts", in_space(points), header=str(len(points)), comments="")
    np.savetxt(folder / "m.lon", fibres, header="2", comments="", newline="\r\n")
    rows = np.column_stack([cells, 1 + (angles > 0.9)])
    np.savetxt(folder / "m.elem", rows, "Tr %d %d %d %d", header=str(len(cells)), comments="")
    case = "domain.mesh = 'm.elem'\nkinetics.y = 'fibre2'\n"
    case += "time = { end = 1, step = 1, scheme = 'backward-euler' }\n"
    (folder / "m.toml").write_text(f"{case}model.d_y = 0\ninitial.y = 'fibre1'\nterminal.y = 0")
    return folder / "m.toml"


@pytest.mark.two_ranks
def test_fibres_stay_with_their_cells(shared_path):
    case = on_root(fd.COMM_WORLD, lambda: slab(shared_path))
    by_column = (np.cos(np.arange(4) / 2) + np.sin(np.arange(4) / 2)) ** 2 / 2
    result = fhn.simulate(problem := fhn.load(case))
    stored = fhn.load_result(result.save(shared_path / "run", plots=False)).problem
    for each in (problem, refined(problem, 1), stored):
        assert fhn.simulate(each).cost == pytest.approx(by_column.sum())
    part = fhn.load(case, {"domain.cells": 2, "domain.scale": 2})
    assert fhn.simulate(part).cost == pytest.approx(4 * by_column[2:].sum())


def test_fibres_that_are_missing_are_named(tmp_path):
    case = slab(tmp_path)
    (tmp_path / "m.lon").write_text("1\n1 0 0\n")
    with pytest.raises(ValueError, match="'m.lon', there are 1 fibres for 16 elements"):
        fhn.load(case)
    (tmp_path / "m.lon").unlink()
    with pytest.raises(ValueError, match="uses fibre2, but the mesh has no fibres"):
        fhn.simulate(fhn.load(case))
    named = fhn.load(case, {"parameters": {"fibre1": 1, "fibre2": 2}})
    assert fhn.simulate(named).cost == pytest.approx(4 * 3**2 / 2)
    (tmp_path / "m.pts").unlink()
    with pytest.raises(ValueError, match="companion file 'm.pts'"):
        fhn.load(case)
