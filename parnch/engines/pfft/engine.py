"""Whole local arrays go through a library's transform, and are copied to tiles for each visit."""

from collections.abc import Iterator

import numpy as np

from parnch.engines.engine import Engine, Field, Visit, Watch, unwatched
from parnch.engines.pfft.periodic import Periodic
from parnch.engines.pfft.walled import Walled
from parnch.grid.box import Box, chunks, within
from parnch.grid.layout import Layout
from parnch.parameters import Reals
from parnch.vector import Routine


class PfftEngine(Engine):
    def __init__(self, layout: Layout, watch: Watch = unwatched) -> None:
        super().__init__(layout, watch)
        self._arrays = arrays = (Walled if layout.grid.has_walls else Periodic)(layout)
        self._forward, self._backward = watch("fft", arrays.forward), watch("fft", arrays.backward)
        self._tiles, self._chunk = layout.new_field(), self.points.new_chunk()
        self._offsets = layout.lanes * np.arange(max(layout.grid.points))
        self._mode_offsets = 2 * self._offsets
        box = layout.mode_box
        self._spans = [part[0] for part in chunks(box)] if box[1:] else [box[0]]
        self._odd: int | None = None

    def visit_modes(self, visit: Visit) -> None:
        layout, modes = self.layout, self._arrays.modes
        for span in self._spans if visit.takes else ():
            layout.set_block(self._tiles, modes[span], span)
        self._run(visit.work, self._tiles, self._mode_offsets, range(layout.tile_count))
        if visit.sends:
            self._odd = visit.odd
            for span in self._spans:
                modes[span] = layout.block(self._tiles, span)

    def visit_points(self, work: Routine) -> None:
        self._backward(self._odd)
        for _, tiles, box in self.points.chunks():
            self.points.to_tiles(self._values(box), tiles, self._chunk)
            self._run(work, self._chunk, self._offsets, tiles)
            self._values(box)[...] = self.points.from_tiles(self._chunk, tiles, box)
        self._forward(self._odd)

    def forward(self, field: Field) -> None:
        for _, _, box in self.points.chunks():
            self._values(box)[...] = field(box)
        self._forward(None)

    def arrivals(self) -> Iterator[tuple[Box, Reals]]:
        self._backward(None)
        for _, _, box in self.points.chunks():
            yield box, self._values(box).copy()

    def close(self) -> None:
        self._arrays.close()

    def _run(self, work: Routine, data: np.ndarray, offsets: np.ndarray, tiles: range) -> None:
        call = self.watch("fft", self.watch("pointwise", work))
        call(data.ctypes.data, offsets.ctypes.data, tiles.start, len(tiles))

    def _values(self, box: Box) -> Reals:
        return self._arrays.values[within(box, self.layout.real_box)]
