"""`fhn mesh`, which needs no Firedrake. Nothing here is collective."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from ..cases.case import bundled_cases, read_case
from ..cases.domain import file_domain
from ..errors import InputError
from ..meshes.checking import MeshFile
from ..meshes.editing import with_checked_links
from ..meshes.reading import read_mesh
from ..meshes.survey import Survey
from ..runs.folder import check_writable
from .console import Console


def _read(source: str) -> tuple[MeshFile, str]:
    """With the unit of its lengths, if a case gives one."""
    path = Path(source).expanduser()
    is_bundled = not path.exists() and source.lower() in bundled_cases()
    if not (is_bundled or path.suffix.lower() == ".toml" or (path / "case.toml").is_file()):
        return with_checked_links(read_mesh(path, "the mesh")), ""
    data = read_case(source).data
    if "mesh" not in data["domain"]:
        raise InputError(f"{source} has an interval or a rectangle, and no mesh from a file")
    mesh = file_domain(data)
    unshown = ["this is the mesh before domain.refined, which accuracy.png shows"]
    notes = mesh.notes + unshown * ("refined" in data["domain"])
    return replace(mesh, notes=notes), data.get("units", {}).get("x", "")


def show_mesh(options: Namespace, console: Console) -> None:
    name = Path(options.file).name
    folder = options.out or Path("results") / f"{name.partition('.')[0]}-mesh"
    if not options.no_plots:
        check_writable(folder)
    mesh, unit = _read(options.file)
    survey = Survey(mesh)
    console.say(f"{name}: {survey}")
    console.note(*mesh.notes, *filter(None, [mesh.no_groups]))
    if not options.no_plots:
        from ..plots.drawing import save_figure  # matplotlib is slow to import
        from ..plots.mesh import mesh_figure

        folder.mkdir(parents=True, exist_ok=True)
        save_figure(mesh_figure(survey, unit), folder / "mesh.png")
        console.say(f"wrote {folder / 'mesh.png'}")
    if mesh.flaw:
        raise InputError(f"the mesh {name!r} {mesh.flaw}")
