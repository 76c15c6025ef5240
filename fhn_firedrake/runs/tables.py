"""Finds the header and the rows of a table, as a spreadsheet saves it. Not collective."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

from ..errors import InputError
from ..text import decode, plain

_MAX_TITLE_LINES = 100
_DELIMITERS = ";,\t| "
_WITHIN_A_HEADING = re.compile(r""""[^"]*"|\([^()]*\)|\[[^\[\]]*\]|["']""")
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

Row = tuple[int, list[str]]  # the line's number, and its cells


@dataclass(frozen=True)
class Table:
    header: list[str]
    rows: Iterator[Row]
    delimiter: str


def _rows(lines: list[str], delimiter: str, first: int) -> Iterator[Row]:
    """Those that are not empty. `first` is the number of the first line."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    swallowed = re.compile(rf"\n[-+ ]*[\d.][\d.,]* *{re.escape(delimiter)} *[-+]?[\d.]")
    number = first
    for cells in reader:
        if first + reader.line_num > number + 1 and any(map(swallowed.search, cells)):
            raise InputError(f"has a quotation mark in line {number} that takes in the next rows")
        if any(cells := [(cell if cell.isascii() else plain(cell)).strip() for cell in cells]):
            yield number, cells
        number = first + reader.line_num


def _as_header(line: str) -> tuple[list[str], str]:
    """Its cells and their delimiter. NumPy and gnuplot put a # before a header."""
    line = re.sub(r"^#\s+", "", line)
    sniffer = csv.Sniffer()
    sniffer.preferred = list(_DELIMITERS)
    sample = _WITHIN_A_HEADING.sub("x", line.strip()[: csv.field_size_limit()])
    delimiter = sniffer.sniff(sample, _DELIMITERS).delimiter
    return next(_rows([line], delimiter, 1), (1, []))[1], delimiter


def read_table(raw: bytes, count_known: Callable[[list[str]], int]) -> Table | None:
    """The header is the line with the most known headings, and the fewest other words."""
    if raw.startswith(_WORKBOOKS):
        raise InputError("is a workbook; save it as CSV")
    lines, candidates = io.StringIO(decode(raw)).readlines(), []
    for number, line in enumerate(lines[:_MAX_TITLE_LINES], start=1):
        with suppress(csv.Error):  # a line of one cell
            cells, delimiter = _as_header(line)
            if (known := count_known(cells)) > (delimiter == " "):
                rank = -known, delimiter == " ", sum(map(bool, cells))
                candidates.append((rank, number, cells, delimiter))
    if not candidates:
        return None
    _, number, cells, delimiter = min(candidates)
    return Table(cells, _rows(lines[number:], delimiter, number + 1), delimiter)
