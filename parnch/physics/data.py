"""The [tables] and [maps] sections of a case, which give formulas the user's own data."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from parnch.expressions.splines import Spline
from parnch.expressions.tree import Numbers


class Column:
    """Marks a key that gives a column, by its name or by its number."""


@dataclass(frozen=True)
class DataTable:
    """One [tables.NAME] table, once its file has been read. So a saved case needs no file."""

    rows: str
    """Each is x and y; or, for a spline from Python, a break and the coefficients from there on."""
    x: Column | None = None
    y: Column | None = None
    read_from: str | None = None

    @property
    def spline(self) -> Spline:
        """Raises ValueError if the rows have been spoilt."""
        return _spline_of(self.rows)


@dataclass(frozen=True)
class Map:
    """One [maps.NAME] table. `parnch.readers.field_file` reads it, as it does a start."""

    path: Path
    dataset: str | None = None


def as_rows(numbers: Numbers) -> str:
    """With all their digits."""
    return "; ".join(" ".join(map(repr, row)) for row in numbers.tolist())


def is_from_scipy(value: object) -> bool:
    """Whether it is one of SciPy's splines, or of a class that is derived from one."""
    return any(each.__module__.startswith("scipy.interpolate") for each in type(value).__mro__)


def from_scipy(spline: Any) -> DataTable:
    """Raises ValueError unless it is a piecewise polynomial with one real value."""
    from scipy import interpolate

    if isinstance(spline, interpolate.UnivariateSpline):
        knots, coefficients = spline.get_knots(), spline.get_coeffs()
        degree = len(coefficients) - len(knots) + 1
        spline = interpolate.BSpline(np.pad(knots, degree, "edge"), coefficients, degree)
    if isinstance(spline, interpolate.BSpline) and spline.c.ndim == 1:
        pieces = interpolate.PPoly.from_spline(spline)
        inner = slice(spline.k, len(spline.t) - spline.k)
        spline = interpolate.PPoly(
            pieces.c[:, inner][:, : len(pieces.x[inner]) - 1], pieces.x[inner]
        )
    is_plain = isinstance(spline, interpolate.PPoly) and spline.c.ndim == 2
    if not (is_plain and spline.c.dtype.kind == "f" and spline.x[0] < spline.x[-1]):
        raise ValueError("is no piecewise polynomial with one value. Use SciPy's CubicSpline")
    has_width = np.append(np.diff(spline.x) > 0, True)
    coefficients = np.pad(spline.c[::-1].T, ((0, 1), (0, max(2 - len(spline.c), 0))))
    return DataTable(as_rows(np.column_stack([spline.x, coefficients])[has_width]))


@lru_cache(maxsize=16)
def _spline_of(rows: str) -> Spline:
    numbers = np.array([row.split() for row in rows.split(";")], dtype=float)
    x = numbers[:, 0].copy()
    if min(numbers.shape) < 2 or not (np.isfinite(numbers).all() and (np.diff(x) > 0).all()):
        raise ValueError("they must be finite, and rise in their first column")
    if numbers.shape[1] == 2:
        return Spline.through(x, numbers[:, 1])
    return Spline.of_pieces(x, numbers[:-1, 1:])
