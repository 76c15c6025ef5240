"""A table as a spreadsheet saves it: its header, its rows and its numbers. Not collective."""

import csv
import io
import math
import re
from collections.abc import Callable, Iterator, Mapping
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


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    # In threes, or in twos before the last three as in India.
    grouped = rf"[1-9]\d{{0,2}}([{thousands} '])(\d{{2,3}}\2)*\d{{3}}"
    return re.compile(
        rf"[-+]?(?=[{decimal}]?\d)(\d*|{grouped})([{decimal}]\d*)?([eE][-+]?\d+)?", re.ASCII
    )


_BY_MARK = {
    ".": (_pattern(".", ","), str.maketrans("", "", ", '")),
    ",": (_pattern(",", "."), str.maketrans(",", ".", ". '")),
}


def readings(cell: str) -> dict[str, float]:
    """Its value by each decimal mark with which it is a number."""
    found = {
        mark: float(cell.translate(cleaning))
        for mark, (pattern, cleaning) in _BY_MARK.items()
        if pattern.fullmatch(cell)
    }
    if len(set(found.values())) > 1 and "e" in cell.lower():  # no mantissa is in thousands
        found = {mark: value for mark, value in found.items() if mark in cell}
    return {mark: value for mark, value in found.items() if math.isfinite(value)}


def numbers(places: Mapping[str, tuple[str, int]], delimiter: str) -> dict[str, float]:
    """The value of each cell, which is given with its column's name and its line.

    One such as 1,250 follows the numbers that can be read in one way only. Without any, it is a
    decimal if its mark is the usual one: a comma between semicolons, and else a point.
    """
    values, unclear = {}, {}
    marks: set[str] = set()
    for cell, (column, line) in places.items():
        if not (found := readings(cell)):
            what = f"{cell[:40]!r}, which is no number," if cell else "no value"
            raise InputError(f"has {what} for {column!r} in line {line}")
        if len(found) == 1:
            marks |= found.keys()
        if len(set(found.values())) == 1:
            values[cell] = next(iter(found.values()))
        else:
            unclear[cell] = found
    usual = "," if delimiter == ";" else "."
    for cell, found in unclear.items():
        if len(marks) > 1 or not (marks or usual in cell):
            small, large = sorted(found.values(), key=abs)
            raise InputError(
                f"has {cell!r} in line {places[cell][1]}, which may be {small:g} or, with a mark"
                f" of thousands, {large:g}; write it as {cell}0 or as {large:g}"
            )
        values[cell] = found[min(marks, default=usual)]
    return values
