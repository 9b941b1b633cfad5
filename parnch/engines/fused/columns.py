"""The y and z stages of the fused engine: FFTs down the columns of matrices in the work array.

A matrix here is one plane of the grid. Its rows may lie anywhere: in a send buffer, or in another
rank's memory. rows[plane, j] is the offset of row j. A row is a series of blocks, and the blocks
above each other make one tile. Both stages are called with the first tile's number, and a count.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from parnch.engines.engine import slot_offsets
from parnch.engines.fused.stage import around
from parnch.fft.bases import line_plan
from parnch.fft.passes import FFT, Blocks, prepare
from parnch.fft.plans import FftPlan
from parnch.grid.layout import Layout
from parnch.parameters import Indices
from parnch.vector import Integer, Memory, Routine, Table, routine


class Columns(NamedTuple):
    """Where an FFT finds, or leaves, the blocks of each tile in a slot of the work array."""

    rows: Table  # [plane, block], in the order of the FFT's pass
    starts: Table  # [tile, 2]: its column, and its plane's place in `rows`

    def tile(self, work: Memory, number: Integer) -> Blocks:
        start = self.starts + number * 2
        return Blocks(work + start.single(0), self.rows + start.single(1))


def _columns(layout: Layout, rows: Indices, tiles_in_row: int | None = None) -> Columns:
    width = tiles_in_row or layout.tiles_in_plane
    tiles = np.arange(len(rows) * width + 1)
    tiles[-1] = 0  # The last tile then has a next one to fetch.
    plane, column = np.divmod(tiles, width)
    starts = np.column_stack([2 * layout.lanes * column, rows.shape[1] * plane])
    return Columns(Table.given(np.ascontiguousarray(rows)), Table.given(starts))


class Storage(NamedTuple):
    """Where one quantity lies: an array, and the offset there of each row [plane, y]."""

    array: np.ndarray
    rows: Indices


def middle_stage(
    layout: Layout, plan: FftPlan, source: Storage, target: Storage, *, from_memory: bool
) -> Routine:
    """Along y, from one storage to another, which may be the same."""
    return _between_rows(
        layout.vectors,
        fft=prepare(plan, layout.new_array(plan.tile_size), fetches=from_memory),
        arrays=(Memory.given(source.array), Memory.given(target.array)),
        source=_columns(layout, plan.reading(source.rows)),
        target=_columns(layout, plan.writing(target.rows)),
        in_order=_columns(layout, source.rows),
    )


@routine
def _between_rows(
    first: Integer,
    count: Integer,
    *,
    fft: FFT,
    arrays: tuple[Memory, Memory],
    source: Columns,
    target: Columns,
    in_order: Columns,
) -> None:
    for i in count.range():
        tile = first + i
        ends = source.tile(arrays[0], tile), target.tile(arrays[1], tile)
        fft.run(*ends, in_order.tile(arrays[0], tile + 1))


class LineTransform(NamedTuple):
    """An FFT along the last axis, between the work array and a tile, in one direction."""

    fft: FFT
    columns: Columns
    in_tile: Table


class Stream(NamedTuple):
    """A spectral field that a visit will read."""

    address: Table
    blocks: Table  # These are the offsets of the blocks of one tile.
    tile_size: Integer

    def tile(self, like: Memory, number: Integer) -> Blocks:
        field = like.moved_to(self.address.single(0))
        return Blocks(field + number * self.tile_size, self.blocks)


class Slot(NamedTuple):
    """A quantity's part of the work array, and its tiles in the order in which they lie there."""

    array: Memory
    in_order: Columns

    def tile(self, like: Memory, number: Integer) -> Blocks:
        return self.in_order.tile(self.array, number)


class LastStage:
    """Forward along the last axis, through a visit while the tiles are in cache, and back.

    `work` is [slot, number].
    """

    def __init__(self, layout: Layout, work: np.ndarray, rows: Indices, tiles_in_row: int) -> None:
        self._layout, self._work, self._rows = layout, work, np.ascontiguousarray(rows)
        self._plain = self._plan(-1, odd=False)
        self._tiles = layout.new_array((len(work), self._plain.tile_size))
        self._transforms: dict[tuple[int, bool], LineTransform] = {}
        self._columns = partial(_columns, layout, tiles_in_row=tiles_in_row)
        self._in_order = self._columns(self._rows)

    def around(
        self,
        work: Routine,
        takes: Sequence[bool],
        sends: Sequence[bool],
        stream: Indices,
        first: int = 0,
    ) -> Routine:
        """`takes` and `sends` say for each quantity whether its basis here is the odd one.

        The quantities are in the slots from the `first` on.
        """
        layout, block = self._layout, 2 * self._layout.lanes
        slots = self._work[first : first + max(len(takes), len(sends), 1)]
        offsets = slot_offsets(self._plain.result_slots, len(slots), self._plain.tile_size)
        of_visit = Stream(
            Table.given(stream),
            Table.given(block * np.arange(layout.line_length)),
            Integer.given(block * layout.line_length),
        )
        own = [Slot(Memory.given(each), self._in_order) for each in slots]
        # Each FFT fetches from memory what the next FFT or the visit will need.
        ahead: list[Slot | Stream] = [*own[1 : len(takes)], of_visit]
        analysis = (
            _analysis(layout.vectors, line=self._transform(i, odd, -1), slot=own[i], ahead=ahead[i])
            for i, odd in enumerate(takes)
        )
        synthesis = (
            _synthesis(layout.vectors, line=self._transform(i, odd, +1), slot=own[i])
            for i, odd in enumerate(sends)
        )
        return around(analysis, work, synthesis, self._tiles, offsets)

    def _plan(self, sign: int, *, odd: bool) -> FftPlan:
        layout = self._layout
        basis, after = layout.grid.basis(-1), self._plain if sign > 0 else None
        return line_plan(layout.line_length, basis, sign, 2 * layout.lanes, odd=odd, after=after)

    def _transform(self, slot: int, odd: bool, sign: int) -> LineTransform:
        """All slots share the tables, and each has its own tile."""
        if (sign, odd) not in self._transforms:
            plan = self._plan(sign, odd=odd)
            if sign < 0:
                rows, in_tile = plan.reading(self._rows), plan.writing(plan.result_slots)
            else:
                rows, in_tile = plan.writing(self._rows), plan.reading(plan.slots)
            fft = prepare(plan, self._tiles[0], fetches=True)
            columns = self._columns(rows)
            self._transforms[sign, odd] = LineTransform(fft, columns, Table.given(in_tile))
        shared = self._transforms[sign, odd]
        return shared._replace(fft=shared.fft._replace(tile=Memory.given(self._tiles[slot])))


@routine
def _analysis(number: Integer, *, line: LineTransform, slot: Slot, ahead: Slot | Stream) -> None:
    ends = line.columns.tile(slot.array, number), Blocks(line.fft.tile, line.in_tile)
    line.fft.run(*ends, ahead.tile(slot.array, number))


@routine
def _synthesis(number: Integer, *, line: LineTransform, slot: Slot) -> None:
    ends = Blocks(line.fft.tile, line.in_tile), line.columns.tile(slot.array, number)
    line.fft.run(*ends, slot.tile(slot.array, number + 1))
