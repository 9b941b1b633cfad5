"""The transposes between the stages of the fused engine, laid out in one work array."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from parnch.engines.engine import Watch
from parnch.engines.fused.transpose import Transpose
from parnch.engines.fused.workspace import Workspace
from parnch.grid.box import extent
from parnch.grid.layout import Layout


class Wiring:
    """`outer` leads from the y stage to the z stage, and `inner` to the x stage. Collective.

    2D has no outer transpose, and 3D slabs no inner one.
    """

    def __init__(self, layout: Layout, group_size: int | None, watch: Watch) -> None:
        planes, rows, _ = layout.real_extent_3d
        *_, ky_count, columns = extent(layout.mode_box)
        three_d = layout.grid.dimension == 3
        pencil = layout.decomposition.kind == "pencil"

        space = Workspace(layout.comm, group_size, (2 + pencil) * layout.decomposition.padded_block)
        self._space = space
        self.doubts = space.doubts
        self.outer = self.inner = None
        if three_d:
            self.outer = Transpose(layout.z_comm, space.group_id, (planes, columns, ky_count))
        if pencil or not three_d:
            self.inner = Transpose(layout.y_comm, space.group_id, (planes, columns, rows))
        self._allocate()

        sends = any(t.line_size for t in (self.outer, self.inner) if t)
        self._sends = layout.comm.allreduce(sends, MPI.LOR)
        self._send = watch("exchange", lambda all_to_all: all_to_all())
        self.synchronise = watch("waiting", space.synchronise)

    def exchange(self, all_to_all: Callable[[], None]) -> None:
        """Hand the data over to the next stage."""
        if self._sends:
            self._send(all_to_all)
        self.synchronise()

    def close(self) -> None:
        self._space.close()

    def _allocate(self) -> None:
        outer, inner = (
            (t.near_size, t.line_size, t.cross_size) if t else (0, 0, 0)
            for t in (self.outer, self.inner)
        )
        # Data alternates between two message buffers, so both transposes can use the same two.
        ends = np.cumsum([0, outer[0], inner[0], max(outer[1], inner[2]), max(outer[2], inner[1])])
        self.work, start = self._space.allocate(int(ends[-1]))
        near_outer, near_inner, first, second, _ = (int(end) + start for end in ends)
        if self.outer:
            self.outer.place(self.work, near_outer, line=first, cross=second)
        if self.inner:
            self.inner.place(self.work, near_inner, line=second, cross=first)
