"""Sums over the modes or the points that have the same bits on any number of ranks.

A rank holds whole lines of either, and adds up each line in the same order as any other would. The
lines' sums are then rounded to whole multiples of one tiny unit, and integers add up exactly.
"""

import math
import sys
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parnch.grid.layout import Layout
from parnch.grid.mode_loop import Entry, ModeLoop
from parnch.grid.points import Points
from parnch.grid.sums import Total
from parnch.vector import Integer, Memory, Real, Table, Variable, Vectors, aligned_zeros, routine

_BITS = 62
_EXPONENT = 0x7FF << 52  # These are the bits of a double that hold it.


class LineSums(NamedTuple):
    """The argument through which a routine hands in its sums, as [sum, tile, lane]."""

    lines: Memory
    tiles: Integer

    def entries(
        self, modes: ModeLoop, first: Integer, count: Integer, totals: Sequence[Total]
    ) -> Iterator[Entry]:
        """A loop over the entries of some tiles, which stores the `totals` after each tile."""
        for i in count.range():
            for batch in modes.batches_of(first + i, i):
                yield from batch.entries()
            for number, total in enumerate(totals):
                self.store(number, first + i, total.take())

    def store(self, number: int, tile: Integer, value: Real) -> None:
        """Hand in a tile's part of one sum."""
        self.lines[(self.tiles * number + tile) * self.lines.lanes] = value

    def load(self, number: Integer, tile: Integer) -> Real:
        return self.lines[(self.tiles * number + tile) * self.lines.lanes]


class ExactSums:
    """A table of sums. Each is right to about 2⁻⁶² of its largest line, times the lines."""

    def __init__(self, layout: Layout, rows: int, width: int, points: Points | None = None) -> None:
        """They are over the modes, unless `points` are given."""
        self._comm, self._width, grid = layout.comm, width, layout.grid
        tiles = len(points.rows) if points else layout.tile_count
        self._lines = aligned_zeros((rows * width, tiles * layout.lanes), float)
        self._tiles = Integer.given(tiles)
        lines = math.prod(grid.spectral_shape[grid.dimension > 1 :])
        lines = grid.count // points.length if points else lines
        self._unit = math.ldexp(1, lines.bit_length() + 1 - _BITS)
        self._largest, self._whole = np.zeros(rows * width), np.zeros(rows * width, np.int64)
        vectors, largest = Vectors(np.dtype(float), layout.lanes), Memory.given(self._largest)
        self._find_largest = _find_largest(vectors, sums=self.row(0), largest=largest)
        self._add_up = _add_up(
            vectors,
            sums=self.row(0),
            largest=largest,
            unit=Real.given(self._unit),
            whole=Table.given(self._whole),
        )

    def row(self, number: int) -> LineSums:
        """The argument of a routine that hands in one row of the sums."""
        return LineSums(Memory.given(self._lines[number * self._width :]), self._tiles)

    def totals(self, *extremes: Sequence[float]) -> tuple[list[list[float]], list[list[float]]]:
        """The rows, and the largest over the ranks of some lists of `extremes`. Collective.

        Where a part is not finite, the result is infinite.
        """
        count = len(self._lines)
        self._find_largest(count)
        given = (math.inf if math.isnan(value) else value for each in extremes for value in each)
        largest = np.array([*self._largest.tolist(), *given])
        self._comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        self._largest[:] = largest[:count]
        self._add_up(count)
        self._comm.Allreduce(MPI.IN_PLACE, self._whole)
        sums = [
            whole * self._unit * power if power < math.inf else math.inf
            for whole, power in zip(self._whole.tolist(), self._largest.tolist(), strict=True)
        ]
        maxima = iter(largest[count:].tolist())
        rows = [sums[start : start + self._width] for start in range(0, count, self._width)]
        return rows, [[next(maxima) for _ in each] for each in extremes]


@routine
def _find_largest(count: Integer, *, sums: LineSums, largest: Memory) -> None:
    """For each sum, the power of two that its largest line has reached, or infinity."""
    for number in count.range():
        found = Variable(number.constant(0).as_real().spread(sums.lines.lanes))
        for tile in sums.tiles.range():
            size = abs(sums.load(number, tile))
            found.set(found.get().at_least(size.compare("<", math.inf).choose(size, math.inf)))
        power = (found.get().across(Real.at_least).bits() & _EXPONENT).as_bits_of_real()
        largest.set_single(number, power.at_least(sys.float_info.min))


@routine
def _add_up(count: Integer, *, sums: LineSums, largest: Memory, unit: Real, whole: Table) -> None:
    """Each sum as a whole multiple of the `unit` times its `largest`."""
    for number in count.range():
        inverse = unit.constant(1) / largest.single(number)
        total = Variable(number.constant(0).spread(sums.lines.lanes))
        for tile in sums.tiles.range():
            line = (sums.load(number, tile) * inverse * (unit.constant(1) / unit)).function("rint")
            total.set(total.get() + line.compare("==", line).choose(line, 0).truncated())
        whole.set_single(number, total.get().across(Integer.__add__))
