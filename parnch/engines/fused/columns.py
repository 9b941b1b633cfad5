"""The y and z stages of the fused engine: FFTs down the columns of *sheets* in the work array.

A sheet is a matrix whose rows may lie anywhere: in a send buffer, or in another rank's memory.
rows[sheet, j] is the offset of row j. Rows are padded to whole quads, so four neighbouring columns
are the four lanes of an FFT.
"""

from collections.abc import Callable
from functools import partial

from numba import njit

from parnch.compiled import compiled
from parnch.engines.engine import Watch
from parnch.fft.passes import FFT, prepared, transform
from parnch.fft.plans import Plan
from parnch.parameters import Complexes, Indices
from parnch.vector import LANES, Integer, Memory, aligned_zeros, transposed, vector_code

_COMMON = f"{FFT}, c16[::1], c16[::1], i8"
_LINES = f"void({_COMMON}, i8[:, ::1], i8[::1], i8[::1], i8, c16[:, ::1])"


def between_sheets(
    work: Complexes, columns: int, source: Indices, target: Indices, sign: int, watch: Watch
) -> Callable[[int, int], None]:
    """A function that transforms the sheets from `first` up to `stop`, maybe in place."""
    plan = Plan(source.shape[1], sign)
    tables = plan.reading(source), plan.writing(target)
    tile = aligned_zeros(plan.tile_size)
    return partial(watch("fft", _between_sheets), prepared(plan), tile, work, columns, *tables)


class LineStage:
    """Between sheets and a batch of spectral lines. Line number sheet·columns + c is column c.

    Both `forward` and `backward` take the number of the first line, and the batch.
    """

    def __init__(self, work: Complexes, columns: int, rows: Indices, watch: Watch) -> None:
        there, back = Plan(rows.shape[1], -1), Plan(rows.shape[1], +1)
        common = aligned_zeros(there.tile_size), work, columns
        self.forward = partial(
            watch("fft", _to_lines),
            prepared(there),
            *common,
            there.reading(rows),
            there.writing(there.result_slots),
            there.result_slots,
        )
        self.backward = partial(
            watch("fft", _from_lines),
            prepared(back),
            *common,
            back.writing(rows),
            back.reading(back.slots),
            back.slots,
        )


@compiled(f"void({_COMMON}, i8[:, ::1], i8[:, ::1], i8, i8)")
def _between_sheets(
    fft: tuple,
    tile: Complexes,
    work: Complexes,
    columns: int,
    reads: Indices,
    writes: Indices,
    first: int,
    stop: int,
) -> None:
    for sheet in range(first, stop):
        for column in range(0, columns, LANES):
            source = work, column, reads, sheet * reads.shape[1]
            transform(fft, tile, source, (work, column, writes, sheet * writes.shape[1]))


@compiled(_LINES)
def _to_lines(
    fft: tuple,
    tile: Complexes,
    work: Complexes,
    columns: int,
    reads: Indices,
    writes: Indices,
    slots: Indices,
    first: int,
    batch: Complexes,
) -> None:
    i, n = 0, len(slots)
    while i < len(batch):
        sheet, column, lanes = _locate(first + i, columns)
        transform(fft, tile, (work, column, reads, sheet * reads.shape[1]), (tile, 0, writes, 0))
        starts = _starts(i, lanes, n)
        for k in range(0, n - 3, 4):
            _tile_to_lines(tile, slots, batch, starts, k)
        for k in range(n - n % 4, n):
            for lane in range(lanes):
                batch[i + lane, k] = tile[slots[k] + lane]
        i += lanes


@compiled(_LINES)
def _from_lines(
    fft: tuple,
    tile: Complexes,
    work: Complexes,
    columns: int,
    writes: Indices,
    reads: Indices,
    slots: Indices,
    first: int,
    batch: Complexes,
) -> None:
    i, n = 0, len(slots)
    while i < len(batch):
        sheet, column, lanes = _locate(first + i, columns)
        starts = _starts(i, lanes, n)
        for k in range(0, n - 3, 4):
            _lines_to_tile(tile, slots, batch, starts, k)
        for k in range(n - n % 4, n):
            for lane in range(LANES):
                tile[slots[k] + lane] = batch[i + min(lane, lanes - 1), k]
        transform(fft, tile, (tile, 0, reads, 0), (work, column, writes, sheet * n))
        i += lanes


@njit(inline="always")
def _locate(line: int, columns: int) -> tuple[int, int, int]:
    """The sheet and column of a quad's first line, and how many of its lanes are lines."""
    sheet, column = divmod(line, columns)
    return sheet, column, min(LANES, columns - column)


@njit(inline="always")
def _starts(i: int, lanes: int, n: int) -> tuple[int, int, int, int]:
    """Where each lane's line starts in the batch. Spare lanes repeat the last line."""
    last = i + lanes - 1
    return i * n, min(i + 1, last) * n, min(i + 2, last) * n, last * n


@vector_code
def _tile_to_lines(
    tile: Memory, slots: Memory, batch: Memory, starts: tuple[Integer, ...], k: Integer
) -> None:
    lines = transposed([tile[slots.integer(k + j)] for j in range(4)])
    for start, line in zip(starts[::-1], lines[::-1], strict=True):  # spare lanes first
        batch[start + k] = line


@vector_code
def _lines_to_tile(
    tile: Memory, slots: Memory, batch: Memory, starts: tuple[Integer, ...], k: Integer
) -> None:
    for j, quad in enumerate(transposed([batch[start + k] for start in starts])):
        tile[slots.integer(k + j)] = quad
