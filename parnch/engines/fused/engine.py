"""The fast engine in 2D and 3D: FFTs and pointwise work fused in batches that stay in cache.

A transform has one stage for each axis. The y stage stands between two transposes:

    x stage  <- inner transpose ->  y stage  <- outer transpose ->  z stage

In 2D there is no z stage. In 3D slabs the inner transpose is within one plane of one rank, so the
plane goes from y to x and back while it is in cache, and a step passes over memory only twice.
"""

from collections.abc import Iterator

import numpy as np

from parnch.engines.engine import Engine, Field, VisitLines, VisitPoints, Watch, unwatched
from parnch.engines.fused import batches
from parnch.engines.fused.columns import LineStage, between_sheets
from parnch.engines.fused.rows import RowStage
from parnch.engines.fused.wiring import Wiring
from parnch.grid.box import Box, extent, plane_stacks
from parnch.grid.layout import Layout
from parnch.parameters import Complexes, Reals
from parnch.vector import aligned_zeros


class FusedEngine(Engine):
    def __init__(
        self, layout: Layout, watch: Watch = unwatched, group_size: int | None = None
    ) -> None:
        self.layout = layout
        self.wiring = wiring = Wiring(layout, group_size, watch)
        work, outer, inner = wiring.work, wiring.outer, wiring.inner
        planes, self._rows, nx = layout.real_extent_3d
        columns, length = extent(layout.mode_box)[-1], layout.line_length
        # The y stage's rows on the side of z, and on the side of x. They may be the same.
        y_sides = [each.line_rows() for each in (outer, inner) if each]
        y_modes, y_values = y_sides[0], y_sides[-1]

        if inner:
            x_rows, pieces = np.array(inner.cross_rows()), inner.columns
            self._plane_batches = [range(planes)]
        else:
            x_rows, pieces = y_values, np.array([columns])
            self._plane_batches = batches.plane_batches(planes, self._rows * columns)
        self._x_stage = RowStage(work, x_rows.reshape(len(pieces), -1), pieces, nx, watch)

        sheets = y_values
        if outer:
            self._y_backward = between_sheets(work, columns, y_modes, y_values, +1, watch)
            self._y_forward = between_sheets(work, columns, y_values, y_modes, -1, watch)
            sheets = np.vstack(outer.cross_rows()).T
        self._last_stage = LineStage(work, columns, sheets, watch)
        ranges = batches.line_batches(len(sheets), columns, length)
        buffer = aligned_zeros(max(map(len, ranges)) * length).reshape(-1, length)
        views = {count: buffer[:count] for count in set(map(len, ranges))}
        self._line_batches = [(lines.start, views[len(lines)]) for lines in ranges]

    @property
    def doubts(self) -> list[str]:
        return self.wiring.doubts

    def forward(self, field: Field) -> None:
        self.wiring.synchronise()
        planes = (
            plane
            for box in plane_stacks(self.layout.real_box)
            for plane in _planes(np.broadcast_to(field(box), extent(box)))
        )
        for group in self._sweep(from_modes=False, to_modes=True):
            for z in group:
                self._x_stage.forward(z * self._rows, next(planes))

    def inspect(self, visit: VisitLines) -> None:
        for first, batch in self._line_batches:
            self._last_stage.forward(first, batch)
            visit(batch, first)

    def cycle(self, update: VisitLines, react: VisitPoints) -> None:
        forward, backward = self._last_stage.forward, self._last_stage.backward
        for first, batch in self._line_batches:
            forward(first, batch)
            update(batch, first)
            backward(first, batch)
        self._react(react)

    def load(self, lines: Complexes, react: VisitPoints) -> None:
        self._write(lines)
        self._react(react)

    def backward(self, lines: Complexes) -> Iterator[tuple[Box, Reals]]:
        self._write(lines)
        ready = (z for group in self._sweep(from_modes=True, to_modes=False) for z in group)
        for box in plane_stacks(self.layout.real_box):
            values = np.empty(extent(box))
            for plane in _planes(values):
                self._x_stage.backward(next(ready) * self._rows, plane)
            yield box, values

    def close(self) -> None:
        self.wiring.close()

    def _write(self, lines: Complexes) -> None:
        self.wiring.synchronise()
        for first, batch in self._line_batches:
            batch[...] = lines[first : first + len(batch)]
            self._last_stage.backward(first, batch)

    def _react(self, react: VisitPoints) -> None:
        for group in self._sweep(from_modes=True, to_modes=True):
            self._x_stage.cycle(group.start * self._rows, group.stop * self._rows, react)

    def _sweep(self, *, from_modes: bool, to_modes: bool) -> Iterator[range]:
        """Everything between the last stage and the x stage; yields planes for the latter."""
        wiring, outer, inner = self.wiring, self.wiring.outer, self.wiring.inner
        if from_modes and outer:
            wiring.exchange(outer.to_line_side)
        for planes in self._plane_batches:
            if from_modes and outer:
                self._y_backward(planes.start, planes.stop)
            if from_modes and inner:
                wiring.exchange(inner.to_cross_side)
            yield planes
            if to_modes and inner:
                wiring.exchange(inner.to_line_side)
            if to_modes and outer:
                self._y_forward(planes.start, planes.stop)
        if to_modes and outer:
            wiring.exchange(outer.to_cross_side)


def _planes(values: Reals) -> Reals:
    return values if values.ndim == 3 else values[np.newaxis]
