"""Whole local arrays go through a library's transform, and are copied to tiles for each visit."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from parnch.engines.engine import Call, Engine, Field, Visit, slot_offsets
from parnch.engines.pfft.periodic import Periodic
from parnch.engines.pfft.walled import Walled
from parnch.engines.timer import UNTIMED, Phase, Timer
from parnch.grid.box import Box, chunks, within
from parnch.grid.layout import Layout
from parnch.parameters import Indices, Reals
from parnch.planning.plan import Parity
from parnch.vector import Routine


class PfftEngine(Engine):
    """The library has one pair of arrays, so the quantities of a group go through it in turn."""

    def __init__(self, layout: Layout, slots: int = 1, timer: Timer = UNTIMED) -> None:
        super().__init__(layout, slots, timer)
        self._library = library = (Walled if layout.grid.has_walls else Periodic)(layout)
        self._forward = timer.timed(Phase.FFT, library.forward)
        self._backward = timer.timed(Phase.FFT, library.backward)
        # The first slot's values stay in the library's own array.
        self._values = [library.values, *(np.zeros_like(library.values) for _ in range(1, slots))]
        self._tiles = layout.new_array((slots, *layout.field_shape))
        self._chunks = layout.new_array((slots, *self.points.new_chunk().shape))
        self._mode_offsets = slot_offsets(
            2 * layout.lanes * np.arange(layout.line_length), slots, self._tiles[0].size
        )
        self._point_offsets = slot_offsets(
            layout.lanes * np.arange(self.points.length), slots, self._chunks[0].size
        )
        box = layout.mode_box
        self._spans = [part[0] for part in chunks(box)] if box[1:] else [box[0]]

    def forward(self, field: Field) -> None:
        for _, _, box in self.points.chunks():
            self._in(0, box)[...] = field(box)
        self._to_modes(0, None)

    def arrivals(self) -> Iterator[tuple[Box, Reals]]:
        self._to_points(0, None)
        for _, _, box in self.points.chunks():
            yield box, self._in(0, box).copy()

    def close(self) -> None:
        super().close()
        self._library.close()

    def _calls_at_modes(self, visit: Visit) -> Iterator[Call]:
        work, tiles = self.timer.pointwise(visit.work), range(self.layout.tile_count)
        yield partial(self._run, work, self._tiles, self._mode_offsets, tiles)

    def _calls_at_points(self, visit: Visit) -> Iterator[Call]:
        for slot, parity in reversed(list(enumerate(visit.takes))):
            yield partial(self._to_points, slot, parity)
        work = self.timer.pointwise(visit.work)
        yield partial(self._work_on_points, work, len(visit.takes), len(visit.sends))
        for slot, parity in enumerate(visit.sends):
            yield partial(self._to_modes, slot, parity)

    def _work_on_points(self, work: Routine, takes: int, sends: int) -> None:
        for _, tiles, box in self.points.chunks():
            for slot in range(takes):
                self.points.to_tiles(self._in(slot, box), tiles, self._chunks[slot])
            self._run(work, self._chunks, self._point_offsets, tiles)
            for slot in range(sends):
                self._in(slot, box)[...] = self.points.from_tiles(self._chunks[slot], tiles, box)

    def _to_points(self, slot: int, parity: Parity) -> None:
        for span in self._spans:
            self._library.modes[span] = self.layout.block(self._tiles[slot], span)
        self._backward(parity)
        if slot:
            self._values[slot][...] = self._library.values

    def _to_modes(self, slot: int, parity: Parity) -> None:
        if slot:
            self._library.values[...] = self._values[slot]
        self._forward(parity)
        for span in self._spans:
            self.layout.set_block(self._tiles[slot], self._library.modes[span], span)

    def _run(self, work: Routine, data: np.ndarray, offsets: Indices, tiles: range) -> None:
        call = self.timer.timed(Phase.FFT, work)
        call(data.ctypes.data, offsets.ctypes.data, tiles.start, len(tiles))

    def _in(self, slot: int, box: Box) -> Reals:
        """A view of one quantity's values in a box."""
        return self._values[slot][within(box, self.layout.real_box)]
