import firedrake as fd
import numpy as np
import pytest
from helpers import MESHES, as_discrete, system_of

import fhn_firedrake as fhn
from fhn_firedrake.errors import InputError
from fhn_firedrake.meshes.reading import read_mesh

FORMATS = sorted(path.name for path in MESHES.glob("vessel-*.msh"))
SMALL = {"time.end": 0.2, "time.scheme": "backward-euler", "control.region": None}
SMALL |= {"initial.y": "exp(-(x1 - 2)^2)"}


def load(name, **settings):
    return as_discrete("stenosis", SMALL | {"domain.mesh": MESHES / name} | settings)


@pytest.mark.two_ranks
@pytest.mark.parametrize("name", FORMATS)
def test_every_format_has_the_same_groups(name):
    problem = load(
        name, **{"control.region": "Dosing Zone", "control.sparsity": 0, "dirichlet.14.z": 0}
    )
    one = fd.Constant(1)
    lengths = [
        fd.assemble(one * fd.ds(side, domain=problem.model.mesh)) for side in (11, 12, 13, 14)
    ]
    assert lengths == pytest.approx([1, 1, 8, 4])
    assert sorted(problem.model.dirichlet) == [11, 14]
    assert fd.assemble(one * fd.dx(22, domain=problem.model.mesh)) == pytest.approx(2)
    result = fhn.optimize(problem)
    x1, _ = fd.SpatialCoordinate(result.mesh)
    doses = [
        fd.assemble(fd.conditional(side, result.control[1], 0) * fd.dx) for side in (x1 < 2, x1 > 2)
    ]
    assert doses[0] == 0 > doses[1]


@pytest.mark.two_ranks
@pytest.mark.slow
def test_stokes_flow_in_a_duct_with_unmarked_walls():
    problem = load("duct.msh")
    operators, mesh = system_of(problem.model).transports, problem.model.mesh
    flux = fd.dot(operators.velocity, fd.FacetNormal(mesh))
    inflow, outflow = (fd.assemble(flux * fd.ds(side)) for side in (1, 2))
    # In a square duct the mean speed is the largest over 2.096.
    assert [-inflow, outflow] == pytest.approx([4 / 2.096] * 2, rel=0.1)
    assert -inflow == pytest.approx(outflow, rel=1e-9) and operators.od_is_exact


def test_an_unknown_side_lists_the_known():
    with pytest.raises(InputError, match=r"Inlet \(11\), outlet \(12\), wall \(13\), 14"):
        load(FORMATS[0], **{"dirichlet.left.y": 0})


@pytest.mark.parametrize("name", FORMATS)
def test_a_file_cut_short_anywhere_is_refused(name, tmp_path):
    raw = (MESHES / name).read_bytes()
    for length in range(0, len(raw) - 2, 97):
        (tmp_path / name).write_bytes(raw[:length])
        with pytest.raises(InputError, match="truncated|empty"):
            read_mesh(tmp_path / name)


@pytest.mark.parametrize("name", ["vessel-2.2-text.msh", "vessel-4.1-text.msh"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_text_mesh_as_people_save_it(name, encoding, tmp_path):
    text = (MESHES / name).read_text().replace("wall", "paroi é").replace("\n", " \r\n\r\n")
    (tmp_path / name).write_bytes(text.encode(encoding))
    found, clean = read_mesh(tmp_path / name), read_mesh(MESHES / name)
    assert np.array_equal(found.points[found.cells], clean.points[clean.cells])
    assert found.side_names[13] == "paroi é"
