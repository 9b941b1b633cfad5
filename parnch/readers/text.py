"""Fields in CSV and plain text: a matrix, or a table of x, y, z and a value."""

import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from parnch.case.delimited import Line, Sheet, read_head, read_plain, read_sheet
from parnch.errors import InputError
from parnch.readers.data import Data, Loaded
from parnch.readers.points import axis_of, read_points
from parnch.readers.selection import Selection

_NO_VALUE = re.compile(r"|-+|n/?a|null|none|#.*", re.IGNORECASE)  # a gap in numbers, and no text
_SAMPLE = 9  # of the last rows, which show the columns that hold text
_HEAD = 24  # So many lines have room for a title and a sample.

_TableReader = Callable[[Path, Sheet, list[Line], list[int]], np.ndarray]


def read_text(path: Path, dataset: str | None, dimension: int) -> Data:
    """Most large files are plain below their first lines, and NumPy reads those far sooner."""
    with suppress(ValueError, InputError):  # Every line is then looked at, and a fault is named.
        return _interpreted(path, read_head(path, _HEAD), _plain_table, dataset, dimension)
    return _interpreted(path, read_sheet(path), _table, dataset, dimension)


def _interpreted(
    path: Path, sheet: Sheet, table_of: _TableReader, dataset: str | None, dimension: int
) -> Data:
    text = _text_columns(sheet)
    rows = (i for i, line in enumerate(sheet.lines) if _holds_numbers(sheet, line, text))
    if (start := next(rows, None)) is None:
        raise ValueError("it is of no known format, and has no rows of numbers")
    header, lines = sheet.lines[:start], sheet.lines[start:]
    labels = lines[0].cells[lines[0].cells[0] == "" :]
    if len(labels) > 2 and labels == list(map(str, range(len(labels)))):  # as pandas writes them
        header.append(lines.pop(0))
    skipped, width = f", below line {header[-1].number}" if header else "", len(lines[0].cells)

    if names := _column_names(sheet, header, lines[0]):
        numeric = [i for i in range(len(names)) if i not in text]
        table = table_of(path, sheet, lines, numeric)
        columns = [(names[i], values) for i, values in zip(numeric, table.T, strict=True)]
        field, name = read_points(path, columns, dataset, dimension)
        points = Loaded(field, f'the column "{name}" of a list of points{skipped}')
        points.is_oriented = True
        return points

    Selection(path, dataset).indices([])
    if header and header[-1].cells[0] == "" and len(header[-1].cells) == width:
        text.add(0)  # a column of row labels
    # Text within a matrix is a fault, but text beside it is a label.
    first = next(i for i in range(width + 1) if i not in text)
    last = next(i for i in range(width - 1, -2, -1) if i not in text)
    table = table_of(path, sheet, lines, list(range(first, last + 1)))
    if dimension == 1 and min(table.shape) > 1:
        raise InputError(
            f"{path} has {table.shape[1]} columns, and a 1D field needs one, or two under the "
            "names x and u. If a comma is meant as a decimal mark, write a point."
        )
    beside = ", beside its labels" if table.shape[1] < width else ""
    return Loaded(table, f"a matrix{skipped}{beside}, with the first row at the least y")


def _text_columns(sheet: Sheet) -> set[int]:
    """Those with words in most of the last rows, while another column has numbers there."""
    rows = [line.cells for line in sheet.lines[-_SAMPLE:]]
    rows = [cells for cells in rows if any(sheet.is_number(cell) for cell in cells)]
    words = [
        i
        for cells in rows
        for i, cell in enumerate(cells)
        if not (sheet.is_number(cell) or _NO_VALUE.fullmatch(cell))
        # A number that is mistyped, or written with a unit, is no label either.
        and not re.match(r"[-+−]?[\d.,']+([ %]|$)", cell)
    ]
    return {i for i in words if 2 * words.count(i) > len(rows) > 1}


def _holds_numbers(sheet: Sheet, line: Line, text: set[int]) -> bool:
    """Whether it is no title. A row with a stray word in it still counts, and is refused later."""
    cells = [cell for i, cell in enumerate(line.cells) if i not in text]
    return 2 * sum(sheet.is_number(cell) for cell in cells) > len(cells)


def _column_names(sheet: Sheet, header: list[Line], first: Line) -> list[str] | None:
    """From the last line above the numbers that names a coordinate. It may be behind # or %."""
    width = len(first.cells)
    comments = [line for line in sheet.comments if line.number < first.number]
    for line in sorted([*header, *comments], reverse=True):
        splits = line.cells, _split_by_spaces(line.cells)
        for names in sorted(splits, key=lambda names: len(names) != width):
            axes = [axis for name in names[:width] if (axis := axis_of(name))]
            # The last columns may be empty. One x among more words than that is just a title.
            fits = len(names) == width or (len(names) > width and 2 * len(axes) >= width + 1)
            if fits and width > 1 and axes and len(set(axes)) == len(axes):
                return names[:width]
    return None


def _split_by_spaces(cells: list[str]) -> list[str]:
    """Names with a unit or a note after them, as in "x (m)  y (m)  c (mol/m^3) @ t=1"."""
    name = r"[^\s,;(\[@]+(?:\s*\([^@]*?\)+|\s*\[.*?\])?(?:\s*@\s*[^\s,]+(?:,\s+\w+=[^\s,]+)*)?"
    return re.findall(name, " ".join(cells))


def _plain_table(path: Path, sheet: Sheet, lines: list[Line], columns: list[int]) -> np.ndarray:
    table = read_plain(path, sheet.separator, lines[0].number)
    if len(lines) < _SAMPLE or not columns or table.shape[1] != len(lines[0].cells):
        raise ValueError("the first lines do not show what the others hold")
    is_span = columns[-1] - columns[0] == len(columns) - 1
    return table[:, columns[0] : columns[-1] + 1] if is_span else table[:, columns]


def _table(path: Path, sheet: Sheet, lines: list[Line], columns: list[int]) -> np.ndarray:
    table, first = np.empty((len(lines), len(columns))), lines[0]
    for row, (number, cells) in zip(table, lines, strict=True):
        try:
            # A label at the end of a row may be left empty.
            if not max(columns, default=0) < len(cells) <= len(first.cells):
                raise ValueError(
                    f"it has {len(cells)} values, and line {first.number} has {len(first.cells)}"
                )
            row[:] = [sheet.value(cells[i]) for i in columns]
        except ValueError as error:
            raise InputError(
                f"{path}, line {number}: {error}. Give every row the same count of plain numbers, "
                "such as -1234.5."
            ) from None
    return table
