"""Writes the table of doses, and reads one as a spreadsheet saves it. Not collective."""

import csv
import io
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy import ndarray

from ..errors import InputError, suggestion
from ..problem.actuators import TIME_COLUMN, as_heading
from ..problem.doses import DoseTable
from ..text import decode, plain, read_bytes

MAX_TABLE_BYTES = 50_000_000
_MAX_TITLE_LINES = 100
_DELIMITERS = (",", ";", "\t", "|", " ")
_TIME = re.compile(r"(t|times?)\s*([(\[].*[)\]])?")  # perhaps with a unit
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

Row = tuple[int, list[str]]  # the line's number, and its cells


def _inert(name: str) -> str:
    """A spreadsheet would run a cell that begins so, and may part cells at a semicolon."""
    name = f"'{name}" if name.lstrip().startswith(tuple("=+-@")) else name
    return '"' + name.replace('"', '""') + '"' if re.search(r'[,;"]', name) else name


def doses_text(times: Sequence[float], doses: Mapping[str, ndarray]) -> str:
    lines = [[TIME_COLUMN, *map(_inert, doses)]]
    rows = np.column_stack(list(doses.values())).tolist()
    lines += [[f"{time:.12g}", *map(repr, row)] for time, row in zip(times, rows, strict=True)]
    return "".join(",".join(line) + "\n" for line in lines)


def _rows(lines: list[str], delimiter: str, first: int) -> Iterator[Row]:
    """Those from line `first` on that are neither empty nor comments."""
    reader = csv.reader(lines[first - 1 :], delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        cells = [cell.strip() for cell in cells]
        if any(map(plain, cells)) and not (reader.line_num > 1 and cells[0].startswith("#")):
            yield first - 1 + reader.line_num, cells


def _header(lines: list[str], names: Sequence[str]) -> tuple[int, str] | None:
    """The line and the delimiter that give the most of the headings that are wanted."""
    wanted, best, most = set(map(as_heading, names)), None, (0, False)
    for number, line in enumerate(lines[:_MAX_TITLE_LINES], start=1):
        for delimiter in _DELIMITERS:
            cells = [cell for _, row in _rows([line], delimiter, 1) for cell in row if cell]
            headings = set(map(as_heading, cells))
            found = len(headings & wanted) + any(map(_TIME.fullmatch, headings - wanted))
            below = next(_rows(lines[number : number + 9], delimiter, 1), (0, []))[1]
            # A title may hold the same words, but has no numbers under it.
            score = found, any(_NUMBER.fullmatch(plain(cell)) for cell in below)
            is_prose = delimiter == " " and not score[1]
            if found and not is_prose and score > most:
                best, most = (number, delimiter), score
    return best


def _columns(header: list[str], names: Sequence[str]) -> list[int]:
    """The places of the time and of each name."""
    known, places = {as_heading(name): name for name in names}, {}
    for place, cell in enumerate(header):
        if not (heading := as_heading(cell)):
            continue
        if heading not in known and not _TIME.fullmatch(heading):
            hint = suggestion(cell, [TIME_COLUMN, *names])
            raise InputError(f"has the column {cell[:80]!r}, which is no actuator; {hint}")
        if (name := known.get(heading, TIME_COLUMN)) in places:
            raise InputError(f"has two columns for {name!r}")
        places[name] = place
    if missing := [name for name in (TIME_COLUMN, *names) if name not in places]:
        raise InputError(f"has no column {', '.join(map(repr, missing[:20]))}")
    return [places[name] for name in (TIME_COLUMN, *names)]


def _numbers(rows: Iterator[Row], places: list[int], titles: Sequence[str]) -> ndarray:
    table: list[list[float]] = []
    marks, unclear = set(), None
    used = set(places)
    for line, cells in rows:
        if any(cell for place, cell in enumerate(cells) if place not in used):
            raise InputError(f"has a value under no heading in line {line}")
        table.append([])
        for place, title in zip(places, titles, strict=True):
            cell = plain(cells[place]).strip() if place < len(cells) else ""
            number = float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else np.nan
            if not np.isfinite(number):
                found = f"{cell[:40]!r}, which is no number," if cell else "no value"
                raise InputError(f"has {found} for {title!r} in line {line}")
            marks |= {".", ","} & set(cell)
            if _THOUSANDS.fullmatch(cell):
                unclear = f"{cell!r} in line {line}"
            table[-1].append(number)
    if unclear and len(marks) > 1:
        raise InputError(f"has both decimal points and commas, so {unclear} may be in thousands")
    if not table:
        raise InputError("has no rows under its header")
    return np.array(table)


def _in_order(table: ndarray) -> ndarray:
    times = table[:, 0]
    if (np.diff(times) >= 0).all():
        return table
    if len(np.unique(times)) < len(times):
        raise InputError("has times that repeat and are out of order, so their order is unclear")
    return table[times.argsort()]


def _table(raw: bytes, names: Sequence[str]) -> ndarray:
    if not names:
        raise InputError(
            "can only serve a problem with actuators; for a field, give a run's folder"
        )
    if len(raw) > MAX_TABLE_BYTES:
        raise InputError(f"is larger than the limit of {MAX_TABLE_BYTES} bytes")
    if raw.startswith(_WORKBOOKS):
        raise InputError("is a workbook; save it as CSV")
    lines = io.StringIO(decode(raw)).readlines()
    if not (found := _header(lines, names)):
        listed = ", ".join(map(repr, [TIME_COLUMN, *names[:20]]))
        raise InputError(f"has no header with the columns {listed}")
    rows = _rows(lines, found[1], found[0])
    places = _columns(next(rows)[1], names)
    return _in_order(_numbers(rows, places, [TIME_COLUMN, *names]))


def read_doses(path: Path, names: Sequence[str]) -> DoseTable:
    """With a column for each of the actuators' `names`, in that order."""
    raw, title = read_bytes(path, "the table", MAX_TABLE_BYTES + 1), f"the table {str(path)!r}"
    try:
        table = _table(raw, names)
    except InputError as error:
        raise InputError(f"{title} {error}") from None
    except csv.Error as error:
        raise InputError(f"{title} is no CSV: {error}") from None
    return DoseTable(title, table[:, 0], table[:, 1:])


def is_table(path: Path) -> bool:
    """And so no run's folder."""
    is_named_so = path.suffix.lower() in (".csv", ".tsv", ".txt")
    return os.path.isfile(path) or (is_named_so and not os.path.isdir(path))
