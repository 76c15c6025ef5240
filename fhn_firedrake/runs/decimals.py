"""The numbers of a table, with a decimal point or a decimal comma, and any marks of thousands."""

import math
import re
from collections.abc import Mapping

from ..errors import InputError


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
