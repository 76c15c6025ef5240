"""Gmsh's meshes, with their named sides and regions and their periodic links."""

import re
from collections.abc import Iterator
from types import ModuleType

import numpy as np
from numpy import ndarray

from ...errors import InputError
from ...text import decode
from ..checking import renumbered_links
from ..grids import Block, Elements
from ..merging import ONE_PART
from .gmsh_files import DAMAGED, MshFile, merge, msh_file, session
from .sources import Source

VIEWS = "InterpolationScheme", "NodeData", "ElementData", "ElementNodeData"
_SAVE_ALL = (
    "no element is in the file's named groups, as format 2.2 drops them under Mesh.SaveAll;"
    " turn Mesh.SaveAll off, or save as 4.1"
)


def nodes_by_number(gmsh: ModuleType) -> tuple[ndarray, ndarray]:
    """Their numbers in order, and their points."""
    numbers, points, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    order = np.argsort(numbers)
    return numbers[order], points.reshape(-1, 3)[order]


def shape_of(gmsh: ModuleType, kind: int) -> str:
    return gmsh.model.mesh.getElementProperties(kind)[0].split()[0].lower()


def _is_whole(gmsh: ModuleType, file: MshFile) -> bool:
    try:
        return sum(map(len, gmsh.model.mesh.getElements()[1])) >= file.declared_elements()
    except (ValueError, IndexError):
        return False


def _is_one_part(gmsh: ModuleType, name: str) -> bool:
    model = gmsh.model
    entities = model.getEntities(model.getDimension())
    entities = [each for each in entities if len(model.mesh.getElementTypes(*each))]
    entities = [each for each in entities if not model.getType(*each).startswith("Ghost")]
    held = {part for entity in entities for part in model.getPartitions(*entity)}
    if model.getNumberOfPartitions() == 1:
        # Format 2 does not count the parts. The first has the numbers of the whole mesh's nodes.
        numbers = model.mesh.getNodes()[0]
        return bool(numbers.max() > len(numbers) or re.search(r"_0*1\.msh|\.msh_0*1", name))
    return len(held) < model.getNumberOfPartitions()


def _listed_links(body: bytes, dimension: int) -> Iterator[ndarray]:
    """Of format 2. Gmsh drops those of any side that is in no group, and so has no elements."""
    for entity in re.split(rb"(?m)^(?=\d+ +-?\d+ +-?\d+\s*$)", body)[1:]:
        if int(entity.split(maxsplit=1)[0]) == dimension:
            yield np.array(re.findall(rb"(?m)^(\d+) +(\d+)\s*$", entity), dtype=np.uint64)


def _links(gmsh: ModuleType, file: MshFile, numbers: ndarray) -> list[ndarray]:
    """Between sides. Those between points, or the curves of a solid, only guide the meshing."""
    model, dimension = gmsh.model, gmsh.model.getDimension() - 1
    links = _listed_links(file.body("Periodic"), dimension)
    if file.version >= 4:
        sides = model.getEntities(dimension) if file.body("Periodic") else []
        links = (np.column_stack(model.mesh.getPeriodicNodes(*side)[1:3]) for side in sides)
    return renumbered_links([pairs for pairs in links if len(pairs)], numbers)


def _load(gmsh: ModuleType, file: MshFile) -> None:
    gmsh.clear()
    merge(gmsh, file.raw("PhysicalNames", *VIEWS, *["Periodic"] * (file.version < 4)))


def elements(source: Source) -> Elements:
    with session() as gmsh:
        model, file = gmsh.model, msh_file(gmsh, source.raw)
        if not (file.body("Nodes") or file.body("ParametricNodes")) or not file.body("Elements"):
            raise InputError("is truncated or empty: it lacks its nodes or its elements")
        # In format 2 each element names its own group. Gmsh would give that group to all elements
        # with the same elementary tag, which other programs leave at 0. So the tags are swapped.
        gmsh.option.setNumber("Mesh.SwitchElementTags", by_element := file.version < 4)
        _load(gmsh, file)
        if by_element and not _is_whole(gmsh, file):
            _load(gmsh, file.renumbered(gmsh))
        flaw = ONE_PART if _is_one_part(gmsh, source.path.name) else None
        if not (flaw or _is_whole(gmsh, file)):
            raise InputError(DAMAGED)
        (numbers, points), blocks = nodes_by_number(gmsh), []
        links = _links(gmsh, file, numbers)
        if model.getNumberOfPartitions():
            model.mesh.unpartition()
        for dimension, tag in model.getEntities():
            tags = [tag] if by_element else model.getPhysicalGroupsForEntity(dimension, tag)
            groups = [abs(int(each)) for each in tags if each]
            for kind, own, nodes in zip(*model.mesh.getElements(dimension, tag), strict=True):
                rows = np.searchsorted(numbers, nodes).reshape(len(own), -1)
                blocks.append(Block(dimension, shape_of(gmsh, kind), groups, rows))
    # Gmsh's own list would lose a name that two groups share, and any that is not UTF-8.
    listed = re.findall(r'(?m)^(\d)\s+(\d+)\s+"(.*)"', decode(file.body("PhysicalNames")))
    names = {(int(dimension), int(number)): name for dimension, number, name in listed}
    no_groups = _SAVE_ALL if names and not any(block.groups for block in blocks) else None
    return Elements(points, blocks, names, no_groups=no_groups, links=links, flaw=flaw)
