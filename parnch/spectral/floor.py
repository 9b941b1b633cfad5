"""The floor for speed: the FFTs of one step alone, on buffers that never leave the cache."""

from collections.abc import Callable

from mpi4py_fft import fftw

from parnch.spectral.grid import extent
from parnch.spectral.layout import Layout

Work = Callable[[], object]
_BATCH_VALUES = 6144  # 96 KiB in and 96 KiB out


def fftw_in_cache(layout: Layout) -> Work:
    """By FFTW at its best: contiguous batches, out of place, with two real rows to an FFT."""
    calls = [call for lines, n, repeats in _stages(layout) for call in _pairs(lines, n) * repeats]

    def run() -> None:
        for call in calls:
            call()

    return run


def _stages(layout: Layout) -> list[tuple[int, int, int]]:
    """Complex transforms: how many in a plane, their length, and the planes."""
    planes, rows, nx = (1, *extent(layout.real_box))[-3:]
    stages = [(layout.line_count, layout.line_length, 1), ((rows + 1) // 2, nx, planes)]
    if layout.grid.dimension == 3:
        stages.append((extent(layout.mode_box)[-1], layout.grid.points[1], planes))
    return stages


def _pairs(lines: int, n: int) -> list[Work]:
    size = min(lines, max(8, _BATCH_VALUES // n))
    values, modes = (fftw.aligned((size, n), n=64, dtype=complex, fill=0) for _ in range(2))
    flags = fftw.FFTW_ESTIMATE, fftw.FFTW_DESTROY_INPUT
    calls = []
    for count, repeats in (size, lines // size), (lines % size, 1):
        if count:
            a, b = values[:count], modes[:count]
            forward = fftw.fftn(a, axes=(1,), flags=flags, output_array=b)
            calls += [forward, fftw.ifftn(b, axes=(1,), flags=flags, output_array=a)] * repeats
    return calls
