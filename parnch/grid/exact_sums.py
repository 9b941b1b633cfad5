"""Sums over the modes that have the same bits on any number of ranks.

A rank holds whole lines of modes, and adds up each line in the same order as any other would. The
lines' sums are then rounded to whole multiples of one tiny unit, and integers add up exactly.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parnch.grid.layout import Layout
from parnch.grid.mode_loop import Entry, ModeLoop
from parnch.grid.sums import Total
from parnch.vector import Integer, Memory, aligned_zeros

_BITS = 62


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
                self.lines[(self.tiles * number + first + i) * self.lines.lanes] = total.take()


class ExactSums:
    """A table of sums. Each is right to about 2⁻⁶² of its largest line, times the lines."""

    def __init__(self, layout: Layout, rows: int, width: int) -> None:
        self._comm, self._width, grid = layout.comm, width, layout.grid
        self._lines = aligned_zeros((rows * width, layout.tile_count * layout.lanes), float)
        self._tiles = Integer.given(layout.tile_count)
        lines = math.prod(grid.spectral_shape[grid.dimension > 1 :])
        self._bits = _BITS - lines.bit_length()

    def row(self, number: int) -> LineSums:
        """The argument of a routine that hands in one row of the sums."""
        return LineSums(Memory.given(self._lines[number * self._width :]), self._tiles)

    def totals(self, *extremes: Sequence[float]) -> tuple[list[list[float]], list[list[float]]]:
        """The rows, and the largest over the ranks of some lists of `extremes`. Collective.

        Where a part is not finite, the result is infinite.
        """
        lines, count = self._lines, len(self._lines)
        largest = np.concatenate([np.abs(lines).max(axis=1, initial=0), *extremes])
        largest[np.isnan(largest)] = math.inf
        self._comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        unit = np.frexp(largest[:count])[1] - self._bits
        with np.errstate(all="ignore"):
            whole = np.rint(np.ldexp(lines, -unit[:, None])).astype(np.int64).sum(axis=1)
            self._comm.Allreduce(MPI.IN_PLACE, whole)
            sums = np.where(largest[:count] < math.inf, np.ldexp(whole, unit), math.inf)
        maxima = iter(largest[count:].tolist())
        return sums.reshape(-1, self._width).tolist(), [
            [next(maxima) for _ in each] for each in extremes
        ]
