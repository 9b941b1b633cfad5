"""Tables of numbers in text, as programs write them and as spreadsheets save them again."""

import csv
import re
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parnch.case.text import decode

_SEPARATORS = ("\t", ";", "|", ",")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A|#+[,;\t])|%|sep=")  # but not a spreadsheet's #DIV/0!
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf(inity)?)")


class Line(NamedTuple):
    """The cells of one line of a file, with that line's number from 1."""

    number: int
    cells: list[str]


class Sheet(NamedTuple):
    """The lines that hold anything, without empty cells at their ends."""

    lines: list[Line]
    separator: str
    terminated: bool  # whether the last of them ends in a newline
    comments: list[Line]  # those behind # or %, without that mark

    def value(self, cell: str) -> float:
        """A cell's number. Raises ValueError."""
        text = cell.lower().replace("−", "-").removeprefix("'").replace("d", "e")
        if self.separator != "," and "." not in text:
            text = text.replace(",", ".")
        if not _NUMBER.fullmatch(text):
            raise ValueError(f'"{cell[:40]}" is not a number')
        return float(text)

    def is_number(self, cell: str) -> bool:
        try:
            self.value(cell)
        except ValueError:
            return False
        return True


def read_sheet(path: Path) -> Sheet:
    return _sheet(re.split("\r*\n|\r", decode(path.read_bytes()).rstrip("\x1a")))


def read_head(path: Path, count: int) -> Sheet:
    """The first lines of a file in UTF-8, numbered as `read_plain` counts them."""
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        return _sheet([row.rstrip("\n") for row in islice(file, count)])


def read_plain(path: Path, separator: str, first: int) -> np.ndarray:
    """All the lines from a number on. Raises ValueError unless they hold only numbers."""
    delimiter = None if separator == " " else separator
    return np.loadtxt(
        path, comments=None, delimiter=delimiter, skiprows=first - 1, ndmin=2, encoding="utf-8-sig"
    )


def _sheet(rows: list[str]) -> Sheet:
    # A crash can leave a run of zero bytes in place of lines.
    filled = [(i, row) for i, row in enumerate(rows, 1) if row.strip() and "\x00" not in row]
    numbered = [(number, row) for number, row in filled if not _COMMENT.match(row)]
    separator = _separator([row for _, row in numbered])
    lines = _split(numbered, separator)
    comments = _split(
        [(i, row.lstrip("#% ")) for i, row in filled if _COMMENT.match(row)], separator
    )
    return Sheet(lines, separator, not lines or lines[-1].number < len(rows), comments)


def _split(rows: list[tuple[int, str]], separator: str) -> list[Line]:
    lines = []
    for number, row in rows:
        if separator == " ":
            cells = [cell.strip('"') for cell in row.split()]
        else:
            cells = next(csv.reader([row], delimiter=separator, skipinitialspace=True), [])
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            lines.append(Line(number, cells))
    return lines


def _separator(rows: list[str]) -> str:
    """The first candidate that most of the last rows hold. A title may hold anything."""
    sample = [re.sub('"[^"]*"', "", row) for row in rows[-9:]]
    found = (each for each in _SEPARATORS if 2 * sum(each in row for row in sample) >= len(sample))
    return next(found, " ")
