"""Fields in CSV and plain text: a matrix, or a table of x, y, z and a value."""

from pathlib import Path

import numpy as np

from parnch.errors import InputError
from parnch.grid.box import AXES
from parnch.storage.delimited import Line, Sheet, read_sheet
from parnch.storage.readers.data import Data, Loaded


def read_text(path: Path, dimension: int) -> Data:
    sheet = read_sheet(path)
    start = next((i for i, line in enumerate(sheet.lines) if _holds_numbers(sheet, line)), None)
    if start is None:
        raise ValueError("it is of no known format, and has no rows of numbers")
    header, lines = sheet.lines[:start], sheet.lines[start:]
    labels = lines[0].cells[lines[0].cells[0] == "" :]
    if len(labels) > 2 and labels == list(map(str, range(len(labels)))):  # as pandas writes them
        header.append(lines.pop(0))
    names = [cell.lower() for cell in header[-1].cells] if header else []
    if names[:1] == [""] and len(names) == len(lines[0].cells):  # a column of row labels
        names, lines = names[1:], [Line(number, cells[1:]) for number, cells in lines]
    table = np.array([_numbers(path, sheet, line, lines[0]) for line in lines])
    skipped = f", below line {header[-1].number}" if header else ""

    axes = list(AXES[:dimension])
    if set(axes) <= set(names) and len(names) == dimension + 1 == table.shape[1]:
        return Loaded(
            _on_grid(path, table, [names.index(axis) for axis in axes]),
            f"a list of points{skipped}",
        )
    if dimension == 1 and min(table.shape) > 1:
        raise InputError(
            f"{path} has {table.shape[1]} columns, and a 1D field needs one, or two under the "
            "names x and u. If a comma is meant as a decimal mark, write a point."
        )
    return Loaded(table, f"a matrix{skipped}, with the first row at the least y")


def _holds_numbers(sheet: Sheet, line: Line) -> bool:
    """Whether it is no title. A row with a stray word in it still counts, and is refused later."""
    count = 0
    for cell in line.cells:
        try:
            sheet.value(cell)
            count += 1
        except ValueError:
            pass
    return 2 * count > len(line.cells)


def _numbers(path: Path, sheet: Sheet, line: Line, first: Line) -> list[float]:
    try:
        if len(line.cells) != len(first.cells):
            raise ValueError(
                f"it has {len(line.cells)} values, and line {first.number} has {len(first.cells)}"
            )
        return [sheet.value(cell) for cell in line.cells]
    except ValueError as error:
        raise InputError(
            f"{path}, line {line.number}: {error}. Give every row the same count of plain numbers, "
            "such as -1234.5."
        ) from None


def _on_grid(path: Path, table: np.ndarray, columns: list[int]) -> np.ndarray:
    found = [np.unique(table[:, column], return_inverse=True) for column in reversed(columns)]
    field = np.full([len(values) for values, _ in found], np.nan)
    field[tuple(index for _, index in found)] = np.delete(table, columns, axis=1)[:, 0]
    even = all(
        np.allclose(np.diff(values), np.diff(values)[:1], rtol=0.02, atol=0) for values, _ in found
    )
    if field.size != len(table) or np.isnan(field).any() or not even:
        raise InputError(
            f"the {len(table)} points of {path} do not fill an evenly spaced grid. Give each point "
            "of one once, with a finite value."
        )
    return field
