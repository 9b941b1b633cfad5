"""The matrix χ as MATLAB or NumPy print it, in a case, after --set, or in a file of its own."""

import math
import re
from pathlib import Path

import numpy as np

from parnch.errors import InputError

_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".npy", ".m")
_WRAPPER = re.compile(r"\A\s*(\w+\s*=\s*)?((np\.|numpy\.)?(array|matrix)\()?|\)[\s;]*\Z")
_ENTRY = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|(?P<name>[^\W\d]\w*))", re.IGNORECASE)

Matrix = list[list[float | str]]


def square_matrix(text: str) -> Matrix | None:
    """None unless it is rows of as many numbers, or names of parameters, as there are rows."""
    text = re.sub(r"[#%].*|\.\.\..*\n", "", text).replace("−", "-")
    text = _WRAPPER.sub("", text) if text.rstrip("; \n").endswith(")") or "=" in text else text
    words = re.findall(r"[^\s,;\[\]]+", text)
    entries, n = list(filter(None, map(_ENTRY.fullmatch, words))), math.isqrt(len(words))
    if not (n > 1 and n * n == len(words) == len(entries)):
        return None
    # A row may run over several lines, but wherever a bracket closes, one must end.
    if any(len(re.findall(r"[^\s,;\[]+", part)) % n for part in text.split("]")):
        return None
    values = [each[0] if each["name"] else float(each[0]) for each in entries]
    return [values[i : i + n] for i in range(0, n * n, n)]


def is_file_name(value: object) -> bool:
    return isinstance(value, Path) or (isinstance(value, str) and value.lower().endswith(_SUFFIXES))


def read_matrix(path: Path) -> Matrix:
    where = f'potential.chi = "{path}"'
    try:
        if path.suffix.lower() == ".npy":
            return np.load(path).tolist()
        # A spreadsheet may have put the cells in quotes, or written decimal commas.
        text = path.read_text(encoding="utf-8-sig").replace('"', "")
        matrix = square_matrix(text) or ("." not in text and square_matrix(text.replace(",", ".")))
    except OSError as error:
        raise InputError(f"{where} cannot be read: {error.strerror}. Check the path.") from None
    except (ValueError, EOFError):
        matrix = None
    if not matrix:
        raise InputError(
            f"{where} holds no square matrix. Save it as rows of plain numbers, without labels."
        )
    return matrix
