"""XML, as programs write it and as editors save it."""

import re
from pathlib import Path
from typing import TypeAlias

from lxml import etree

from ...errors import InputError
from ...text import decode
from .sources import content

Element: TypeAlias = etree.Element


def as_utf8(raw: bytes) -> bytes:
    """Without the declaration, whose encoding an editor may have made untrue."""
    return re.sub(r"^\s*(<\?xml.*?\?>)?\s*", "", decode(raw), count=1).encode()


def parsed(path: Path) -> Element:
    parser = etree.XMLParser(huge_tree=True, remove_comments=True, remove_pis=True)
    try:
        return etree.fromstring(as_utf8(content(path)), parser, base_url=path.absolute().as_uri())
    except etree.XMLSyntaxError as error:
        raise InputError(f"is damaged or truncated: its XML is not valid ({error.msg})") from None
