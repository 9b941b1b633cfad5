"""The x stage of the fused engine: between the modes of rows and their real values.

In the work array a row's neighbouring modes share a vector. In a tile, neighbouring rows do. So the
stage turns squares of numbers over on its way in and out. A row's modes may come in pieces, at
least one from each rank: piece p of row r starts at starts[p, r].
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from parnch.engines.engine import slot_offsets
from parnch.engines.fused.stage import around
from parnch.fft.bases import RowPlans
from parnch.fft.passes import FFT, Blocks, prepare
from parnch.grid.layout import Layout
from parnch.grid.points import Points
from parnch.parameters import Indices
from parnch.vector import Integer, Memory, Routine, Table, routine, transposed


class Rows(NamedTuple):
    """Where the modes of each tile's rows lie in the work array."""

    array: Memory
    starts: Table  # [piece, tile, lane]
    blocks: Table  # [block of a row, 2]: its piece's place in `starts`, and its offset in the piece
    length: Integer  # of a row, in blocks

    def squares(self, tile: Integer) -> Iterator[tuple[Integer, Blocks]]:
        """A loop over the blocks of a row: the number of its first mode, and it in each row."""
        lanes = self.array.lanes
        for i in self.length.range():
            piece, offset = (self.blocks.single(i * 2 + j) for j in range(2))
            yield i * lanes, Blocks(self.array + offset, self.starts + piece + tile * lanes)


class RowTransform(NamedTuple):
    """The FFT of one quantity, in place in its tile."""

    fft: FFT
    reads: Table
    writes: Table
    rows: Rows
    modes: Table  # It gives the place in the tile of each mode of a row's blocks.

    def run(self) -> None:
        self.fft.run(Blocks(self.fft.tile, self.reads), Blocks(self.fft.tile, self.writes))


class RowField(NamedTuple):
    """One quantity, as the x stage finds it or leaves it."""

    array: np.ndarray
    starts: Indices  # [piece, row]
    is_odd: bool  # This chooses the basis.
    differentiates: bool  # If so, its modes are multiplied by kx.


class RowStage:
    """Makes the routines that go from the modes of rows, through work on their points, and back.

    `pieces` gives the number of modes in each piece of a row.
    """

    def __init__(self, layout: Layout, points: Points, pieces: Indices) -> None:
        self._layout, lanes = layout, layout.lanes
        self._rows = np.vstack([points.rows, points.rows[:1]])  # The last tile then has a next one.
        self._blocks = np.array(
            [
                (i * self._rows.size, 2 * at)
                for i, n in enumerate(pieces)
                for at in range(0, n, lanes)
            ]
        )
        self._padding = np.repeat(np.cumsum(pieces), -pieces % lanes)
        self._plans: dict[tuple[bool, bool], RowPlans] = {}

    def around(
        self, work: Routine, takes: Sequence[RowField], sends: Sequence[RowField], *, in_cache: bool
    ) -> Routine:
        """`in_cache` says whether the rows are there already, so that fetching them is a waste."""
        layout, plans = self._layout, self._plans_for(False, False)
        slots = max(len(takes), len(sends), 1)
        tiles = layout.new_array((slots, plans.tile_size + 4 * layout.lanes))
        blank = Table.given(plans.blank), Integer.given(len(plans.blank))
        synthesis = (self._transform(tiles, *each, +1) for each in enumerate(takes))
        analysis = (self._transform(tiles, *each, -1) for each in enumerate(sends))
        return around(
            (_synthesis(layout.vectors, row=each) for each in synthesis),
            work,
            (
                _analysis(layout.vectors, row=each, blank=blank, in_cache=in_cache)
                for each in analysis
            ),
            tiles,
            slot_offsets(plans.points, slots, tiles.shape[1]),
        )

    def _plans_for(self, odd: bool, differentiates: bool) -> RowPlans:
        if (odd, differentiates) not in self._plans:
            grid, block = self._layout.grid, 2 * self._layout.lanes
            factors = grid.derivative_wavenumbers(0) if differentiates else None
            plans = RowPlans(grid.points[0], grid.basis(0), block, odd=odd, factors=factors)
            self._plans[odd, differentiates] = plans
        return self._plans[odd, differentiates]

    def _transform(self, tiles: np.ndarray, slot: int, field: RowField, sign: int) -> RowTransform:
        """A row's padding is thrown into one spare block, and filled from one that stays zero."""
        plans = self._plans_for(field.is_odd, field.differentiates)
        if sign > 0:
            plan, spare = plans.synthesis, plans.tile_size
            reads, modes = plans.first_reads, plan.slots
        else:
            plan, spare = plans.analysis, plans.tile_size + 2 * self._layout.lanes
            reads, modes = plan.reading(plan.slots), plan.result_slots
        return RowTransform(
            prepare(plan, tiles[slot]),
            Table.given(reads),
            Table.given(plan.passes[-1].places),
            Rows(
                Memory.given(field.array),
                Table.given(np.ascontiguousarray(field.starts[:, self._rows])),
                Table.given(self._blocks),
                Integer.given(len(self._blocks)),
            ),
            Table.given(np.insert(modes, self._padding, spare)),
        )


@routine
def _synthesis(number: Integer, *, row: RowTransform) -> None:
    for k, square in row.rows.squares(number):
        _turn_over(square, Blocks(row.fft.tile, row.modes + k))
    row.run()


@routine
def _analysis(
    number: Integer, *, row: RowTransform, blank: tuple[Table, Integer], in_cache: bool
) -> None:
    """`blank` lists the numbers of a tile that must be zero first."""
    tile = row.fft.tile
    for j in blank[1].range():
        tile[blank[0].single(j)] = tile[0].constant(0)
    row.run()
    for k, square in row.rows.squares(number):
        _turn_over(Blocks(tile, row.modes + k), square)
        # The lanes beyond a tile's own are the rows of the next tile.
        for lane in () if in_cache else range(tile.lanes, 2 * tile.lanes):
            square.at(lane).prefetch(2)


def _turn_over(source: Blocks, target: Blocks) -> None:
    lanes = source.array.lanes
    sources, targets = ([each.at(i) for i in range(lanes)] for each in (source, target))
    for part in (0, lanes):
        for place, vector in zip(
            targets, transposed([each[part] for each in sources]), strict=True
        ):
            place[part] = vector
