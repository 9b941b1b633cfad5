"""The x stage of the fused engine: between the half spectra of rows and their real values.

From the half spectra A and B of two real rows comes the whole spectrum of a + ib, so one complex
FFT does the work of two real ones, and the four lanes of a tile carry eight rows. A row's modes may
come in pieces, one from each rank: piece p of row r starts at starts[p, r] in the work array.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from numba import njit

from parnch.compiled import compiled
from parnch.engines.engine import VisitPoints, Watch
from parnch.engines.fused import batches
from parnch.fft.passes import FFT, prepared, transform
from parnch.fft.plans import Plan
from parnch.parameters import Complexes, Indices, Reals
from parnch.vector import LANES, Integer, Memory, aligned_zeros, transposed, vector_code

_ROWS = 2 * LANES
_SIGNATURE = (
    f"void({FFT}, c16[::1], c16[::1], c16[::1], i8[:, ::1], i8[::1], i8[:, ::1], i8[::1], i8[::1],"
    " i8, i8)"
)


class RowStage:
    """Works through a range of rows in batches [tile, x, row of the tile] that stay in cache."""

    def __init__(
        self, work: Complexes, starts: Indices, lengths: Indices, n: int, watch: Watch
    ) -> None:
        there, back = Plan(n, -1), Plan(n, +1)
        self._size = batches.quads_in_batch(n) * _ROWS
        batch = aligned_zeros(self._size // 2 * n)
        self._values: Reals = batch.view(float).reshape(-1, n, _ROWS)
        spare, in_batch = there.tile_size, LANES * np.arange(n)
        common = aligned_zeros(spare + 3 * LANES), work, batch, starts, -(-lengths // LANES)
        self._to_values = partial(
            watch("fft", _to_values),
            prepared(back),
            *common,
            _mode_slots(lengths, back.slots, spare),
            back.reading(back.slots),
            back.writing(in_batch),
        )
        self._to_modes = partial(
            watch("fft", _to_modes),
            prepared(there),
            *common,
            _mode_slots(lengths, there.result_slots),
            there.reading(in_batch),
            there.writing(there.result_slots),
        )

    def cycle(self, first: int, stop: int, react: VisitPoints) -> None:
        """To real space, through `react` and back."""
        for start, count in self._batches(first, stop):
            self._to_values(start, count)
            self._react(count, react)
            self._to_modes(start, count)

    def forward(self, first: int, plane: Reals) -> None:
        for start, count in self._batches(first, first + len(plane)):
            rows = np.pad(plane[start - first :][:count], [(0, -count % _ROWS), (0, 0)])
            tiles = rows.reshape(-1, _ROWS, plane.shape[1]).swapaxes(1, 2)
            self._values[: len(tiles)] = tiles
            self._to_modes(start, count)

    def backward(self, first: int, plane: Reals) -> None:
        for start, count in self._batches(first, first + len(plane)):
            self._to_values(start, count)
            tiles = self._values[: -(-count // _ROWS)].swapaxes(1, 2)
            plane[start - first :][:count] = tiles.reshape(-1, plane.shape[1])[:count]

    def _batches(self, first: int, stop: int) -> Iterator[tuple[int, int]]:
        return ((start, min(self._size, stop - start)) for start in range(first, stop, self._size))

    def _react(self, count: int, react: VisitPoints) -> None:
        """`react` keeps a tally, so it must not see the spare rows of the last tile."""
        whole, rest = divmod(count, _ROWS)
        react(self._values[:whole].reshape(-1))
        if rest:
            last = self._values[whole]
            rows = last[:, :rest].copy()
            react(rows.reshape(-1))
            last[:, :rest], last[:, rest:] = rows, 0


def _mode_slots(lengths: Indices, slots: Indices, spare: int | None = None) -> Indices:
    """[mode, 2]: the slots of k and −k, for the modes of each piece and the padding after them.

    Given three `spare` slots, no two modes share one: the padding and the mirror images of the real
    modes, 0 and Nyquist, go there. Two more rows then name those modes with their images.
    """
    n, ends = len(slots), np.cumsum(lengths)
    padding = np.repeat(ends, -lengths % LANES)
    k = np.arange(ends[-1])
    pairs = np.column_stack([slots[k], slots[-k]])
    if spare is None:
        return np.insert(pairs, padding, slots[0], axis=0)
    real = [0, n // 2][: 2 - n % 2]
    pairs[real, 1] = spare + LANES * np.arange(1, len(real) + 1)
    return np.vstack([np.insert(pairs, padding, spare, axis=0), pairs[real]])


@compiled(_SIGNATURE)
def _to_values(
    fft: tuple,
    tile: Complexes,
    work: Complexes,
    batch: Complexes,
    starts: Indices,
    quads: Indices,
    slots: Indices,
    reads: Indices,
    writes: Indices,
    first: int,
    count: int,
) -> None:
    for i in range(0, count, _ROWS):
        k = 0
        for piece in range(len(quads)):
            rows = _row_starts(starts, piece, first + i, first + count - 1)
            for at in range(0, LANES * quads[piece], LANES):
                _pack(work, rows, at, tile, slots, k)
                k += LANES
        for real in range(k, len(slots)):
            _average(tile, slots[real, 0], slots[real, 1])
        transform(fft, tile, (tile, 0, reads, 0), (batch, i // 2 * len(writes), writes, 0))


@compiled(_SIGNATURE)
def _to_modes(
    fft: tuple,
    tile: Complexes,
    work: Complexes,
    batch: Complexes,
    starts: Indices,
    quads: Indices,
    slots: Indices,
    reads: Indices,
    writes: Indices,
    first: int,
    count: int,
) -> None:
    for i in range(0, count, _ROWS):
        transform(fft, tile, (batch, i // 2 * len(writes), reads, 0), (tile, 0, writes, 0))
        k = 0
        for piece in range(len(quads)):
            rows = _row_starts(starts, piece, first + i, first + count - 1)
            for at in range(0, LANES * quads[piece], LANES):
                _unpack(work, rows, at, tile, slots, k)
                k += LANES


@njit(inline="always")
def _row_starts(starts: Indices, piece: int, first: int, last: int) -> tuple[int, ...]:
    """A piece of the eight rows of a tile. Spare rows repeat the last."""

    def at(i: int) -> int:
        return starts[piece, min(first + i, last)]

    return at(0), at(1), at(2), at(3), at(4), at(5), at(6), at(7)


@vector_code
def _pack(
    work: Memory, rows: tuple[Integer, ...], at: Integer, tile: Memory, slots: Memory, k: Integer
) -> None:
    """Four modes of a + ib, and their mirror images."""
    even, odd = (transposed([work[row + at] for row in rows[i::2]]) for i in range(2))
    for j, (a, b) in enumerate(zip(even, odd, strict=True)):
        tile[(slots + k * 2).integer(2 * j)] = a + b.times_i()
        tile[(slots + k * 2).integer(2 * j + 1)] = (a - b.times_i()).conjugate()


@vector_code
def _average(tile: Memory, mode: Integer, image: Integer) -> None:
    """This drops the imaginary parts of A and B, at a mode that is its own mirror image."""
    tile[mode] = (tile[mode] + tile[image]) * 0.5


@vector_code
def _unpack(
    work: Memory, rows: tuple[Integer, ...], at: Integer, tile: Memory, slots: Memory, k: Integer
) -> None:
    """The inverse of `_pack`."""
    modes = [tile[(slots + k * 2).integer(2 * j)] for j in range(4)]
    images = [tile[(slots + k * 2).integer(2 * j + 1)].conjugate() for j in range(4)]
    even = transposed([(q + p) * 0.5 for p, q in zip(modes, images, strict=True)])
    odd = transposed([(q - p).times_i() * 0.5 for p, q in zip(modes, images, strict=True)])
    for i in reversed(range(_ROWS)):  # spare rows first
        work[rows[i] + at] = (even, odd)[i % 2][i // 2]
