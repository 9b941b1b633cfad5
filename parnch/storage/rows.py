"""Trading pieces of rows for whole rows, so that each rank's share of a file is a few long runs.

Collective MPI-IO would do the same, but Open MPI's keeps a list of every rank's runs on each rank,
which takes gigabytes on thousands of them. This trade stays within one row of the process grid.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from parnch.grid.box import Box, chunks, extent

if TYPE_CHECKING:
    from mpi4py import MPI


class RowTrade:
    """Among ranks whose boxes differ only in the last index, which they cover. Collective."""

    def __init__(self, comm: MPI.Intracomm, box: Box) -> None:
        self._comm, self._box = comm, box
        self._pieces: list[slice] = comm.allgather(box[-1])
        self._row = slice(0, self._pieces[-1].stop)

    def rounds(self) -> Iterator[tuple[Box, Box]]:
        """For each trade, this rank's box of pieces and its box of whole rows, maybe empty."""
        if len(self._box) == 1:
            yield self._box, self._box
            return
        parts, size = list(chunks((*self._box[:-1], self._row))), self._comm.size
        for start in range(0, len(parts), size):
            first, stop = parts[start][0].start, parts[start : start + size][-1][0].stop
            mine = self._shares(slice(first, stop))[self._comm.rank]
            yield (slice(first, stop), *self._box[1:]), (mine, *self._box[1:-1], self._row)

    def to_rows(self, box: Box, pieces: np.ndarray) -> np.ndarray:
        if self._comm.size == 1:
            return pieces
        shares = self._shares(slice(0, extent(box)[0]))
        return np.concatenate(self._comm.alltoall([pieces[share] for share in shares]), axis=-1)

    def to_pieces(self, rows: np.ndarray) -> np.ndarray:
        if self._comm.size == 1:
            return rows
        return np.concatenate(self._comm.alltoall([rows[..., piece] for piece in self._pieces]))

    def _shares(self, span: slice) -> list[slice]:
        each = math.ceil((span.stop - span.start) / self._comm.size)
        ends = [min(span.start + each * i, span.stop) for i in range(self._comm.size + 1)]
        return list(map(slice, ends[:-1], ends[1:]))
