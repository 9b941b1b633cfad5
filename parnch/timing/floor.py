"""Floors for speed: the FFTs of one step alone, on buffers that never leave the cache."""

from collections.abc import Callable
from functools import partial

import numpy as np
from mpi4py_fft import fftw

from parnch.engines.engine import unwatched
from parnch.engines.fused.batches import quads_in_batch
from parnch.engines.fused.columns import between_sheets
from parnch.engines.line import FLAGS
from parnch.grid.box import extent
from parnch.grid.layout import Layout
from parnch.vector import LANES, aligned_zeros

Work = Callable[[], object]
Pairs = Callable[[int, int], list[Work]]
"""Gives the calls that take so many complex lines, of such a length, forward and back."""

_FFTW_VALUES = 6144  # 96 KiB in and 96 KiB out


def in_cache(layout: Layout, pairs: Pairs) -> Work:
    """This rank's transforms, with two real rows to a complex one."""
    planes, rows, nx = layout.real_extent_3d
    calls = pairs(layout.line_count, layout.line_length) + pairs(planes * ((rows + 1) // 2), nx)
    if layout.grid.dimension == 3:
        calls += pairs(planes * extent(layout.mode_box)[-1], layout.grid.points[1])

    def run() -> None:
        for call in calls:
            call()

    return run


def fftw_pairs(lines: int, n: int) -> list[Work]:
    """Contiguous and out of place, where FFTW's estimated plans are as fast as measured ones."""
    size = min(lines, max(8, _FFTW_VALUES // n))
    values, modes = (aligned_zeros(size * n).reshape(size, n) for _ in range(2))

    def pair(count: int) -> list[Work]:
        a, b = values[:count], modes[:count]
        forward = fftw.fftn(a, axes=(1,), flags=FLAGS, output_array=b)
        return [forward, fftw.ifftn(b, axes=(1,), flags=FLAGS, output_array=a)]

    return _cover(lines, size, pair)


def own_pairs(lines: int, n: int) -> list[Work]:
    """The fused engine's FFT, on the same four lines again and again."""
    size = 2 * quads_in_batch(n)
    work, rows = aligned_zeros(LANES * n), np.tile(LANES * np.arange(n), (size, 1))
    ways = [between_sheets(work, LANES, rows, rows, sign, unwatched) for sign in (-1, 1)]
    return _cover(-(-lines // LANES), size, lambda count: [partial(f, 0, count) for f in ways])


def _cover(total: int, size: int, pair: Callable[[int], list[Work]]) -> list[Work]:
    whole, rest = divmod(total, size)
    return pair(size) * whole + (pair(rest) if rest else [])
