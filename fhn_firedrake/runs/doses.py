"""Writes the table of doses, and reads one as a spreadsheet saves it. Not collective."""

import csv
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy import ndarray

from ..errors import InputError, suggestion
from ..problem.actuators import TIME_COLUMN, as_heading
from ..problem.doses import HELD, LINEAR, DoseTable, is_even
from ..text import read_bytes
from .tables import Row, Table, numbers, read_table, readings

MAX_TABLE_BYTES = 50_000_000
_TIMES = (TIME_COLUMN, "times", "t")
_BRACKETS = re.compile(r"[(\[][^()\[\]]*[)\]]")
_READING = re.compile(rf"\b({HELD}|{LINEAR})\b", re.IGNORECASE)
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]$|N/A$)")  # and no spreadsheet's error
_MANY_DIGITS = re.compile(r"[1-9]\d{6,20}[1-9]")


def _inert(name: str) -> str:
    """A spreadsheet would run a cell that begins so, and may part cells at a semicolon."""
    name = f"'{name}" if name.lstrip().startswith(tuple("=+-@")) else name
    return '"' + name.replace('"', '""') + '"' if re.search(r'[,;"]', name) else name


def _written(time: float, doses: Sequence[float]) -> list[str]:
    return [f"{time:.12g}", *map(repr, doses)]


def doses_text(times: Sequence[float], doses: Mapping[str, ndarray]) -> str:
    lines = [[TIME_COLUMN, *map(_inert, doses)]]
    rows = np.column_stack(list(doses.values())).tolist()
    lines += [_written(time, row) for time, row in zip(times, rows, strict=True)]
    return "".join(",".join(line) + "\n" for line in lines)


def _is_a_runs_own(cells: list[list[str]], table: ndarray, is_computed: bool) -> bool:
    """Whether it has the form that `doses_text` gives it, to the last digit. Short numbers may have
    that by chance, so they must also repeat their first row, and then change."""
    if not is_even(table[:, 0]):
        return False
    is_as_first = (table[:, 1:] == table[0, 1:]).all(axis=1)
    if is_as_first.all() or not (is_as_first[1] or is_computed):
        return False
    rows = zip(cells, table.tolist(), strict=True)
    return all(found == _written(time, doses) for found, (time, *doses) in rows)


def _name_of(cell: str, known: Mapping[str, str]) -> str | None:
    """The actuator or the time that it heads, perhaps with a unit in brackets."""
    heading = as_heading(cell)
    brackets = [found.start() for found in _BRACKETS.finditer(heading)]
    for end in (len(heading), *reversed(brackets[-2:])):
        name = known.get(heading[:end].strip())
        if name and not _BRACKETS.sub("", heading[end:]).strip():
            return name
    return None


def _columns(header: list[str], known: Mapping[str, str], names: Sequence[str]) -> list[int]:
    """The place of each name."""
    places: dict[str, int] = {}
    for place, cell in enumerate(header):
        if (name := _name_of(cell, known)) and places.setdefault(name, place) != place:
            raise InputError(f"has two columns for {name!r}")
    if missing := [name for name in names if name not in places]:
        others = (cell for place, cell in enumerate(header) if place not in places.values())
        hint = next((f"; it {_no_actuator(cell, missing)}" for cell in others if cell), "")
        raise InputError(f"has no column {', '.join(map(repr, missing[:20]))}{hint}")
    return [places[name] for name in names]


def _no_actuator(heading: str, names: Sequence[str]) -> str:
    return f"has the column {heading[:80]!r}, which is no actuator; {suggestion(heading, names)}"


def _check_remarks(table: Table, rows: list[Row], places: list[int], names: Sequence[str]) -> None:
    """The other columns are of remarks. Numbers there would be doses that are lost, or the end of a
    number that was parted at its own comma. Before the first heading they count the rows."""
    first = next(place for place, cell in enumerate(table.header) if cell)
    columns: dict[int, list[Row]] = {}
    for line, cells in rows:
        for place in range(first, len(cells)):
            if cells[place] and place not in places:
                columns.setdefault(place, []).append((line, cells))
    for place, filled in columns.items():
        numeric = [(line, cells) for line, cells in filled if readings(cells[place])]
        heading = table.header[place] if place < len(table.header) else ""
        if heading and 2 * len(numeric) > len(filled):
            raise InputError(_no_actuator(heading, names))
        for line, cells in numeric:
            if not heading:
                raise InputError(f"has a value under no heading in line {line}")
            if place and readings(joined := table.delimiter.join(cells[place - 1 : place + 1])):
                raise InputError(
                    f"has {joined!r} in line {line}, which may be one number, or a number and a"
                    " remark; put the number in quotes, or a word in the remark"
                )


