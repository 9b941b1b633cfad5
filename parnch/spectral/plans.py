"""Serial FFTW plans on buffers that stay in cache.

Every plan is FFTW_ESTIMATE, which never depends on a timing, so a run repeats to the bit. Batches
of contiguous out-of-place complex transforms are the case where that costs little speed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from mpi4py_fft import fftw

from parnch.parameters import Complexes, Reals
from parnch.spectral.engine import Watch

BATCH_VALUES = 6144  # 96 KiB in, 96 KiB out: well within L2, yet Python's share stays small
_FLAGS = (fftw.FFTW_ESTIMATE, fftw.FFTW_DESTROY_INPUT)


class Batch(NamedTuple):
    """Some consecutive lines, and the plans between their `values` and their `modes`."""

    first: int
    values: Complexes
    modes: Complexes
    forward: Callable[[], object]
    backward: Callable[[], object]


def plan_batches(lines: int, length: int, watch: Watch) -> list[Batch]:
    """Cover `lines` complex transforms with batches that all use the same two buffers."""
    # A multiple of 4 complex values is a whole number of cache lines in a transposing copy.
    size = min(lines, max(8, BATCH_VALUES // length // 4 * 4))
    if size == 0:
        return []
    values, modes = (_buffer((size, length), complex) for _ in range(2))
    plans = {}
    for count in {size, lines % size or size}:
        a, b = values[:count], modes[:count]
        forward = fftw.fftn(a, axes=(1,), flags=_FLAGS, output_array=b)
        backward = fftw.ifftn(b, axes=(1,), flags=_FLAGS, output_array=a)
        plans[count] = a, b, watch("fft", forward), watch("fft", backward)
    return [Batch(first, *plans[min(size, lines - first)]) for first in range(0, lines, size)]


class RealLine:
    """The transform of a single real line."""

    def __init__(self, length: int, watch: Watch) -> None:
        self.values: Reals = _buffer((length,), float)
        self.modes: Complexes = _buffer((length // 2 + 1,), complex)
        forward = fftw.rfftn(self.values, axes=(0,), flags=_FLAGS, output_array=self.modes)
        backward = fftw.irfftn(
            self.modes, s=(length,), axes=(0,), flags=_FLAGS, output_array=self.values
        )
        self.forward = watch("fft", forward)
        self.backward = watch("fft", backward)


def _buffer(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    buffer: np.ndarray = fftw.aligned(shape, n=64, dtype=np.dtype(dtype), fill=0)
    return buffer
