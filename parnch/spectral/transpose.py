"""Redistributing lines along y among the ranks of one row or column of the process grid."""

import numpy as np
from mpi4py import MPI

from parnch.parameters import Complexes, Indices


class Transpose:
    """On its *line side* a rank has whole lines; on its *cross side*, one piece of everyone's.

    What two ranks have in common is a segment [plane, column, position in the piece]. Ranks of one
    group (and a rank with itself) use the very same segment from both sides, so nothing moves. All
    other segments lie end to end in send order and cross in one all-to-all.

    The cross side reads across planes if `across_planes`, and otherwise across columns. Every
    method is collective.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        group_id: int,
        shape: tuple[int, int, int],
        *,
        across_planes: bool,
    ) -> None:
        self._comm, self._across_planes = comm, across_planes
        planes, columns, piece = shape
        groups, self._planes, self._columns, self._lengths = np.array(
            comm.allgather((group_id, *shape))
        ).T
        self._near = groups == group_id
        self._line_strides = self._strides(np.full(comm.size, columns), self._lengths)
        self._cross_strides = self._strides(self._columns, np.full(comm.size, piece))
        self._line_counts = planes * self._line_strides[0]
        self._cross_counts = self._planes * self._cross_strides[0]
        self.near_size = int(self._line_counts[self._near].sum())
        self.line_size = int(self._line_counts[~self._near].sum())
        self.cross_size = int(self._cross_counts[~self._near].sum())

    def place(self, work: Complexes, near: int, line: int, cross: int) -> None:
        """Put the shared segments, and each side's other segments, at these offsets in `work`.

        This makes the tables for `parnch.spectral.copies`: `pieces` and `rows`.
        """
        line_counts = np.where(self._near, 0, self._line_counts)
        cross_counts = np.where(self._near, 0, self._cross_counts)
        self._line_message = _message(work, line, line_counts)
        self._cross_message = _message(work, cross, cross_counts)

        shared = near + _starts(self._line_counts - line_counts)
        offsets = np.where(self._near, shared, line + _starts(line_counts))
        self.pieces: Indices = np.column_stack(
            [offsets, *self._line_strides, _starts(self._lengths), self._lengths]
        )
        theirs = np.array(self._comm.alltoall(shared.tolist()))
        self.rows = self._rows(np.where(self._near, theirs, cross + _starts(cross_counts)))

    def to_cross_side(self) -> None:
        self._comm.Alltoallv(self._line_message, self._cross_message)

    def to_line_side(self) -> None:
        self._comm.Alltoallv(self._cross_message, self._line_message)

    def _strides(self, columns: Indices, pieces: Indices) -> tuple[Indices, Indices]:
        """Between the planes and between the columns of each peer's segment."""
        if self._across_planes:
            return padded(columns * pieces), pieces
        return columns * padded(pieces), padded(pieces)

    def _rows(self, offsets: Indices) -> Indices:
        """Where the cross side's rows start: [z] across planes, or else [plane, kx]."""
        peers = zip(offsets, self._planes, self._columns, *self._cross_strides, strict=True)
        rows = []
        for offset, planes, columns, plane_stride, column_stride in peers:
            starts = offset + plane_stride * np.arange(planes)
            if not self._across_planes:
                starts = np.add.outer(starts, column_stride * np.arange(columns))
            rows.append(starts)
        return np.hstack(rows)


def padded(lengths: Indices) -> Indices:
    """Long strides made an odd number of cache lines, so that rows spread over all cache sets."""
    return np.where(lengths < 64, lengths, (lengths + 3) // 8 * 8 + 4)


def _starts(counts: Indices) -> Indices:
    return np.cumsum(counts) - counts


def _message(work: Complexes, offset: int, counts: Indices) -> list[object]:
    region = work[offset : offset + counts.sum()]
    return [region, (counts.tolist(), _starts(counts).tolist()), MPI.C_DOUBLE_COMPLEX]
