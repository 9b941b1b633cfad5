"""A spline as arithmetic on numbers that each lane fetches from an array."""

import math
from functools import cached_property

import numpy as np

from parnch.expressions import Expression, apply, where
from parnch.expressions.splines import Spline
from parnch.expressions.tree import ZERO, Numbers, as_tree

FETCH = "fetch"
"""This operation gives the entry of a program's data that the sum of its operands numbers."""

_CELLS = 4  # Unevenly spaced pieces are found through so many equal cells for each.
_EVEN = 1e-9  # Breaks that are within this share of a piece from their places are evenly spaced.


class StoredSpline:
    """Its `data` begin at an `offset`. A spline and its derivatives share them, and each fetch."""

    def __init__(self, spline: Spline, offset: int) -> None:
        self._spline, self._offset, breaks = spline, offset, spline.origins[1:]
        self._cells, self._first_pieces, self._halvings = len(breaks) - 1, np.zeros(0), 0
        evenly = np.linspace(*spline.ends, len(breaks))
        if np.abs(breaks - evenly).max() > _EVEN * (evenly[1] - evenly[0]):
            self._cells *= _CELLS
            edges = np.linspace(*spline.ends, self._cells + 1)
            self._first_pieces = np.append(0.0, np.searchsorted(breaks, edges, side="right"))
            self._halvings = int(np.diff(self._first_pieces).max()).bit_length()

    @cached_property
    def data(self) -> Numbers:
        """The first piece of each cell, and then a row for each piece, with its origin first.

        Rows of NaN follow, which no search goes on to.
        """
        rows = np.column_stack([self._spline.origins, self._spline.coefficients])
        beyond = np.full(2**self._halvings * rows.shape[1], np.nan)
        return np.concatenate([self._first_pieces, rows.ravel(), beyond])

    def at(self, x: Expression, order: int) -> Expression:
        """The derivative of this order. Even a NaN leads to an entry that exists."""
        low, high = self._spline.ends
        place = apply("floor", (x - low) * (self._cells / (high - low))) + 1
        piece = where(place > 0, apply("minimum", place, self._cells + 1), 0)
        if self._halvings:
            piece = _fetched(piece, self._offset)
        for jump in (2**n for n in reversed(range(self._halvings))):
            piece = where(x >= self._entry(piece + jump, 0), piece + jump, piece)
        total, distance = ZERO, x - self._entry(piece, 0)
        for n in reversed(range(order, self._spline.coefficients.shape[1])):
            total = total * distance + math.perm(n, order) * self._entry(piece, 1 + n)
        return total

    def _entry(self, piece: Expression, column: int) -> Expression:
        row = piece * (1 + self._spline.coefficients.shape[1])
        return _fetched(row, self._offset + len(self._first_pieces) + column)


def _fetched(index: Expression, start: int) -> Expression:
    return Expression(FETCH, (index, as_tree(start)))
