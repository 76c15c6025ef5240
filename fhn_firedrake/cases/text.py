"""Reads TOML as people save and type it."""

import re
import tomllib
from pathlib import Path

from ..aliases import Table
from ..errors import InputError
from ..text import decode, plain, read_bytes

MAX_CASE_BYTES = 100_000
_MAX_REPAIRS = 100
_BARE_VALUE = re.compile(r"""(\s*[\w.-]+\s*=\s*)([^\s"'#\[{][^"'#\[\]{}=\\]*)(#.*)?""")
_COMMENT = re.compile(r"""("[^"]*"|'[^']*')|#.*""")
_WINDOWS_PATH = re.compile(r'(?i)\b(?:mesh|run|file)[ \t]*=[ \t]*"[^"\n]*"')


def _slashed(entry: re.Match[str]) -> str:
    try:
        tomllib.loads(entry[0])
    except tomllib.TOMLDecodeError:
        return re.sub(r"\\+", "/", entry[0])
    return entry[0]


def _repaired(line: str) -> str:
    """For a line that is not valid TOML."""
    if (slashed := _WINDOWS_PATH.sub(_slashed, line)) != line:
        return slashed
    if plain(line) != line:
        return plain(line)
    # A value such as 1/200, .5 or sdirk2 is no TOML, but can only mean one thing.
    if match := _BARE_VALUE.fullmatch(line):
        return f'{match[1]}"{match[2].strip()}"'
    return line


def parse_toml(text: str) -> Table:
    """Valid TOML is read as it stands. Only a line that the parser stops at is repaired."""
    lines, typed = text.split("\n"), text.split("\n")
    for _ in range(_MAX_REPAIRS):
        try:
            return tomllib.loads("\n".join(lines) + "\n")
        except tomllib.TOMLDecodeError as error:
            cause, _, place = str(error).rpartition(" (at ")
        except (RecursionError, ValueError):
            raise InputError("a value nests too deeply, or has too many digits") from None
        found = re.match(r"line (\d+)", place)
        index = min(int(found[1]), len(lines)) - 1 if found else text.rstrip().count("\n")
        if _repaired(lines[index]) == lines[index]:
            break
        lines[index] = _repaired(lines[index])
    if "overwrite" in cause or "twice" in cause:
        cause = "it is given twice"
    raise InputError(f"line {index + 1}, {typed[index].strip()[:80]!r}, is not valid TOML: {cause}")


def read_case_text(path: Path) -> str:
    raw = read_bytes(path, "the case file", MAX_CASE_BYTES + 1)
    if len(raw) > MAX_CASE_BYTES:
        raise InputError(f"the case file is larger than the limit of {MAX_CASE_BYTES} bytes")
    text = decode(raw)
    # Outside comments, what is not Unicode would rest on a guess. Only UTF-16 and 32 hold NULs.
    if b"\0" not in raw.rstrip(b"\0"):
        for number, line in enumerate(text.split("\n"), start=1):
            stated = _COMMENT.sub(r"\1", line)
            if not plain(stated).isascii() and stated.encode() not in raw:
                raise InputError(f"line {number} is not in UTF-8; save the file as UTF-8")
    return text
