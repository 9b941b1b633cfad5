"""Tables over a rank's modes, and walking through the modes in vector code.

A *table* is a real array [tile, entry, part, lane], laid out as a field is. In the Fourier basis
both parts of a mode share a value. A symbol that is even along the lines is also *folded*: modes k
and n − k share the entry min(k, n − k).
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from parnch.grid.layout import Layout
from parnch.parameters import Reals
from parnch.vector import Integer, Memory, Real, Table

_BATCH_BITS = 5
BATCH = 2**_BATCH_BITS


class Factored(NamedTuple):
    """The table offset + scale·along, unstored. Only `along` varies with the entry."""

    offset: Any
    scale: Any
    along: Any


class Modes:
    """Coefficients are normalised: the first is the mean, and Σ weight·û² the mean square."""

    def __init__(self, layout: Layout, *, even: bool = True) -> None:
        self.layout = layout
        self.grid = grid = layout.grid
        n, nx, lanes = layout.line_length, grid.points[0], layout.lanes
        self.width = n // 2 + 1 if even and not grid.has_walls else n
        self.parts = 1 + grid.has_walls
        self.shape = layout.tile_count, self.width, self.parts, lanes

        columns = layout.mode_box[-1]
        kx = columns.start + np.arange(layout.tiles_in_sheet * lanes).reshape(-1, 1, 1, lanes)
        kx = np.tile(kx, (layout.sheets, 1, 1, 1))
        held, kx = kx < columns.stop, np.minimum(kx, columns.stop - 1)
        paired = kx != -kx % nx
        self.indices = [np.concatenate([kx, -kx % nx], axis=2) if grid.has_walls else kx]
        """For each axis, the global number of each mode, shaped to broadcast to a table."""
        if grid.dimension == 3:
            ky = np.arange(layout.mode_box[1].start, layout.mode_box[1].stop)
            self.indices.append(np.repeat(ky, layout.tiles_in_sheet).reshape(-1, 1, 1, 1))
        if grid.dimension > 1:
            self.indices.append(np.arange(self.width).reshape(1, -1, 1, 1))

        # A Fourier mode with 0 < kx < Nyquist stands for its conjugate too.
        counts = (
            np.concatenate([held, held & paired], axis=2) if grid.has_walls else held * (1 + paired)
        )
        self.counts = counts.astype(float)
        """How many modes of the whole spectrum each lane stands for."""
        weights = [
            1.0 + wall * (np.arange(n) > 0) for wall, n in zip(grid.walls, grid.points, strict=True)
        ]
        squares = [grid.wavenumbers(axis) ** 2 for axis in range(grid.dimension)]
        self._lanes = {"k2": np.zeros(()), "weight": self.counts, "count": self.counts}
        self._entries: dict[str, Reals] = {"k2": np.zeros(1), "weight": np.ones(1)}
        for axis in range(grid.dimension):
            if self._is_along_lines(axis):
                self._entries = {"k2": squares[axis], "weight": weights[axis]}
            else:
                self._lanes["k2"] = self._lanes["k2"] + self.along(axis, squares[axis])
                self._lanes["weight"] = self._lanes["weight"] * self.along(axis, weights[axis])

    def along(self, axis: int, values: np.ndarray) -> np.ndarray:
        """A function of the mode's number along one axis, shaped to broadcast to a table."""
        return values[self.indices[axis]]

    def k2(self, tiles: slice = slice(None)) -> Reals:
        """|k|² as a table, or some tiles of it."""
        return self._lanes["k2"][tiles] + self._entries["k2"][: self.width, None, None]

    def chunks(self) -> Iterator[slice]:
        """Cover the tiles a few at a time, so that no copy of a whole table is needed."""
        size = max(1, 2**16 // int(np.prod(self.shape[1:])))
        return (slice(start, start + size) for start in range(0, self.shape[0], size))

    def values(self, table: np.ndarray | Factored, tiles: slice) -> Reals:
        if isinstance(table, Factored):
            return table.offset[tiles] + table.scale[tiles] * table.along
        return table[tiles]

    def extremes(self, table: np.ndarray | Factored) -> tuple[float, float]:
        """Over all ranks. Collective."""
        chunks = (self.values(table, tiles) for tiles in self.chunks())
        lows, highs = zip(*((float(each.min()), float(each.max())) for each in chunks), strict=True)
        return self.layout.comm.allreduce(min(lows), min), self.layout.comm.allreduce(
            max(highs), max
        )

    def table(self, values: Any, factor: float = 1.0) -> np.ndarray | Factored:
        """Some values times a factor, ready for vector code: whole, unless they are factored."""
        if isinstance(values, Factored):
            parts = factor * values.offset, factor * values.scale, values.along
            return Factored(*map(np.ascontiguousarray, parts))
        table = self.layout.new_array(self.shape)
        table[...] = factor * values
        return table

    def walker(
        self,
        tables: Mapping[str, np.ndarray | Factored] | None = None,
        profiles: Mapping[str, tuple[int, Reals]] | None = None,
    ) -> Walker:
        """For vector code that reads some tables, and some functions of one axis, by name."""
        lanes, entries = dict(self._lanes), dict(self._entries)
        for name, (axis, values) in (profiles or {}).items():
            if self._is_along_lines(axis):
                entries[name] = values
            else:
                lanes[name] = self.along(axis, values)
        shape = self.shape[0], 1, *self.shape[2:]
        lanes = {
            name: np.ascontiguousarray(np.broadcast_to(values, shape))
            for name, values in lanes.items()
        }
        return Walker(
            self.layout.line_length,
            self.width,
            self.parts == 2,
            self.grid.dimension == 1,
            lanes,
            entries,
            dict(tables or {}),
        )

    def _is_along_lines(self, axis: int) -> bool:
        return axis == self.grid.dimension - 1 > 0


class Walker(NamedTuple):
    """The argument through which a routine finds the modes."""

    length: Any
    width: Any
    parts_differ: bool
    is_1d: bool
    lanes: dict[str, Any]
    entries: dict[str, Any]
    tables: dict[str, Any]

    def walk(self, first: Integer, count: Integer) -> Iterator[Entry]:
        """A loop over every entry of some tiles."""
        for batch in self.batches(first, count):
            yield from batch.entries()

    def batches(self, first: Integer, count: Integer) -> Iterator[Batch]:
        """The same, a few entries at a time."""
        for i in count.range():
            for j in ((self.width + (BATCH - 1)) >> _BATCH_BITS).range():
                start = j * BATCH
                yield Batch(self, first + i, i, start, (self.width - start).at_most(BATCH))


@dataclass(frozen=True)
class Batch:
    """Neighbouring entries of a tile.

    A long chain of arithmetic keeps the processor waiting, unless several go side by side. So work
    out such things `abreast` into scratch memory first, and use them in a loop over `entries`.
    """

    walker: Walker
    tile: Integer
    held_tile: Integer
    start: Integer
    count: Integer

    def entries(self) -> Iterator[Entry]:
        for i in self.count.range():
            yield from self._parts(i)

    def abreast(self, vectors: int) -> Iterator[list[Entry]]:
        """A loop over sets of about so many, a power of two. The last may repeat an entry."""
        size = 1 if self.walker.is_1d else max(1, vectors // (1 + self.walker.parts_differ))
        for i in ((self.count + (size - 1)) >> (size.bit_length() - 1)).range():
            yield [
                each
                for j in range(size)
                for each in self._parts((i * size + j).at_most(self.count - 1))
            ]

    def _parts(self, i: Integer) -> list[Entry]:
        parts = 1 + self.walker.parts_differ
        return [
            Entry(self.walker, self.tile, self.held_tile, self.start + i, part, i * parts + part)
            for part in range(parts)
        ]


@dataclass(frozen=True)
class Entry:
    """The numbers of a tile that share an entry of the tables: one, two or four vectors."""

    walker: Walker
    tile: Integer
    held_tile: Integer  # its number among the tiles that the engine shows
    number: Integer
    part: int
    slot: Integer  # its place in scratch memory, which needs room for 2·BATCH

    def value(self, name: str, k: Integer | None = None) -> Real:
        """Of a table or a profile. One that is odd along the lines needs the mode's own `k`."""
        walker, k = self.walker, k or self.number
        if isinstance(table := walker.tables.get(name), Factored):
            offset, scale = (self._vector(each, self.tile) for each in table[:2])
            return offset + scale * table.along.single(self.number)
        if name in walker.tables:
            return self._vector(walker.tables[name], self.tile * walker.width + self.number)
        if name not in walker.lanes:
            return walker.entries[name].single(k)
        across = self._vector(walker.lanes[name], self.tile)
        if name not in walker.entries:
            return across
        along = walker.entries[name].single(k)
        return across + along if name == "k2" else across * along

    def fetch_next_tile(self, table: str) -> None:
        row = (self.tile + 1) * self.walker.width + self.number
        if not isinstance(self.walker.tables[table], Factored):
            self._place(self.walker.tables[table], row).prefetch()

    def modes(self) -> Iterator[list[Place]]:
        """For each mode, its parts that have this entry."""
        n, parts = self.walker.length, [self.part] if self.walker.parts_differ else [0, 1]
        yield [Place(self, self.number, part) for part in parts]
        if not self.walker.parts_differ:
            mirror = n - self.number
            with (mirror.compare(">=", self.walker.width) & mirror.compare("<", n)).holds():
                yield [Place(self, mirror, part) for part in parts]

    def places(self) -> Iterator[Place]:
        for places in self.modes():
            yield from places

    def _vector(self, array: Memory, row: Integer) -> Real:
        return self._place(array, row)[0]

    def _place(self, array: Memory, row: Integer) -> Memory:
        return array + (row * (1 + self.walker.parts_differ) + self.part) * array.lanes


@dataclass(frozen=True)
class Place:
    """One vector of a field."""

    entry: Entry
    k: Integer
    part: int

    def of(self, field: Memory) -> Memory:
        row = self.entry.tile * self.entry.walker.length + self.k
        return field + (row * 2 + self.part) * field.lanes

    def held(self, tiles: Memory, offsets: Table) -> Memory:
        """In the tiles that the engine shows."""
        tile = self.entry.held_tile * self.entry.walker.length * (2 * tiles.lanes)
        return tiles + tile + offsets.single(self.k) + self.part * tiles.lanes
