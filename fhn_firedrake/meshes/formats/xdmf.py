"""XDMF, by VTK's reader. It is handed one grid at a time, with the links in it followed."""

import copy
import re
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from urllib.parse import quote

import numpy as np
from lxml import etree
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

from ...errors import InputError
from ..grids import Grid, Moment, distinct_times, series
from .checkpoints import checkpoint_grid, stored_numbers
from .markup import Element, parsed
from .sources import Source, companion, refused_as
from .vtk import complaints_raised
from .vtk_grids import grids_of

_INCLUDE = "{http://www.w3.org/2001/XInclude}include"
_DEEPEST = 20  # references that lead to further ones
_ONE_POINT = """<Grid><Topology TopologyType="Polyvertex" NumberOfElements="1" NodesPerElement="1"/>
<Geometry GeometryType="XYZ"><DataItem Dimensions="1 3">0 0 0</DataItem></Geometry></Grid>"""


def _word(element: Element, *keys: str) -> str:
    return next(filter(None, map(element.get, keys)), "").lower()


def _document(path: Path) -> Element:
    root = parsed(path)
    for link in root.iter("{*}include"):
        link.tag = _INCLUDE  # writers differ in the namespace: DOLFINx has it with https
        if link.get("href") and not len(link):
            link.set("href", quote(str(companion(path, link.get("href")))))
    try:
        root.getroottree().xinclude()
    except etree.XIncludeError as error:
        raise InputError(f"is damaged: an include fails ({str(error)[:160]})") from None
    return root


def _resolved(element: Element, root: Element, depth: int = 0) -> Element:
    """A copy, with each reference replaced by what it points to."""
    if reference := element.get("Reference"):
        pointer = (element.text or "").strip() if reference.upper() == "XML" else reference
        try:
            targets = root.xpath(pointer) if depth < _DEEPEST else []
        except etree.XPathError:
            targets = []
        if not (isinstance(targets, list) and targets and etree.iselement(targets[0])):
            raise InputError(f"is damaged: it refers to {pointer!r:.80} in vain")
        return _resolved(targets[0], root, depth + 1)
    whole = etree.Element(element.tag, element.attrib)
    whole.text = element.text
    whole.extend(_resolved(child, root, depth) for child in element)
    return whole


def _mend_item(item: Element, path: Path, scratch: Path) -> None:
    """Spares an item VTK's defaults, which lose digits, and its trust in names and counts."""
    storage, text = _word(item, "Format"), (item.text or "").strip()
    kind, folder = _word(item, "NumberType", "DataType", "Type"), tempfile.mkdtemp(dir=scratch)
    if storage.startswith(("h", "binary")):
        name, inside = text.rpartition(":")[::2] if storage != "binary" else (text, "")
        # Under a plain name, since VTK misreads one with a colon or a space.
        target = companion(path, name.strip())
        (link := Path(folder, re.sub(r"[^\w.-]", "_", target.name))).symlink_to(target)
        item.text = f"{link}:{inside}" if inside else str(link)
    else:  # as a file, since VTK takes no text of over 10 MB
        numbers = stored_numbers(item, path)
        if len(numbers) != np.prod(list(map(int, item.get("Dimensions", "-1").split()))):
            raise InputError(
                f"is damaged or truncated: an item has {len(numbers)} numbers, and the dimensions"
                f" {item.get('Dimensions')!r:.40}"
            )
        is_whole = kind.endswith(("int", "short", "char"))
        item.text, kind = f"{folder}/numbers", "Int" if is_whole else "Float"
        numbers.astype(np.int64 if is_whole else float).tofile(item.text)
        item.attrib.update({"Format": "Binary", "NumberType": kind, "Endian": "Native"})
    if storage != "binary":
        item.set("Precision", "8")
    if kind == "uint" and item.get("Precision") == "8":  # VTK's has four bytes
        item.set("NumberType", "Int")


