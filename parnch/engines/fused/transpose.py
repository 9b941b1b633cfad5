"""Where data lies when lines along y are redistributed in a row or column of the process grid."""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parnch.parameters import Indices


class Segment(NamedTuple):
    """What two ranks have in common: [plane, y in the piece, block] in the work array.

    Offsets and strides count blocks.
    """

    peer: int
    shape: tuple[int, int, int]
    offset: int = 0

    @property
    def strides(self) -> tuple[int, int, int]:
        row = _odd_if_long(self.shape[2])
        return _odd_if_long(row * self.shape[1]), row, 1

    @property
    def size(self) -> int:
        return self.shape[0] * self.strides[0]

    def rows(self) -> Indices:
        """[plane, y]: where each row starts."""
        planes, rows = (
            np.arange(n) * s for n, s in zip(self.shape[:2], self.strides, strict=False)
        )
        return self.offset + np.add.outer(planes, rows)


class Transpose:
    """On its *line side* a rank has whole lines; on its *cross side*, one piece of everyone's.

    Ranks of one group (and a rank with itself) use the very same segment from both sides, so
    nothing moves. The other segments have a copy on each side, and cross in messages.

    `shape` is this rank's planes, its piece of y on the cross side, and its blocks in a row on the
    line side. Every method is collective.
    """

    def __init__(self, comm: MPI.Intracomm, group_id: int, shape: tuple[int, int, int]) -> None:
        self.comm = comm
        groups, shapes = zip(*comm.allgather((group_id, shape)), strict=True)
        self._near = [group == group_id for group in groups]
        self.line = [Segment(i, (shape[0], each[1], shape[2])) for i, each in enumerate(shapes)]
        self.cross = [Segment(i, (each[0], shape[1], each[2])) for i, each in enumerate(shapes)]
        self.line_size, self.cross_size = (
            sum(s.size for s in self.far(side)) for side in (self.line, self.cross)
        )
        self.near_size = sum(segment.size for segment in self.line) - self.line_size

    def far(self, side: list[Segment]) -> list[Segment]:
        return [segment for segment in side if not self._near[segment.peer]]

    def place(self, near: int, line: int, cross: int) -> None:
        """Put the shared segments, and each side's other segments, at these offsets."""
        for i, segment in enumerate(self.line):
            self.line[i] = segment._replace(offset=near if self._near[i] else line)
            near, line = (
                (near + segment.size, line) if self._near[i] else (near, line + segment.size)
            )
        theirs = self.comm.alltoall([segment.offset for segment in self.line])
        for i, segment in enumerate(self.cross):
            self.cross[i] = segment._replace(offset=theirs[i] if self._near[i] else cross)
            cross += 0 if self._near[i] else segment.size


def _odd_if_long(blocks: int) -> int:
    """An odd stride spreads a column over the whole cache."""
    return blocks | 1 if blocks >= 8 else blocks
