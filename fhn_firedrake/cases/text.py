"""Reads TOML as people save and type it."""

import re
import tomllib
from contextlib import suppress
from functools import partial
from pathlib import Path

from ..aliases import Table
from ..errors import InputError
from ..text import decode, plain, read_bytes

MAX_CASE_BYTES = 2_000_000  # 300 for each species and definition of the largest model
_BARE_VALUE = re.compile(r"""(\s*[\w."-]+\s*=\s*)([^\s"'#\[{][^"'#\[\]{}=\\]*)(#.*)?""")
_COMMENT = re.compile(r"""("[^"]*"|'[^']*')|#.*""")
# A text or a comment, or else a word, with any combining marks, and what would make it a key.
_WORD = re.compile(r""""[^"]*"|'[^']*'|#.*|([\w\u0300-\u1dff-]+)(\s*(?:=(?!=)|[.\]]))?""")
_WINDOWS_PATH = re.compile(r'(?i)\b(?:mesh|run|file)[ \t]*=[ \t]*"[^"\n]*"')


def _is_toml(text: str) -> bool:
    try:
        tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return False
    return True


def _slashed(entry: re.Match[str]) -> str:
    return entry[0] if _is_toml(entry[0]) else re.sub(r"\\+", "/", entry[0])


def _quoted_key(word: re.Match[str]) -> str:
    return f'"{word[1]}"{word[2]}' if word[2] and not word[1].isascii() else word[0]


def _quoted_value(line: str) -> str:
    match = _BARE_VALUE.fullmatch(line)
    return f'{match[1]}"{match[2].strip()}"' if match else line


def _repaired(line: str) -> str:
    """A key in another script, or a value such as 1/200, .5 or sdirk2, is no TOML without quotes,
    but can only mean one thing."""
    slashed, quoted_keys = partial(_WINDOWS_PATH.sub, _slashed), partial(_WORD.sub, _quoted_key)
    for repair in (slashed, plain, slashed, quoted_keys, _quoted_value):
        if (new := repair(line)) != line:
            if _is_toml(line):
                break
            line = new
    return line


def parse_toml(text: str) -> Table:
    """Valid TOML is read as it stands. Otherwise the lines that are not valid are repaired."""
    typed = text.split("\n")
    try:
        with suppress(tomllib.TOMLDecodeError):
            return tomllib.loads(text)
        return tomllib.loads("\n".join(map(_repaired, typed)) + "\n")
    except tomllib.TOMLDecodeError as error:
        cause, _, place = str(error).rpartition(" (at ")
    except (RecursionError, ValueError):
        raise InputError("a value nests too deeply, or has too many digits") from None
    found = re.match(r"line (\d+)", place)
    index = min(int(found[1]), len(typed)) - 1 if found else text.rstrip().count("\n")
    if "overwrite" in cause or "twice" in cause:
        cause = "it is given twice"
    raise InputError(f"line {index + 1}, {typed[index].strip()[:80]!r}, is not valid TOML: {cause}")


def read_case_text(path: Path) -> str:
    raw = read_bytes(path, "the case file", MAX_CASE_BYTES + 1)
    if len(raw) > MAX_CASE_BYTES:
        raise InputError(f"the case file is larger than the limit of {MAX_CASE_BYTES} bytes")
    text = decode(raw)
    # Outside comments, what is not Unicode would rest on a guess. Only UTF-16 and 32 hold NULs.
    if b"\0" not in raw.rstrip(b"\0") and raw.decode(errors="ignore").encode() != raw:
        for number, line in enumerate(text.split("\n"), start=1):
            stated = _COMMENT.sub(r"\1", line)
            if not plain(stated).isascii() and stated.encode() not in raw:
                raise InputError(f"line {number} is not in UTF-8; save the file as UTF-8")
    return text