def _used(cells: list[str], places: list[int]) -> list[str]:
    return [cells[place] if place < len(cells) else "" for place in places]


def _is_comment(cells: list[str], places: list[int]) -> bool:
    """A row with a remark in front is none, nor does a row of remarks alone say anything."""
    used = _used(cells, places)
    if _COMMENT.match(cells[0]):
        return 0 in places or not readings(used[0])
    return not any(used) and not any(map(readings, cells))


def _is_units(cells: list[str]) -> bool:
    """The time's comes first. Beside that, a dose's unit may be 1."""
    numeric = {cell for cell in cells if readings(cell)}
    return not re.search(r"\d", cells[0]) and numeric <= ({"1"} if cells[0] else set())


def _time_notes(heading: str, below: str) -> tuple[str | None, str | None]:
    """The reading and the unit, from the heading's brackets and the row of units."""
    notes = " ".join([*_BRACKETS.findall(heading), below])
    said = {word.lower() for word in _READING.findall(notes)}
    unit = " ".join(re.findall(r"[^\s()\[\],;-]+", _READING.sub("", notes)))
    return said.pop() if len(said) == 1 else None, unit[:40] or None


def _in_order(table: ndarray) -> ndarray:
    times = table[:, 0]
    if (np.diff(times) >= 0).all():
        return table
    if len(np.unique(times)) < len(times):
        raise InputError("has times that repeat and are out of order, so their order is unclear")
    return table[times.argsort()]


def _doses(title: str, raw: bytes, actuators: Sequence[str]) -> DoseTable:
    if not actuators:
        raise InputError(
            "can only serve a problem with actuators; for a field, give a run's folder"
        )
    if len(raw) > MAX_TABLE_BYTES:
        raise InputError(f"is larger than the limit of {MAX_TABLE_BYTES} bytes")
    names = [TIME_COLUMN, *actuators]
    known = dict.fromkeys(_TIMES, TIME_COLUMN) | {as_heading(name): name for name in actuators}
    if not (table := read_table(raw, lambda row: len({_name_of(c, known) for c in row} - {None}))):
        raise InputError(f"has no header with the columns {', '.join(map(repr, names[:21]))}")
    places = _columns(table.header, known, names)
    rows = [row for row in table.rows if not _is_comment(row[1], places)]
    has_units = bool(rows) and _is_units(_used(rows[0][1], places))
    below = _used(rows.pop(0)[1], places)[0] if has_units else ""
    if not rows:
        raise InputError("has no rows under its header")
    _check_remarks(table, rows, places, names)
    cells = [_used(each, places) for _, each in rows]
    first_seen: dict[str, tuple[str, int]] = {}
    for (line, _), row in zip(rows, cells, strict=True):
        for name, cell in zip(names, row, strict=True):
            first_seen.setdefault(cell, (name, line))
    values = numbers(first_seen, table.delimiter)
    found = np.array([[values[cell] for cell in row] for row in cells])
    reading, unit = _time_notes(table.header[places[0]], below)
    is_computed = any(_MANY_DIGITS.search(cell) for row in cells for cell in row[1:])
    reading = reading or (HELD if _is_a_runs_own(cells, found, is_computed) else None)
    found = _in_order(found)
    return DoseTable(title, found[:, 0], found[:, 1:], reading, unit, is_computed)


def read_doses(path: Path, names: Sequence[str]) -> DoseTable:
    """With a column for each of the actuators' `names`, in that order."""
    raw, title = read_bytes(path, "the table", MAX_TABLE_BYTES + 1), f"the table {str(path)!r}"
    try:
        return _doses(title, raw, names)
    except InputError as error:
        raise InputError(f"{title} {error}") from None
    except csv.Error as error:
        raise InputError(f"{title} is no CSV: {error}") from None


def is_table(path: Path) -> bool:
    """And so no run's folder."""
    is_named_so = path.suffix.lower() in (".csv", ".tsv", ".txt")
    return os.path.isfile(path) or (is_named_so and not os.path.isdir(path))
