"""The x stage of the fused engine: between the modes of rows and their real values.

In the work array a row's neighbouring modes share a vector. In a tile, neighbouring rows do. So the
stage turns squares of numbers over on its way in and out. A row's modes may come in pieces, one
from each rank: piece p of row r starts at starts[p, r].
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from parnch.fft.bases import RowPlans
from parnch.fft.passes import FFT, Blocks, prepare
from parnch.grid.layout import Layout
from parnch.grid.points import Points
from parnch.parameters import Indices
from parnch.vector import Callee, Integer, Memory, Routine, Table, routine, transposed


class Rows(NamedTuple):
    """Where the modes of each tile's rows lie in the work array."""

    work: Any
    starts: Any  # [piece, tile, lane]
    blocks: Any  # [block of a row, 2]: its piece's place in `starts`, and its offset in the piece
    count: Any  # of blocks in a row

    def squares(self, tile: Integer) -> Iterator[tuple[Integer, Blocks]]:
        """A loop over the blocks of a row: the number of its first mode, and it in each row."""
        lanes = self.work.lanes
        for i in self.count.range():
            piece, offset = (self.blocks.single(i * 2 + j) for j in range(2))
            yield i * lanes, Blocks(self.work + offset, self.starts + piece + tile * lanes)


class Way(NamedTuple):
    """An FFT in place in the tile, and the place there of each mode of a row's blocks."""

    fft: FFT
    reads: Any
    writes: Any
    slots: Any

    def run(self) -> None:
        self.fft.run(Blocks(self.fft.tile, self.reads), Blocks(self.fft.tile, self.writes))


class RowStage:
    def __init__(
        self, layout: Layout, points: Points, work: np.ndarray, starts: Indices, pieces: Indices
    ) -> None:
        self._layout, lanes = layout, layout.lanes
        rows = np.vstack([points.rows, points.rows[:1]])  # so that the last tile has a next one
        blocks = [
            (i * rows.size, 2 * at) for i, n in enumerate(pieces) for at in range(0, n, lanes)
        ]
        self._rows = Rows(
            work, np.ascontiguousarray(starts[:, rows]), np.array(blocks), len(blocks)
        )
        self._padding = np.repeat(np.cumsum(pieces), -pieces % lanes)

    def around(self, work: Routine, *, inward: bool, outward: bool, odd: bool) -> Routine:
        """From the modes if `inward`, through some work, and back to them if `outward`."""
        layout, block = self._layout, 2 * self._layout.lanes
        plans = RowPlans(layout.grid.points[0], layout.grid.basis(0), block, odd=odd)
        tile = layout.new_array(plans.tile_size + 2 * block)
        # Padding is thrown into one spare block, and filled from another that stays zero.
        ways = [
            Way(
                prepare(plan, tile),
                plan.reading(plan.slots) if plan is plans.analysis else plan.passes[0].places,
                plan.passes[-1].places,
                np.insert(slots, self._padding, plans.tile_size + spare),
            )
            for plan, slots, spare in [
                (plans.synthesis, plans.synthesis.slots, 0),
                (plans.analysis, plans.analysis.result_slots, block),
            ]
        ]
        return _around(
            layout.dtype,
            rows=self._rows,
            there=ways[0] if inward else None,
            work=work,
            back=ways[1] if outward else None,
            tile=(tile, plans.points),
            blank=(plans.blank, len(plans.blank)),
            in_cache=layout.grid.dimension == 3 and layout.decomposition.kind == "slab",
        )


@routine
def _around(
    first: Integer,
    count: Integer,
    *,
    rows: Rows,
    there: Way | None,
    work: Callee,
    back: Way | None,
    tile: tuple[Memory, Table],
    blank: tuple[Table, Integer],
    in_cache: bool,
) -> None:
    values, lanes = tile[0], tile[0].lanes
    for i in count.range():
        if there:
            for k, square in rows.squares(first + i):
                _turn_over(square, Blocks(values, there.slots + k))
            there.run()
        work(*tile, first + i, 1)
        if back:
            for j in blank[1].range():
                values[blank[0].single(j)] = values[0].constant(0)
            back.run()
            for k, square in rows.squares(first + i):
                _turn_over(Blocks(values, back.slots + k), square)
                for lane in () if in_cache else range(lanes, 2 * lanes):  # the next tile's rows
                    square.at(lane).prefetch()
                    (square.at(lane) + lanes).prefetch()


def _turn_over(source: Blocks, target: Blocks) -> None:
    lanes = source.array.lanes
    sources, targets = ([each.at(i) for i in range(lanes)] for each in (source, target))
    for part in (0, lanes):
        for place, vector in zip(
            targets, transposed([each[part] for each in sources]), strict=True
        ):
            place[part] = vector
