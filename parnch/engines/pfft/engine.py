"""Whole local arrays go through a library's transform. Visits work on them tile by tile."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from parnch.engines.engine import Call, Engine, Field, Visit
from parnch.engines.pfft import tiling
from parnch.engines.pfft.periodic import Periodic
from parnch.engines.pfft.walled import Walled
from parnch.engines.timer import UNTIMED, Phase, Timer
from parnch.grid.box import Box, extent, within
from parnch.grid.layout import Layout
from parnch.parameters import Reals
from parnch.planning.plan import Parity


class PfftEngine(Engine):
    """The library has one pair of arrays. A lone quantity stays in those, and the quantities of a
    group are copied through them in turn.
    """

    def __init__(self, layout: Layout, slots: int = 1, timer: Timer = UNTIMED) -> None:
        super().__init__(layout, slots, timer)
        self._library = library = (Walled if layout.grid.has_walls else Periodic)(layout)
        # Compiled code will address the library's arrays by the layout, without a check of its own.
        assert library.values.shape == extent(layout.real_box)
        assert library.modes.shape == extent(layout.mode_box)
        self._forward = timer.timed(Phase.FFT, library.forward)
        self._backward = timer.timed(Phase.FFT, library.backward)
        self._values, self._modes = (
            [np.zeros_like(array) for _ in range(slots)] if slots > 1 else [array]
            for array in (library.values, library.modes)
        )

    def forward(self, field: Field) -> None:
        for _, _, box in self.points.chunks():
            self._values[0][within(box, self.layout.real_box)] = field(box)
        self._to_modes(0, None)

    def arrivals(self) -> Iterator[tuple[Box, Reals]]:
        self._to_points(0, None)
        for _, _, box in self.points.chunks():
            yield box, self._values[0][within(box, self.layout.real_box)].copy()

    def close(self) -> None:
        super().close()
        self._library.close()

    def _calls_at_modes(self, visit: Visit) -> Iterator[Call]:
        work, counts = self.timer.pointwise(visit.work), (len(visit.takes), len(visit.sends))
        sweep = tiling.at_modes(self.layout, work, self._modes, *counts)
        yield partial(self.timer.timed(Phase.FFT, sweep), self.layout.tile_count)

    def _calls_at_points(self, visit: Visit) -> Iterator[Call]:
        for slot, parity in enumerate(visit.takes):
            yield partial(self._to_points, slot, parity)
        work, counts = self.timer.pointwise(visit.work), (len(visit.takes), len(visit.sends))
        sweep = tiling.at_points(self.layout, self.points, work, self._values, *counts)
        yield partial(self.timer.timed(Phase.FFT, sweep), len(self.points.rows))
        for slot, parity in enumerate(visit.sends):
            yield partial(self._to_modes, slot, parity)

    def _to_points(self, slot: int, parity: Parity) -> None:
        _copy(self._modes[slot], self._library.modes)
        self._backward(parity)
        _copy(self._library.values, self._values[slot])

    def _to_modes(self, slot: int, parity: Parity) -> None:
        _copy(self._values[slot], self._library.values)
        self._forward(parity)
        _copy(self._library.modes, self._modes[slot])


def _copy(source: np.ndarray, target: np.ndarray) -> None:
    if source is not target:
        target[...] = source
