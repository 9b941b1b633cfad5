"""The fused engine in periodic 1D, where the whole field stays in cache and FFTW transforms it."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from mpi4py_fft import fftw

from parnch.engines.engine import Engine, Field, Visit, Watch, unwatched
from parnch.grid.box import Box
from parnch.grid.layout import Layout
from parnch.parameters import Reals
from parnch.vector import Callee, Integer, Memory, Routine, Table, routine

# Estimated plans never depend on a timing, so runs repeat to the bit.
FLAGS = (fftw.FFTW_ESTIMATE, fftw.FFTW_DESTROY_INPUT)


class LineEngine(Engine):
    def __init__(self, layout: Layout, watch: Watch = unwatched) -> None:
        super().__init__(layout, watch)
        n = layout.grid.count
        self._tiles, self._mode_tiles = self.points.new_field(), layout.new_field()
        self._values = self._tiles.reshape(-1)[:n]
        self._pairs = layout.new_array(self._mode_tiles.size)
        self._modes = modes = self._pairs.view(layout.complex_dtype)[: n // 2 + 1]
        forward = fftw.rfftn(self._values, axes=(0,), flags=FLAGS, output_array=modes)
        backward = fftw.irfftn(modes, s=(n,), axes=(0,), flags=FLAGS, output_array=self._values)
        # An explicit call skips the checks that other arrays than the plan's own would need.
        self._forward = partial(watch("fft", forward), implicit=False)
        self._backward = partial(watch("fft", backward), implicit=False)
        self._spare = self._tiles.reshape(-1)[n:]
        self._origin = np.zeros(1, dtype=int)
        self._calls: dict[Visit | Routine, Callable[[], None]] = {}
        self._odd = False

    def visit_modes(self, visit: Visit) -> None:
        if visit not in self._calls:
            around = _around(
                self.layout.dtype,
                work=self.watch("pointwise", visit.work),
                pairs=self._pairs,
                tiles=self._mode_tiles,
                offsets=self._origin,
                count=self.layout.tile_count,
                sends=visit.sends,
            )
            self._calls[visit] = self.watch("fft", around)
        self._calls[visit]()
        if visit.sends:
            self._odd = visit.odd is not None

    def visit_points(self, work: Routine) -> None:
        if work not in self._calls:
            arguments = self._tiles.ctypes.data, self._origin.ctypes.data, 0, len(self._tiles)
            self._calls[work] = self.watch(
                "fft", partial(self.watch("pointwise", work), *arguments)
            )
        if self._odd:
            self._modes *= 1j
        self._backward()
        if len(self._spare):
            self._spare[:] = self._values[-1]
        self._calls[work]()
        self._forward()
        if self._odd:
            self._modes *= -1j

    def forward(self, field: Field) -> None:
        self._values[...] = field(self.layout.real_box)
        self._forward()

    def arrivals(self) -> Iterator[tuple[Box, Reals]]:
        self._backward()
        yield self.layout.real_box, self._values.copy()

    def close(self) -> None:
        """Nothing is shared."""


@routine
def _around(
    *, work: Callee, pairs: Memory, tiles: Memory, offsets: Table, count: Integer, sends: bool
) -> None:
    """FFTW keeps the parts of a number side by side, and a tile keeps them apart."""
    lanes = tiles.lanes
    order = [*range(0, 2 * lanes, 2), *range(1, 2 * lanes, 2)]
    pairs, wide = pairs.in_lanes(2 * lanes), tiles.in_lanes(2 * lanes)
    for i in count.range():
        wide[i * wide.lanes] = pairs[i * wide.lanes].picked(order)
    work(tiles, offsets, 0, count)
    for i in count.range() if sends else ():
        pairs[i * wide.lanes] = wide[i * wide.lanes].picked(np.argsort(order).tolist())
