"""Reading the two columns of a [tables.NAME] file."""

import re
from pathlib import Path

import numpy as np

from parnch.case.delimited import Line, Sheet, read_sheet
from parnch.case.spelling import sentence, suggest
from parnch.case.values import show
from parnch.errors import InputError
from parnch.expressions.tree import Numbers

MOST_ROWS = 50_000
_SAMPLE = 9  # So many rows show which columns hold numbers.
_LARGEST_FILE = 2**26
_SPOILT = re.compile(r"\W*\d[\d.,]*\W*")  # Such is a number in brackets, or with a minus behind it.
_UNIT = re.compile(r"\s*(\(.*\)|\[.*\])$")


def read_columns(key: str, path: Path, x: object, y: object) -> Numbers:
    """[row, column]. A column is given by its name, or by its number from 0, or else is None."""
    where = f'{key}.path = "{path}"'
    try:
        if path.stat().st_size > _LARGEST_FILE:
            raise InputError(f"{where} is too large. A table may have {MOST_ROWS} rows.")
        sheet = read_sheet(path)
    except OSError as error:
        raise InputError(f"{where} cannot be read: {error.strerror}. Check the path.") from None
    first = _first_row(sheet)
    if first is None:
        raise InputError(f"{where} has no rows with two numbers. Save the table as CSV.")
    lines, start = sheet.lines[first:], sheet.lines[first].number
    headers = sorted(
        each for each in (*sheet.lines[:first], *sheet.comments) if each.number < start
    )
    width = max(len(line.cells) for line in [lines[0], *headers[-1:]])
    cells = (each for line in lines[:_SAMPLE] for each in enumerate(line.cells[:width]))
    numeric = sorted({i for i, cell in cells if sheet.is_number(cell)})
    columns = [
        _column(f"{key}.{name}", wanted, headers, numeric, default)
        for default, (name, wanted) in enumerate([("x", x), ("y", y)])
    ]
    if columns[0] == columns[1]:
        raise InputError(f"{key}.x and {key}.y are the same column. Name two different ones.")
    rows = np.array([_row(where, sheet, line, columns, width) for line in lines])
    if len(rows) < 2:
        raise InputError(f"{where} has only one row of numbers. A function needs at least two.")
    rises = np.diff(rows[:, 0]) * np.sign(rows[-1, 0] - rows[0, 0]) > 0
    if not rises.all():
        i = int(rises.argmin())
        raise InputError(
            f"{where} is not sorted: line {lines[i + 1].number} has x = {rows[i + 1, 0]:g}, after "
            f"{rows[i, 0]:g}. Sort the rows by x, and give each x only once."
        )
    return rows if rows[0, 0] < rows[-1, 0] else rows[::-1]


def _first_row(sheet: Sheet) -> int | None:
    """Below any titles. A spoilt row counts too, so that it is refused and not passed over."""
    counts = [sum(map(sheet.is_number, line.cells)) for line in sheet.lines]
    first = next((i for i, count in enumerate(counts) if count > 1), None)
    while first and (
        counts[first - 1] or all(map(_SPOILT.fullmatch, sheet.lines[first - 1].cells))
    ):
        first -= 1
    return first


def _column(key: str, wanted: object, headers: list[Line], numeric: list[int], default: int) -> int:
    names = max((line.cells for line in reversed(headers)), key=len, default=[])
    if wanted is None:
        if len(numeric) > 2:
            choices = ", ".join(names) or f"0 to {numeric[-1]}"
            raise InputError(
                f"{key} is missing, and the file has several columns. Choose from {choices}."
            )
        return numeric[default] if len(numeric) == 2 else default
    if isinstance(wanted, int) and not isinstance(wanted, bool) and wanted >= 0:
        return wanted
    for spelling in (str.strip, lambda name: _UNIT.sub("", name).strip().lower()):
        for line in reversed(headers):
            found = [
                i for i, cell in enumerate(line.cells) if spelling(cell) == spelling(str(wanted))
            ]
            if found[1:]:
                raise InputError(
                    f"{key} = {show(wanted)} fits several columns. Give its number instead, from 0."
                )
            if found:
                return found[0]
    mend = suggest(str(wanted), names) if names else "They have no names, so give a number from 0"
    raise InputError(sentence(f"{key} = {show(wanted)} is no column of the file. {mend}"))


def _row(where: str, sheet: Sheet, line: Line, columns: list[int], width: int) -> list[float]:
    try:
        if len(line.cells) > width:
            raise ValueError(f"it has {len(line.cells)} cells, where others have {width}")
        if max(columns) >= len(line.cells) or not all(line.cells[i] for i in columns):
            raise ValueError("a value is missing")
        values = [sheet.value(line.cells[i]) for i in columns]
        if not np.isfinite(values).all():
            raise ValueError("a value is not finite")
    except ValueError as error:
        raise InputError(
            f"{where} has a gap in line {line.number}: {error}. Fill it in, or remove that row."
        ) from None
    return values
