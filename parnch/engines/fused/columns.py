"""The y and z stages of the fused engine: FFTs down the columns of *sheets* in the work array.

A sheet is a matrix whose rows may lie anywhere: in a send buffer, or in another rank's memory.
rows[sheet, j] is the offset of row j. A row is a series of blocks, and the blocks above each other
make one tile. Both stages are called with the number of the first tile, and a count.
"""

from typing import Any, NamedTuple

import numpy as np

from parnch.engines.engine import Visit
from parnch.fft.bases import line_plan
from parnch.fft.passes import FFT, Blocks, prepare
from parnch.grid.layout import Layout
from parnch.parameters import Indices
from parnch.vector import Callee, Integer, Memory, Routine, Table, routine


class Sheets(NamedTuple):
    """Where an FFT finds, or leaves, the blocks of each tile in the work array."""

    work: Any
    table: Any  # [sheet, block], in the order of the FFT's pass
    starts: Any  # [tile, 2]: its column, and its sheet's place in the table

    def tile(self, number: Integer) -> Blocks:
        start = self.starts + number * 2
        return Blocks(self.work + start.single(0), self.table + start.single(1))


def _sheets(layout: Layout, work: np.ndarray, table: Indices) -> Sheets:
    tiles = np.arange(len(table) * layout.tiles_in_sheet + 1)
    tiles[-1] = 0  # so that the last tile has a next one to fetch
    sheet, column = np.divmod(tiles, layout.tiles_in_sheet)
    return Sheets(work, table, np.column_stack([2 * layout.lanes * column, table.shape[1] * sheet]))


def middle_stage(
    layout: Layout, work: np.ndarray, source: Indices, target: Indices, sign: int, odd: bool
) -> Routine:
    """Along y, from one set of sheets to another, which may be the same."""
    plan = line_plan(source.shape[1], layout.grid.basis(1), sign, 2 * layout.lanes, odd=odd)
    # On the way back from the x stage, a slab's plane is still in cache.
    from_memory = sign > 0 or layout.decomposition.kind == "pencil"
    return _between_sheets(
        layout.dtype,
        fft=prepare(plan, layout.new_array(plan.tile_size), fetches=range(2 * from_memory)),
        source=_sheets(layout, work, plan.reading(source)),
        target=_sheets(layout, work, plan.writing(target)),
        soon=_sheets(layout, work, np.ascontiguousarray(source)),
    )


@routine
def _between_sheets(
    first: Integer, count: Integer, *, fft: FFT, source: Sheets, target: Sheets, soon: Sheets
) -> None:
    for i in count.range():
        fft.run(source.tile(first + i), target.tile(first + i), soon.tile(first + i + 1))


class Way(NamedTuple):
    """An FFT between the work array and the tile, in one direction."""

    fft: FFT
    sheets: Sheets
    in_tile: Any


class LastStage:
    """Forward along the last axis, through a visit while the tile is in cache, and back."""

    def __init__(self, layout: Layout, work: np.ndarray, rows: Indices) -> None:
        self._layout, self._work, self._rows = layout, work, np.ascontiguousarray(rows)
        self._plain = self._plan(-1, odd=False)
        self._tile = layout.new_array(self._plain.tile_size)
        self._ways: dict[tuple[int, bool], Way] = {}
        self._soon = _sheets(layout, work, self._rows)
        self._in_order = 2 * layout.lanes * np.arange(layout.line_length)

    def around(self, visit: Visit, work: Routine, odd_in: bool, odd_out: bool) -> Routine:
        return _around(
            self._layout.dtype,
            there=self._way(-1, odd_in) if visit.takes else None,
            work=work,
            back=self._way(+1, odd_out) if visit.sends else None,
            tile=(self._tile, self._plain.result_slots),
            soon=self._soon,
            streams=(visit.streams, self._in_order, self._in_order.size * 2 * self._layout.lanes),
        )

    def _plan(self, sign: int, *, odd: bool) -> Any:
        layout = self._layout
        basis, after = layout.grid.basis(-1), self._plain if sign > 0 else None
        return line_plan(layout.line_length, basis, sign, 2 * layout.lanes, odd=odd, after=after)

    def _way(self, sign: int, odd: bool) -> Way:
        if (sign, odd) not in self._ways:
            plan = self._plan(sign, odd=odd)
            if sign < 0:
                table, in_tile = plan.reading(self._rows), plan.writing(plan.result_slots)
            else:
                table, in_tile = plan.writing(self._rows), plan.reading(plan.slots)
            fft = prepare(plan, self._tile, fetches=(0, 1, 2 if sign < 0 else 3))
            self._ways[sign, odd] = Way(fft, _sheets(self._layout, self._work, table), in_tile)
        return self._ways[sign, odd]


@routine
def _around(
    first: Integer,
    count: Integer,
    *,
    there: Way | None,
    work: Callee,
    back: Way | None,
    tile: tuple[Memory, Table],
    soon: Sheets,
    streams: tuple[Table, Table, Integer],
) -> None:
    """The first FFT fetches what the visit will read, and the second starts on the next tile."""
    addresses, in_order, size = streams
    for i in count.range():
        number = first + i
        fields = (tile[0].moved_to(addresses.single(j)) + number * size for j in range(2))
        ahead = [Blocks(field, in_order) for field in fields]
        if there:
            there.fft.run(there.sheets.tile(number), Blocks(tile[0], there.in_tile), *ahead)
        work(*tile, number, 1)
        if back:
            ends = Blocks(tile[0], back.in_tile), back.sheets.tile(number)
            back.fft.run(*ends, soon.tile(number + 1), Blocks(ahead[1].array + size, in_order))
