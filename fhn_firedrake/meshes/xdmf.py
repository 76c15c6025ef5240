"""XDMF. meshio reads a file of one plain grid, so each grid is handed to it as such a file."""

import copy
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from ..errors import InputError
from .grids import clean_xml, quietly

if TYPE_CHECKING:
    from meshio import Mesh

_INCLUDE = "{http://www.w3.org/2001/XInclude}include"


def parsed(raw: bytes) -> Element:
    try:
        return ElementTree.fromstring(clean_xml(raw))
    except ElementTree.ParseError as error:
        raise InputError(f"is damaged or truncated: its XML is not valid ({error})") from None


def _is_series(grid: Element) -> bool:
    return grid.get("CollectionType", "").lower() == "temporal"


def _latest(parent: Element) -> Iterator[Element]:
    """The single grids. Of a series in time, the last."""
    grids = parent.findall("Grid")
    for grid in grids[-1:] if _is_series(parent) else grids:
        yield from _latest(grid) if grid.find("Grid") is not None else [grid]


def _part(tag: str, grid: Element, root: Element) -> Element:
    """A grid may borrow its topology or its points: from the grid that it names, or the first."""
    own = grid.find(tag)
    if own is not None and "Reference" not in own.attrib:
        return own
    pointers = " ".join(each.get("xpointer", "") for each in grid.iter(_INCLUDE))
    names = re.findall(r"""@Name=["']([^"']*)""", pointers)
    lenders = [each for each in root.iter("Grid") if each.get("Name") in names] + [root]
    for found in (each for lender in lenders for each in lender.iter(tag)):
        if "Reference" not in found.attrib:
            return found
    raise InputError(f"is damaged: a grid has no {tag}")


class _Rewriter:
    def __init__(self, path: Path, root: Element, scratch: Path) -> None:
        self._folder, self._root, self._scratch = path.parent, root, scratch
        self._links: dict[str, Path] = {}

    def _linked(self, name: str) -> Path:
        """A companion file, under a name that meshio cannot misread."""
        if name not in self._links:
            slashed = Path(name.replace("\\", "/"))
            places = [self._folder / each for each in (name, slashed, slashed.name)]
            if not (found := next(filter(Path.is_file, places), None)):
                raise InputError(f"needs its companion file {name!r}, which is missing")
            self._links[name] = self._scratch / f"data-{len(self._links)}"
            self._links[name].symlink_to(found.absolute())
        return self._links[name]

    def _item(self, item: Element) -> Element:
        text = (item.text or "").strip()
        if reference := item.get("Reference"):
            steps = (text if reference == "XML" else reference).split("/")[2:]
            found = self._root.find("/".join([".", *steps]))
            if found is None or "Reference" in found.attrib:
                raise InputError(f"is damaged: it refers to {text or reference!r:.80} in vain")
            return self._item(found)
        item = copy.copy(item)
        item.attrib = {"Format": "XML"} | item.attrib
        if item.get("Format") == "HDF":
            name, _, inside = text.rpartition(":")
            item.text = f"{self._linked(name.strip()).name}:{inside}"
        elif item.get("Format") == "Binary":
            item.text = str(self._linked(text))
        else:
            item.set("Precision", "8")  # the default would drop half the digits of the text
        return item

    def _plain(self, part: Element, **attributes: str) -> Element:
        plain = Element(part.tag, attributes)
        plain.extend([self._item(item) for item in part.findall("DataItem")])
        return plain

    def write(self, grid: Element) -> Path:
        root = Element("Xdmf", Version="3.0")
        single = ElementTree.SubElement(ElementTree.SubElement(root, "Domain"), "Grid")
        for tag, spelled in (("Topology", str.capitalize), ("Geometry", str.upper)):
            part = _part(tag, grid, self._root)
            kind = part.get(f"{tag}Type") or part.get("Type") or "XYZ"
            single.append(self._plain(part, Type=spelled(kind)))
        for part in grid.findall("Attribute"):
            centre = part.get("Center", "Node")
            if centre in ("Node", "Cell") and len(part.findall("DataItem")) == 1:
                single.append(self._plain(part, Name=part.get("Name", ""), Center=centre))
        single.extend(part for part in grid.findall("Information") if "<map" in (part.text or ""))
        ElementTree.ElementTree(root).write(path := self._scratch / "grid.xdmf")
        return path


def xdmf_grids(raw: bytes, path: Path, scratch: Path) -> list["Mesh"]:
    import meshio  # slow to import

    root = parsed(raw)
    rewriter = _Rewriter(path, root, scratch)
    grids = (grid for domain in root.findall("Domain") for grid in _latest(domain))
    return [quietly(meshio.xdmf.read, rewriter.write(grid)) for grid in grids]


def has_series(raw: bytes) -> bool:
    grids = parsed(raw).iter("Grid")
    return any(_is_series(grid) and len(grid.findall("Grid")) > 1 for grid in grids)
