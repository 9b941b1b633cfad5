"""The table diagnostics.csv."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from parnch.errors import ParnchError
from parnch.storage.atomic import write_text


class Row(NamedTuple):
    step: int
    time: float
    dt: float
    energy: float
    mean: float
    u_min: float
    u_max: float
    length_scale: float
    wall_time: float


_HEADER = ",".join(Row._fields) + "\n"


def append_rows(path: Path, rows: list[Row]) -> None:
    with path.open("a", encoding="utf-8") as file:
        file.write(_text(rows))


def replace_rows(path: Path, rows: list[Row]) -> None:
    write_text(path, _HEADER + _text(rows))


def read_rows(path: Path) -> list[Row]:
    """Every complete row. A live or killed run may end in half a line, which is left out."""
    if not path.exists():
        return []
    header, *lines = path.read_text(encoding="utf-8-sig", errors="replace").split("\n")
    if header + "\n" != _HEADER:
        raise ParnchError(f"{path} does not start with parnch's column names. Move it away.")
    rows = []
    for line in lines[:-1]:
        try:
            step, *values = line.split(",")
            rows.append(Row(int(step), *map(float, values)))
        except (ValueError, TypeError):  # the debris of a crash
            continue
    return rows


def as_columns(rows: list[Row]) -> dict[str, np.ndarray]:
    return {name: np.array([row[i] for row in rows]) for i, name in enumerate(Row._fields)}


def _text(rows: list[Row]) -> str:
    return "".join(",".join(map(repr, row)) + "\n" for row in rows)
