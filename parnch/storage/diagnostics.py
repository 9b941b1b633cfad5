"""The table diagnostics.csv."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parnch.case.spelling import plain
from parnch.errors import ParnchError
from parnch.storage.atomic import write_text
from parnch.storage.delimited import Line, Sheet, read_sheet


class Row(NamedTuple):
    """One line of the file. `dt` is the step that led to it."""

    step: int
    time: float
    dt: float
    energy: float
    figures: tuple[float, ...]  # These are the `FIGURES` of each field in turn.
    wall_time: float

    @property
    def cells(self) -> tuple[float, ...]:
        return (*self[:4], *self.figures, self.wall_time)


FIGURES = {"mean": "mean", "u_min": "min", "u_max": "max", "length_scale": "length_scale"}
"""The names of the columns for u, and how they end for a field that has a name."""

_WALL_TIME = re.compile(r"\d\.\d{6}e[-+]\d\d")


def figure_names(fields: Sequence[str]) -> list[str]:
    """Those of the columns for some fields. With none, they are for u."""
    return [f"{name}_{end}" for name in fields for end in FIGURES.values()] or list(FIGURES)


def column_names(fields: Sequence[str]) -> list[str]:
    return [*Row._fields[:4], *figure_names(fields), "wall_time"]


def append_rows(path: Path, rows: list[Row]) -> None:
    with path.open("a", encoding="utf-8") as file:
        file.write(_text(rows))


def replace_rows(path: Path, rows: list[Row], fields: Sequence[str] = ()) -> None:
    write_text(path, ",".join(column_names(fields)) + "\n" + _text(rows))


def read_rows(path: Path, fields: Sequence[str] = ()) -> list[Row]:
    """Every whole row. A live or killed run may end in a torn one, which is left out."""
    if not path.exists():
        return []
    sheet = read_sheet(path)
    names, lines = _split_header(path, sheet, wanted := column_names(fields))
    if lines and not sheet.terminated and _is_torn(lines, len(names)):
        lines.pop()
    columns = [names.index(plain(name)) for name in wanted]
    rows = []
    for number, cells in lines:
        if [plain(cell) for cell in cells] == names:
            continue
        try:
            if not max(columns) < len(cells) <= len(names):
                raise ValueError(f"it has {len(cells)} values for {len(names)} columns")
            # A spreadsheet saves an empty cell for nan.
            step, time, dt, energy, *figures, wall_time = (
                sheet.value(cells[column] or "nan") for column in columns
            )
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


def as_columns(rows: list[Row], fields: Sequence[str] = ()) -> dict[str, np.ndarray]:
    cells = [row.cells for row in rows]
    return {
        name: np.array([each[i] for each in cells]) for i, name in enumerate(column_names(fields))
    }


def _text(rows: list[Row]) -> str:
    return "".join(",".join(map(repr, row.cells[:-1])) + f",{row.wall_time:.6e}\n" for row in rows)
