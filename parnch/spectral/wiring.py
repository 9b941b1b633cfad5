"""Where each stage of the fused engine finds its data in the work array."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from parnch.spectral.engine import Watch
from parnch.spectral.grid import extent
from parnch.spectral.layout import Layout
from parnch.spectral.transpose import Transpose, padded
from parnch.spectral.workspace import Workspace


class Wiring:
    """The transposes of a layout, and the offset tables of `parnch.spectral.copies`. Collective.

    outer, inner:    the transposes towards the z stage and the x stage, where they exist
    inner_pieces:    the pieces of the y stage's lines, on the side of the x stage
    x_offsets:       [plane, kx], the start of each mode's rows for the x stage
    plane_groups:    the planes that pass between the y and x stages together
    """

    def __init__(self, layout: Layout, group_size: int | None, watch: Watch) -> None:
        planes, rows, _ = (1, *extent(layout.real_box))[-3:]
        *_, ky_count, self.columns = extent(layout.mode_box)
        three_d = layout.grid.dimension == 3
        pencil = layout.decomposition.kind == "pencil"

        space = Workspace(
            layout.comm, group_size, (2 + pencil) * layout.decomposition.largest_block
        )
        self._space = space
        self.short_of_shared_memory = space.fell_back
        self.outer = self.inner = None
        if three_d:
            shape = planes, self.columns, ky_count
            self.outer = Transpose(layout.z_comm, space.group_id, shape, across_planes=True)
        if pencil or not three_d:
            shape = planes, self.columns, rows
            self.inner = Transpose(layout.y_comm, space.group_id, shape, across_planes=False)

        stride = int(padded(np.array(rows)))
        plane = self._allocate(0 if self.inner else self.columns * stride)
        if self.inner:
            self.inner_pieces, self.x_offsets = self.inner.pieces, self.inner.rows
            self.plane_groups = [range(planes)]
        else:  # every plane passes through the same private buffer
            self.inner_pieces = np.array([[plane, 0, stride, 0, rows]])
            self.x_offsets = plane + stride * np.arange(self.columns)[np.newaxis]
            self.plane_groups = [range(z, z + 1) for z in range(planes)]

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

    def _allocate(self, plane_size: int) -> int:
        """Lay out the work array; return the offset of a private block of `plane_size`."""
        outer, inner = (
            (t.near_size, t.line_size, t.cross_size) if t else (0, 0, 0)
            for t in (self.outer, self.inner)
        )
        # Data alternates between two message buffers, so both transposes can use the same two.
        sizes = [outer[0], inner[0], max(outer[1], inner[2]), max(outer[2], inner[1]), plane_size]
        ends = np.cumsum([0, *(size + -size % 4 for size in sizes)])
        self.work, start = self._space.allocate(int(ends[-1]))
        near_outer, near_inner, first, second, plane, _ = (int(end) + start for end in ends)
        if self.outer:
            self.outer.place(self.work, near_outer, line=first, cross=second)
        if self.inner:
            self.inner.place(self.work, near_inner, line=second, cross=first)
        return plane
