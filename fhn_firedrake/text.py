"""Reads text as people save and type it."""

import codecs
import math
import re
from pathlib import Path

from charset_normalizer import from_bytes

from .errors import InputError

# Latin-1 reads any bytes. No other code page can be told from a few words in a comment.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "utf_16_le", "utf_16_be", "cp1252", "latin_1"]
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("“”„‟«»", '"')
    | dict.fromkeys("‘’‚‛", "'")
    | dict.fromkeys("−–—", "-")
    | dict.fromkeys("\u00a0\u2009\u202f\u3000\f", " ")
    | dict.fromkeys("\u200b\ufeff", "")
)


def plain(text: str) -> str:
    """Without the quotes, dashes and spaces that word processors put in."""
    return text.translate(_TYPOGRAPHY)


def _ascii_share(text: str) -> float:
    return (len(text.encode("ascii", "ignore")) - text.count("\0")) / (len(text) or 1)


def decode(raw: bytes) -> str:
    """The text, with Unix line ends. Our files are mostly ASCII and no prose, so the readings are
    ranked by that, and none is left out for being messy."""
    raw = raw.removeprefix(codecs.BOM_UTF8)
    readings = from_bytes(
        raw, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False
    )
    text = str(max(readings, key=lambda each: (each.bom, _ascii_share(str(each)))))
    return re.sub(r"\r*\n|\r", "\n", text).removeprefix("\ufeff").rstrip("\x1a\0")


def read_bytes(path: Path, what: str, limit: int = -1) -> bytes:
    try:
        if not path.is_file():
            raise InputError(
                f"{what} {str(path)!r} {'is no file' if path.exists() else 'is missing'}"
            )
        with path.open("rb") as file:
            return file.read(limit)
    except OSError as error:
        raise InputError(f"{what} {str(path)!r} cannot be read: {error.strerror}") from None
