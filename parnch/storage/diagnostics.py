"""The table diagnostics.csv."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parnch.case.delimited import Line, Sheet, read_sheet
from parnch.case.derived import column_names
from parnch.case.spelling import plain
from parnch.errors import ParnchError
from parnch.files.atomic import write_text


class Row(NamedTuple):
    """One line of the file. `dt` is the step that led to it."""

    step: int
    time: float
    dt: float
    energy: float
    figures: tuple[float, ...]  # These are the figures of each field, and then the averages.
    wall_time: float

    @property
    def cells(self) -> tuple[float, ...]:
        return (*self[:4], *self.figures, self.wall_time)


_WALL_TIME = re.compile(r"\d\.\d{6}e[-+]\d\d")


def append_rows(path: Path, rows: list[Row]) -> None:
    with path.open("a", encoding="utf-8") as file:
        file.write(_text(rows))


def replace_rows(
    path: Path, rows: list[Row], fields: Sequence[str] = (), averages: Sequence[str] = ()
) -> None:
    write_text(path, ",".join(column_names(fields, averages)) + "\n" + _text(rows))


def read_rows(path: Path, fields: Sequence[str] = (), averages: Sequence[str] = ()) -> list[Row]:
    """Every whole row. A live or killed run may end in a torn one, which is left out.

    An average that the file does not have yet is nan.
    """
    if not path.exists():
        return []
    sheet = read_sheet(path)
    names, lines = _split_header(path, sheet, column_names(fields))
    if lines and not sheet.terminated and _is_torn(lines, len(names)):
        lines.pop()
    wanted = list(map(plain, column_names(fields, averages)))
    columns = {name: names.index(name) for name in wanted if name in names}
    rows = []
    for number, cells in lines:
        if [plain(cell) for cell in cells] == names:
            continue
        try:
            if not max(columns.values()) < len(cells) <= len(names):
                raise ValueError(f"it has {len(cells)} values for {len(names)} columns")
            # A spreadsheet saves an empty cell for nan.
            found = {name: sheet.value(cells[i] or "nan") for name, i in columns.items()}
            step, time, dt, energy, *figures, wall_time = (found.get(n, np.nan) for n in wanted)
            if not np.isfinite([step, time]).all():
                raise ValueError("its step or its time is missing")
            rows.append(Row(int(step), time, dt, energy, tuple(figures), wall_time))
        except ValueError as error:
            if number == sheet.lines[-1].number and not sheet.terminated:
                break
            raise ParnchError(
                f"{path}, line {number}: {error}. Mend or delete that line, and save numbers "
                "plainly, as in 1234.5."
            ) from None
    return sorted(rows, key=lambda row: row.time)


def _split_header(path: Path, sheet: Sheet, wanted: list[str]) -> tuple[list[str], list[Line]]:
    for i, line in enumerate(sheet.lines):
        names = [plain(cell) for cell in line.cells]
        if set(map(plain, wanted)) <= set(names):
            return names, sheet.lines[i + 1 :]
    raise ParnchError(
        f"{path} has no line of parnch's column names. Restore it: {','.join(wanted)}"
    )


def _is_torn(lines: list[Line], width: int) -> bool:
    """Whether the last line, which has no newline, was cut short.

    The last column has a fixed form, so a cut within it shows too.
    """
    *earlier, last = (line.cells for line in lines)
    if len(last) < width:
        return True
    as_written = earlier and _WALL_TIME.fullmatch(earlier[-1][-1])
    return bool(as_written) and not _WALL_TIME.fullmatch(last[-1])


def as_columns(rows: list[Row], names: Sequence[str]) -> dict[str, np.ndarray]:
    cells = [row.cells for row in rows]
    return {name: np.array([each[i] for each in cells]) for i, name in enumerate(names)}


def _text(rows: list[Row]) -> str:
    return "".join(",".join(map(repr, row.cells[:-1])) + f",{row.wall_time:.6e}\n" for row in rows)
