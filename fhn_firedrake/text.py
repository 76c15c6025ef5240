"""Reads text as people save and type it."""

import codecs
import re
from pathlib import Path

from .errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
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


def decode(raw: bytes) -> tuple[str, bool]:
    """The text with Unix line ends, and whether its encoding had to be guessed."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and raw[:200].count(0) > len(raw[:200]) / 4:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text, is_guess = raw.decode(encoding), False
    except UnicodeDecodeError:
        text, is_guess = raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace"), True
    return re.sub(r"\r*\n|\r", "\n", text).rstrip("\x1a\0"), is_guess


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
