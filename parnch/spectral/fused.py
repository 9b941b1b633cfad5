"""The fast engine in 2D and 3D: FFTs and pointwise work fused in batches that stay in cache.

A transform has one stage for each axis. The y stage stands between two transposes:

    x stage  <- inner transpose ->  y stage  <- outer transpose ->  z stage

In 2D there is no z stage. In 3D slabs the inner transpose is within one plane of one rank, so the
plane goes from y to x and back while it is in cache, and a step passes over memory only twice.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from parnch.parameters import Complexes, Indices, Reals
from parnch.spectral import copies
from parnch.spectral.engine import Engine, Field, VisitLines, VisitPoints, Watch, unwatched
from parnch.spectral.grid import Box, extent, plane_stacks
from parnch.spectral.layout import Layout
from parnch.spectral.plans import plan_batches
from parnch.spectral.rows import RowStage
from parnch.spectral.wiring import Wiring


class FusedEngine(Engine):
    def __init__(
        self, layout: Layout, watch: Watch = unwatched, group_size: int | None = None
    ) -> None:
        self.layout = layout
        self.wiring = wiring = Wiring(layout, group_size, watch)
        work = wiring.work
        nx, ny = layout.grid.points[:2]
        self._x_stage = RowStage(work, extent(layout.real_box)[-2], nx, watch)
        self._y_stage = plan_batches(wiring.columns, ny, watch) if wiring.outer else []
        self._last_stage = plan_batches(layout.line_count, layout.line_length, watch)
        self._join = partial(watch("copy", copies.join_pieces), work)
        self._cut = partial(watch("copy", copies.cut_pieces), work)
        if wiring.outer:
            self._get_lines = partial(watch("copy", copies.gather_columns), work, wiring.outer.rows)
            self._put_lines = partial(
                watch("copy", copies.scatter_columns), work, wiring.outer.rows
            )
        else:
            self._get_lines = partial(self._join, wiring.inner_pieces, 0)
            self._put_lines = partial(self._cut, wiring.inner_pieces, 0)
        # `inspect` leaves the last stage done, so that the next `cycle` need not repeat it.
        self._transformed = False

    @property
    def doubts(self) -> list[str]:
        message = (
            "shared memory (/dev/shm) is too small for the work array, so ranks exchange it by "
            "all-to-all, which is slower. Enlarge it, or set parallel.group_size = 1."
        )
        return [message] if self.wiring.short_of_shared_memory else []

    def forward(self, field: Field) -> None:
        self.wiring.synchronise()
        planes = (
            plane
            for box in plane_stacks(self.layout.real_box)
            for plane in _planes(np.broadcast_to(field(box), extent(box)))
        )
        for offsets in self._sweep(from_modes=False, to_modes=True):
            self._x_stage.forward(offsets, next(planes))

    def inspect(self, visit: VisitLines) -> None:
        for first, values, modes, forward, _ in self._last_stage:
            self._read(first, values, modes, forward)
            visit(modes, first)
            self._put_lines(first, modes)
        self._transformed = True

    def cycle(self, update: VisitLines, react: VisitPoints) -> None:
        for first, values, modes, forward, backward in self._last_stage:
            self._read(first, values, modes, forward)
            update(modes, first)
            backward()
            self._put_lines(first, values)
        self._react(react)

    def load(self, lines: Complexes, react: VisitPoints) -> None:
        self._write(lines)
        self._react(react)

    def backward(self, lines: Complexes) -> Iterator[tuple[Box, Reals]]:
        self._write(lines)
        sweep = self._sweep(from_modes=True, to_modes=False)
        for box in plane_stacks(self.layout.real_box):
            values = np.empty(extent(box))
            for plane in _planes(values):
                self._x_stage.backward(next(sweep), plane)
            yield box, values

    def close(self) -> None:
        self.wiring.close()

    def _read(
        self, first: int, values: Complexes, modes: Complexes, forward: Callable[[], object]
    ) -> None:
        if self._transformed:
            self._get_lines(first, modes)
        else:
            self._get_lines(first, values)
            forward()

    def _write(self, lines: Complexes) -> None:
        self.wiring.synchronise()
        for first, values, modes, _, backward in self._last_stage:
            modes[...] = lines[first : first + len(modes)]
            backward()
            self._put_lines(first, values)

    def _react(self, react: VisitPoints) -> None:
        for offsets in self._sweep(from_modes=True, to_modes=True):
            self._x_stage.cycle(offsets, react)

    def _sweep(self, *, from_modes: bool, to_modes: bool) -> Iterator[Indices]:
        """Everything between the last stage and the x stage; yields each plane for the latter."""
        wiring, outer, inner = self.wiring, self.wiring.outer, self.wiring.inner
        self._transformed = False
        if from_modes and outer:
            wiring.exchange(outer.to_line_side)
        for planes in wiring.plane_groups:
            if from_modes and outer:
                self._y_backward(outer.pieces, planes)
            if from_modes and inner:
                wiring.exchange(inner.to_cross_side)
            yield from wiring.x_offsets
            if to_modes and inner:
                wiring.exchange(inner.to_line_side)
            if to_modes and outer:
                self._y_forward(outer.pieces, planes)
        if to_modes and outer:
            wiring.exchange(outer.to_cross_side)

    def _y_backward(self, outer: Indices, planes: range) -> None:
        for z in planes:
            for first, values, modes, _, backward in self._y_stage:
                self._join(outer, z, first, modes)
                backward()
                self._cut(self.wiring.inner_pieces, z, first, values)

    def _y_forward(self, outer: Indices, planes: range) -> None:
        for z in planes:
            for first, values, modes, forward, _ in self._y_stage:
                self._join(self.wiring.inner_pieces, z, first, values)
                forward()
                self._cut(outer, z, first, modes)


def _planes(values: Reals) -> Reals:
    return values if values.ndim == 3 else values[np.newaxis]