def _for_vtk(grid: Element) -> Element:
    """The mesh, and then its attributes as plain lists on a grid of one point. VTK would drop the
    vectors of a plane lattice, and those of a type that its own writer states."""
    domain = etree.SubElement(root := etree.Element("Xdmf"), "Domain")
    mesh, lists = etree.SubElement(domain, "Grid"), etree.fromstring(_ONE_POINT)
    domain.append(lists)
    for part in map(copy.deepcopy, grid):
        if part.tag == "Attribute" and _word(part, "Center") in ("", "node", "cell"):
            part.set("AttributeType", "Scalar")
            lists.append(part)
        elif part.tag in ("Topology", "Geometry") or _word(part, "Ghost") not in ("", "0"):
            mesh.append(part)
    topology = mesh.find("Topology")
    sizes = topology[0].get("Dimensions", "").split() if len(topology) else []
    if len(sizes) == 2 and int(sizes[1]) > 1:  # a row for each cell
        stated = _word(topology, "NumberOfElements", "Dimensions").split() or sizes
        if int(stated[0]) != int(sizes[0]):
            raise InputError(f"is damaged: a grid counts {stated[0]} cells, and lists {sizes[0]}")
        topology.attrib.update(dict.fromkeys(["NumberOfElements", "Dimensions"], sizes[0]))
    return root


def _by_vtk(grid: Element, path: Path) -> list[Grid]:
    with tempfile.TemporaryDirectory() as scratch, complaints_raised():
        for item in (root := _for_vtk(grid)).iter("DataItem"):
            if not len(item):
                _mend_item(item, path, Path(scratch))
        (file := Path(scratch, "grid.xdmf")).write_bytes(etree.tostring(root))
        (reader := vtkXdmfReader()).SetFileName(str(file))
        reader.Update()
    mesh, lists = map(reader.GetOutputDataObject(0).GetBlock, (0, 1))
    if mesh is None or lists is None:
        raise InputError("is damaged: VTK finds no mesh in one of its grids")
    for centre in (mesh.POINT, mesh.CELL):
        for index in range((arrays := lists.GetAttributes(centre)).GetNumberOfArrays()):
            mesh.GetAttributes(centre).AddArray(arrays.GetAbstractArray(index))
    found = list(grids_of(mesh))
    # VTK sets this kind in the y-z plane.
    if _word(grid.find("Topology"), "TopologyType", "Type") == "2dcorectmesh":
        return [replace(each, points=np.roll(each.points, -1, axis=1)) for each in found]
    return found


def _group_names(grid: Element) -> dict[tuple[int, int], str]:
    """As converters from Gmsh leave them."""
    texts = (part.text for part in grid.iter("Information") if "<map" in (part.text or ""))
    rows = (row for text in texts for row in etree.fromstring(text.strip()).iter("map"))
    return {(int(row.get("dim")), int(row.text)): row.get("key") for row in rows}


def _grids(given: Element, root: Element, path: Path) -> list[Grid]:
    grid = _resolved(given, root)
    for tag in ("Topology", "Geometry"):
        if grid.find(tag) is None:
            raise InputError(f"is damaged: a grid has no {tag}")
    with refused_as("is damaged: the sizes or numbers in it are not valid", etree.XMLSyntaxError):
        found = [replace(each, names=_group_names(grid)) for each in _by_vtk(grid, path)]
        functions = grid.findall("Attribute[@ItemType='FiniteElementFunction']")
        if found and functions:
            return found + [checkpoint_grid(found[0], each, path) for each in functions]
    return found


def _times(collection: Element, root: Element, path: Path) -> list[float]:
    """Of a series' grids: from the collection, or each one's own."""
    grids, common = collection.findall("Grid"), collection.find("Time")
    with refused_as("is damaged: the times of its series are not valid"):
        if common is not None and len(common):
            listed = stored_numbers(_resolved(common[0], root), path).ravel()
            if _word(common, "TimeType", "Type") == "hyperslab":
                listed = listed[0] + listed[1] * np.arange(len(grids))
            return listed[np.arange(len(grids))].tolist()
        own = [grid.find(".//Time[@Value]") for grid in grids]
        return [0.0 if time is None else float(time.get("Value")) for time in own]


def _parts(parent: Element, time: float | None, root: Element, path: Path) -> Iterator[Moment]:
    grids = parent.findall("Grid")
    is_series = _word(parent, "CollectionType") == "temporal"
    times = distinct_times(_times(parent, root, path)) if is_series else [time] * len(grids)
    for grid, own in zip(grids, times, strict=True):
        grid = _resolved(grid, root) if grid.get("Reference") else grid
        if grid.find("Grid") is not None:
            yield from _parts(grid, own, root, path)
        elif len(grid):
            yield Moment(own, partial(_grids, grid, root, path))


def moments(source: Source) -> list[Moment]:
    root = _document(source.path)
    domains = root.findall("Domain")
    return series([part for each in domains for part in _parts(each, None, root, source.path)])
