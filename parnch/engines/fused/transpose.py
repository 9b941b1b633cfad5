"""Redistributing lines along y among the ranks of one row or column of the process grid."""

import numpy as np
from mpi4py import MPI

from parnch.grid.decomposition import padded
from parnch.parameters import Complexes, Indices


class Transpose:
    """On its *line side* a rank has whole lines; on its *cross side*, one piece of everyone's.

    What two ranks have in common is a segment [plane, y in the piece, column]. Ranks of one group
    (and a rank with itself) use the very same segment from both sides, so nothing moves. All other
    segments lie end to end in send order and cross in one all-to-all.

    `shape` is this rank's planes and columns on the line side, and its piece of y on the cross
    side. Every method is collective.
    """

    def __init__(self, comm: MPI.Intracomm, group_id: int, shape: tuple[int, int, int]) -> None:
        self._comm = comm
        groups, *shapes = np.array(comm.allgather((group_id, *shape))).T
        self._near = groups == group_id
        planes, self.columns, pieces = shapes
        me = np.full(comm.size, comm.rank)
        self._line = _Segments(planes[me], pieces, self.columns[me])
        self._cross = _Segments(planes, pieces[me], self.columns)
        self.near_size = int(self._line.sizes[self._near].sum())
        self.line_size = int(self._line.sizes[~self._near].sum())
        self.cross_size = int(self._cross.sizes[~self._near].sum())

    def place(self, work: Complexes, near: int, line: int, cross: int) -> None:
        """Put the shared segments, and each side's other segments, at these offsets in `work`."""
        line_counts = np.where(self._near, 0, self._line.sizes)
        cross_counts = np.where(self._near, 0, self._cross.sizes)
        self._line_message = _message(work, line, line_counts)
        self._cross_message = _message(work, cross, cross_counts)

        shared = near + _starts(self._line.sizes - line_counts)
        theirs = np.array(self._comm.alltoall(shared.tolist()))
        self._line_offsets = np.where(self._near, shared, line + _starts(line_counts))
        self._cross_offsets = np.where(self._near, theirs, cross + _starts(cross_counts))

    def line_rows(self) -> Indices:
        """[plane, y]: where each row of the line side starts."""
        return np.hstack(self._line.rows(self._line_offsets))

    def cross_rows(self) -> list[Indices]:
        """For each peer, [plane, y in the piece]: where each row of the cross side starts."""
        return self._cross.rows(self._cross_offsets)

    def to_cross_side(self) -> None:
        self._comm.Alltoallv(self._line_message, self._cross_message)

    def to_line_side(self) -> None:
        self._comm.Alltoallv(self._cross_message, self._line_message)


class _Segments:
    """The shapes of one side's segments, peer by peer."""

    def __init__(self, planes: Indices, rows: Indices, columns: Indices) -> None:
        row_strides = np.array(list(map(padded, columns)))
        plane_strides = np.array(list(map(padded, rows * row_strides)))
        self._shapes = planes, plane_strides, rows, row_strides
        self.sizes = planes * plane_strides

    def rows(self, offsets: Indices) -> list[Indices]:
        return [
            offset + np.add.outer(plane_stride * np.arange(planes), row_stride * np.arange(rows))
            for offset, planes, plane_stride, rows, row_stride in np.transpose(
                [offsets, *self._shapes]
            )
        ]


def _starts(counts: Indices) -> Indices:
    return np.cumsum(counts) - counts


def _message(work: Complexes, offset: int, counts: Indices) -> list[object]:
    region = work[offset : offset + counts.sum()]
    return [region, (counts.tolist(), _starts(counts).tolist()), MPI.C_DOUBLE_COMPLEX]
